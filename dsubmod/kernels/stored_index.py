"""An index in scratch, and the names of its parts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsubmod.kernels.metric import Metric
from dsubmod.kernels.precision import Precision
from dsubmod.kernels.search import Graph, Index, Neighbors, Originals, Start, make_shard
from dsubmod.runtime import Arrays, Scratch
from dsubmod.stores import Rows

_FRESH_DEPTH = 2  # times that of a resumed walk, beside which the trial has too few to judge them


@dataclass(frozen=True)
class StoredIndex:
    scratch: Scratch
    name: str
    metric: Metric
    n_shards: int
    own_queries: bool = False  # most queries will be its rows, whose walks resume from the build
    layout: str = "cells"  # the part that says how to search

    def read(self, part: str, number: int = 0) -> Arrays:
        return self.scratch.read(f"{self.name}/{part}-{number}")

    def write(self, part: str, number: int, arrays: Arrays) -> None:
        self.scratch.write(f"{self.name}/{part}-{number}", arrays)

    def discard(self, *parts: str) -> None:
        for part in parts:
            for number in range(self.n_shards):
                self.scratch.discard(f"{self.name}/{part}-{number}")

    def packed(self, number: int, originals: Arrays, layout: Arrays) -> Arrays:
        """A shard's "rows" for scanning under `layout`, labelled by their places in the index."""
        positions = np.arange(len(originals["labels"]))
        cells = np.split(positions, np.cumsum(originals["cell_sizes"])[:-1])
        labels = layout["first_rows"][number] + positions
        return make_shard(self.metric, originals["rows"], labels, cells, Precision.read(layout))

    def labels(self, number: int) -> np.ndarray:
        return self.scratch.read(f"{self.name}/rows-{number}", {"labels": None})["labels"]

    def open(self) -> Index:
        return self.with_layout(self.read(self.layout))

    def with_layout(self, layout: Arrays) -> Index:
        n_probes, n_top_probes = layout["n_probes"].tolist()
        metric, router, precision = self.metric, None, Precision.read(layout)
        if n_probes:
            top = None
            if n_top_probes:
                top = Index.exhaustive(metric, layout["top_centres"], precision)
            router = Index.of_shard(metric, layout, top, n_top_probes, precision)
        shards = partial(self.read, "shard")
        index = Index(metric, shards, layout["first_cells"], router, n_probes, precision)
        if not metric.sparse:
            index.originals = Originals(partial(self.read, "rows"), layout["first_rows"])
        if layout.get("rough", False):
            index.rough_labels = self.labels
        if "walk" in layout:
            turn, _, fresh_depth = layout["walk"].tolist()
            index.graph = self.graph(layout, turn, fresh_depth)
        return index

    def graph(self, layout: Arrays, turn: int, depth: int) -> Graph:
        """The graph as it is after `turn` rounds of mending."""
        firsts = layout["segments"]
        return Graph(
            load=lambda number: self.read("codes", number) | self.read(f"edges-{turn}", number),
            first_rows=layout["first_rows"][firsts],
            first_cells=layout["first_cells"][firsts],
            centre=layout["centre"],
            depth=depth,
        )

    def search(
        self,
        items: np.ndarray,
        shards: Iterable[int],
        queries: Rows,
        k: int,
        above: np.ndarray | None = None,
    ) -> Neighbors:
        """As `Index.search`, but faster for those of the queries' `items` that are in `shards`."""
        layout = self.read(self.layout)
        if "walk" not in layout:
            return self.with_layout(layout).search(queries, k, above)
        resumed = self.resumed(items, shards, layout["walk"][0])
        walks = self.walks(layout, queries, resumed)
        found = [index.search(queries, k, above, start) for index, start in walks]
        return (
            found[0]
            if len(found) == 1
            else Neighbors(*map(np.concatenate, zip(*found, strict=True)))
        )

    def fresh_depth(self, depth: float) -> float:
        return _FRESH_DEPTH * depth if self.own_queries else depth

    def resumed(self, items: np.ndarray, shards: Iterable[int], turn: int) -> Start | None:
        """What the build found for those of the distinct `items` that are in `shards`."""
        starts = []
        for number in shards if self.own_queries else ():
            _, order, places = np.intersect1d(items, self.labels(number), True, return_indices=True)
            if len(places):
                order, places = order[np.argsort(places)], np.sort(places)
                cells, best = self.read("probes", number), self.read(f"best-{turn}", number)
                starts.append((order, cells["cells"][places], best["rows"][places]))
        return Start(*map(np.concatenate, zip(*starts, strict=True))) if starts else None

    def walks(
        self, layout: Arrays, queries: Rows, resumed: Start | None
    ) -> Iterator[tuple[Index, Start]]:
        """The searches that answer all queries: one of the `resumed`, and one of the others."""
        index, others = self.with_layout(layout), np.arange(len(queries))
        if resumed is None:
            yield index, index.route(queries)
            return
        turn, depth, _ = layout["walk"].tolist()
        yield replace(index, graph=self.graph(layout, turn, depth)), resumed
        others = np.delete(others, resumed.order)
        if len(others):
            order, probes, _ = index.route(queries[others])
            yield index, Start(others[order], probes)

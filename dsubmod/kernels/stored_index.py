"""An index in scratch, and the names of its parts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from dsubmod.kernels.metric import Metric
from dsubmod.kernels.search import Graph, Index, Originals
from dsubmod.runtime import Arrays, Scratch


@dataclass(frozen=True)
class StoredIndex:
    scratch: Scratch
    name: str
    metric: Metric
    n_shards: int
    layout: str = "cells"  # the part that says how to search: "cells" or "graph"

    def read(self, part: str, number: int = 0) -> Arrays:
        return self.scratch.read(f"{self.name}/{part}-{number}")

    def write(self, part: str, number: int, arrays: Arrays) -> None:
        self.scratch.write(f"{self.name}/{part}-{number}", arrays)

    def open(self) -> Index:
        return self.with_layout(self.read(self.layout))

    def with_layout(self, layout: Arrays) -> Index:
        n_probes, n_top_probes = layout["n_probes"].tolist()
        metric, router, length = self.metric, None, float(layout["length"][0])
        if n_probes:
            top = Index.exhaustive(metric, layout["top_centres"], length) if n_top_probes else None
            router = Index.of_shard(metric, layout, top, n_top_probes, length)
        shards = partial(self.read, "shard")
        index = Index(metric, shards, layout["first_cells"], router, n_probes, length)
        if not metric.sparse:
            index.originals = Originals(partial(self.read, "rows"), layout["first_rows"])
        if "depth" in layout:
            firsts = layout["segments"]
            index.graph = Graph(
                load=lambda number: self.read("codes", number) | self.read("edges", number),
                first_rows=layout["first_rows"][firsts],
                first_cells=layout["first_cells"][firsts],
                centre=layout["centre"],
                depth=int(layout["depth"][0]),
            )
        return index

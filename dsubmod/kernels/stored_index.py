"""An index in scratch, and the names of its parts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from dsubmod.kernels.metric import Metric
from dsubmod.kernels.precision import Precision
from dsubmod.kernels.search import Graph, Index, Originals, make_shard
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

    def packed(self, number: int, layout: Arrays) -> Arrays:
        """A shard's "rows" for scanning under `layout`, labelled by their places in the index."""
        originals = self.read("rows", number)
        positions = np.arange(len(originals["labels"]))
        cells = np.split(positions, np.cumsum(originals["cell_sizes"])[:-1])
        labels = layout["first_rows"][number] + positions
        return make_shard(self.metric, originals["rows"], labels, cells, Precision.read(layout))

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

"""Links an index's rows into a graph, for data whose neighbours are spread over many cells.

The nearest few cells hold most of a row's neighbours, and the rest are among the neighbours of
those. So each row lists what it finds in its nearest cells, and a search follows the lists. Rows
are compared as 4-bit codes, an eighth of their size, as scattered reads set the pace.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dsubmod import core
from dsubmod.core import products
from dsubmod.kernels.cells import Cells
from dsubmod.kernels.stored_index import StoredIndex
from dsubmod.runtime import Arrays

Step = Callable[[str, Callable[..., Arrays], Sequence[tuple]], list[Arrays]]  # runs named tasks

SEGMENT_BYTES = 384 << 20  # of codes and edges, which a search reads at random
_DEGREE = 48  # neighbours per row, at most: three cache lines
_LISTED_CELLS, _LISTED_ROWS = 32, 32  # half the cells would need searches three times as deep
_SLACK = 1.1  # for `core.graph.thin`: halves the lists, and saves a third of a search's products
_TOP_PROBES = 1.5  # times the root of the number of groups, so that routing grows slowly
_HIGHEST_RECALL = 0.99  # beyond it a walk costs as much as scanning all rows
_DEPTH_RATIO = 2**0.25  # from one trial to the next
# Starting cells. Up to 16, a further one finds about as much as the same work on the graph.
_PROBES_PER_DEPTH, FEWEST_PROBES, _MOST_PROBES = 0.3, 6, 16


def product_cost(n_features: int) -> float:
    """The time for one product on a walk, with its upkeep, in products of an int16 cell scan."""
    return 3 + 500 / (n_features + 32)


def expected_cost(n_features: int, k: int, cell_products: float, rows_per_query: float) -> float:
    """A query's time on a graph that is yet to be built, in products of an int16 cell scan.

    On text, a walk takes a twentieth to a fortieth of the products that cells take.
    """
    walking = max(cell_products / 25, 200 + 12 * k)
    return product_cost(n_features) * (walking + 1000 * rows_per_query)


def build_graph(step: Step, index: StoredIndex, recall: float, cell_cost: float) -> bool:
    """Add a graph to an index whose layout "draft" is written. Returns whether it beats cells."""
    layout = index.read("draft")
    segments = [range(*pair) for pair in pairwise(layout["segments"].tolist())]
    shards = [(index, at, number) for at, run in enumerate(segments) for number in run]
    whole = [(index, at, run) for at, run in enumerate(segments)]
    step("encode", _encode_shard, [(index, number) for number in range(index.n_shards)])
    step("join", _join_codes, whole)
    step("list", _list_neighbors, shards)
    step("edges", _join_lists, whole)
    return bool(step("depth", _tune_depth, [(index, recall, cell_cost)])[0]["won"][0])


def can_serve(n_cells: int, recall: float) -> bool:
    """Whether there are cells to choose from, and the recall is one that a walk soon reaches."""
    return n_cells >= 4 * FEWEST_PROBES and recall <= _HIGHEST_RECALL


def top_probes(groups: Cells | None) -> int:
    """The groups of cells in which a query looks for its starting cells; 0 for all."""
    return 0 if groups is None else round(_TOP_PROBES * len(groups.members) ** 0.5)


def segments_of(first_rows: np.ndarray, n_features: int) -> np.ndarray:
    """The first shard of each segment, and one past the last. Their sizes are alike."""
    n_rows = int(first_rows[-1])
    row_bytes = core.graph.code_bytes(n_features) + 4 * (3 + _DEGREE)  # three factors, and edges
    count = math.ceil(n_rows * row_bytes / SEGMENT_BYTES)
    return np.unique(np.searchsorted(first_rows, np.linspace(0, n_rows, count + 1).round()))


def _encode_shard(index: StoredIndex, number: int) -> Arrays:
    rows, layout = index.read("rows", number)["rows"], index.read("draft")
    index.write("coded", number, core.graph.encode(rows, layout["centre"], index.metric.kind()))
    index.write("bytes", number, index.packed(number, layout))
    return {}


def _aligned(shape: tuple[int, int], dtype: Any) -> np.ndarray:
    n_floats = shape[1] * np.dtype(dtype).itemsize // 4
    return products.aligned_floats((shape[0], n_floats)).view(dtype)


def _join_codes(index: StoredIndex, at: int, shards: range) -> Arrays:
    parts = [index.read("coded", number) for number in shards]
    segment = {key: np.concatenate([p[key] for p in parts]) for key in ("factors", "squares")}
    segment["codes"] = _aligned((len(segment["squares"]), parts[0]["codes"].shape[1]), np.uint8)
    np.concatenate([part["codes"] for part in parts], out=segment["codes"])
    sizes = [index.read("trial", number)["cell_sizes"] for number in shards]
    index.write("codes", at, segment | {"cell_starts": np.cumsum(np.concatenate([[0], *sizes]))})
    return {}


def _list_neighbors(index: StoredIndex, at: int, number: int) -> Arrays:
    """Each row's neighbours in its nearest cells, as far as they lie in its segment."""
    layout, rows = index.read("draft"), index.read("rows", number)["rows"]
    cells = replace(
        index.with_layout(layout),
        load=partial(index.read, "bytes"),
        n_probes=min(_LISTED_CELLS, int(layout["first_cells"][-1])),
        originals=None,
    )
    order, found, scores = cells.scores(rows, _LISTED_ROWS)
    no_floors = np.full(len(rows), -np.inf, np.float32)
    lists = np.empty_like(found)
    lists[order] = core.graph.keep_best(found, scores, _LISTED_ROWS, no_floors)[0]
    start, stop = layout["first_rows"][layout["segments"][at : at + 2]]
    lists = np.where((start <= lists) & (lists < stop), lists - start, -1).astype(np.int32)
    thinned = core.graph.thin(
        index.read("codes", at), layout["first_rows"][number] - start, lists, _SLACK
    )
    index.write("lists", number, {"lists": thinned})
    return {}


def _join_lists(index: StoredIndex, at: int, shards: range) -> Arrays:
    lists = np.concatenate([index.read("lists", number)["lists"] for number in shards])
    graph = _aligned((len(lists), _DEGREE), np.int32)
    core.graph.both_ways(lists, graph)
    index.write("edges", at, {"graph": graph})
    return {}


def _tune_depth(index: StoredIndex, recall: float, cell_cost: float) -> Arrays:
    """Deepen the trial's search until it reaches `recall`, or costs more than cells do."""
    layout, truth = dict(index.read("draft")), index.read("truth")
    queries, least = truth["queries"], truth["least"]
    k, depth = int(truth["k"][0]), max(truth["k"][0] / 2, 8)
    while True:
        n_probes = int(np.clip(_PROBES_PER_DEPTH * depth, FEWEST_PROBES, _MOST_PROBES))
        layout["n_probes"] = np.array([n_probes, layout["n_probes"][1]])
        layout["depth"] = np.array([round(depth)])
        opened = index.with_layout(layout)
        order, _, scores = opened.scores(queries, k)
        found = (scores >= least[order, None]).mean(axis=1)
        assert opened.graph is not None
        cost = opened.graph.n_products / len(queries) * product_cost(queries.shape[1])
        if cost > cell_cost or depth > layout["first_rows"][-1]:
            return {"won": np.array([False])}
        if found.mean() - 2 * found.std() / len(found) ** 0.5 >= recall:
            index.write("graph", 0, layout)
            return {"won": np.array([True])}
        depth *= _DEPTH_RATIO

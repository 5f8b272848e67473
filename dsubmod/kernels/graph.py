"""Links an index's rows into a graph, for data whose neighbours are spread over many cells.

The nearest few cells hold most of a row's neighbours, and the rest are among the neighbours of
those. So each row lists what it finds in its nearest cells, and a search follows the lists. Where
searches would be long, a short one from every row mends the lists first. Rows are compared as 4-bit
codes, an eighth of their size, as scattered reads set the pace.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dsubmod import core
from dsubmod.core import products
from dsubmod.kernels.cells import Cells
from dsubmod.kernels.precision import shortlist_size
from dsubmod.kernels.search import Start
from dsubmod.kernels.stored_index import StoredIndex
from dsubmod.runtime import Arrays

Step = Callable[[str, Callable[..., Arrays], Sequence[tuple]], list[Arrays]]  # runs named tasks

SEGMENT_BYTES = 384 << 20  # of codes and edges, which a search reads at random
_DEGREE = 48  # neighbours per row, at most: three cache lines
EDGE_BYTES = 4 * _DEGREE  # of a row
_LISTED_CELLS, _LISTED_ROWS = 32, 40  # half the cells would need searches three times as deep
_LOW_RECALL, _FEW_LISTED = 0.85, (12, 24)  # but walks for a low recall are short on any graph
_SLACK = 1.1  # for `core.graph.thin`: halves the lists, and saves a third of a search's products
# Times the root of the number of groups, so that routing grows slowly.
_TOP_PROBES, _FEW_TOP_PROBES = 1.5, 0.75
_HIGHEST_RECALL = 0.99  # beyond it a walk costs as much as scanning all rows
_DEPTH_RATIO = 2**0.25  # from one trial to the next
# Starting cells. Up to 16, a further one finds about as much as the same work on the graph.
_PROBES_PER_DEPTH, FEWEST_PROBES, _MOST_PROBES = 0.3, 6, 16
_MENDING_DEPTH = 20  # it helps only searches that go at least twice as deep
_MENDING_PRODUCTS = 400  # per row: that walk, and thinning its list
_MENDING_SAVES = (0.55, 0.3)  # of a search's products, by round


class Aim(NamedTuple):
    """What a graph is built for."""

    recall: float
    k: int
    n_queries: int
    cell_cost: float  # of a query without the graph, in int16 products


def product_cost(n_features: int) -> float:
    """The time for one product on a walk, with its upkeep, in products of an int16 cell scan."""
    return 3 + 500 / (n_features + 32)


def expected_cost(n_features: int, k: int, cell_products: float, rows_per_query: float) -> float:
    """A query's time on a graph that is yet to be built, in products of an int16 cell scan.

    On text, a walk takes a twentieth to a fortieth of the products that cells take.
    """
    walking = max(cell_products / 25, 200 + 12 * k)
    return product_cost(n_features) * (walking + 1000 * rows_per_query)


def build_graph(step: Step, index: StoredIndex, aim: Aim) -> int | None:
    """Add a graph to an index with a layout "draft". Returns its turn, or None if cells beat it."""
    layout = index.read("draft")
    segments = [range(*pair) for pair in pairwise(layout["segments"].tolist())]
    shards = [(index, at, number) for at, run in enumerate(segments) for number in run]
    whole = [(index, at, run) for at, run in enumerate(segments)]
    step("encode", _encode_shard, [(index, number) for number in range(index.n_shards)])
    step("join", _join_codes, whole)
    n_cells, count = _FEW_LISTED if aim.recall < _LOW_RECALL else (_LISTED_CELLS, _LISTED_ROWS)
    count = max(count, shortlist_size(aim.k) * bool(index.own_queries))
    step("list-0", _list_neighbors, [(*shard, count, n_cells) for shard in shards])
    index.discard("coded", "bytes")
    for turn, saving in enumerate((*_MENDING_SAVES, 0)):
        step(f"edges-{turn}", _join_lists, [(*segment, turn) for segment in whole])
        tuned = step(f"depth-{turn}", _tune_depth, [(index, turn, aim)])[0]
        n_products, depth = tuned["walk"].tolist()
        index.discard(f"lists-{turn}")
        if not n_products:
            return None
        saved = saving * n_products * aim.n_queries if depth > 2 * _MENDING_DEPTH else 0
        if saved <= _MENDING_PRODUCTS * layout["first_rows"][-1]:
            break
        step(f"list-{turn + 1}", _mend_lists, [(*shard, turn) for shard in shards])
        index.discard(f"best-{turn}", f"edges-{turn}")
    return turn


def can_serve(n_cells: int, recall: float) -> bool:
    """Whether there are cells to choose from, and the recall is one that a walk soon reaches."""
    return n_cells >= 4 * FEWEST_PROBES and recall <= _HIGHEST_RECALL


def top_probes(groups: Cells | None, recall: float) -> int:
    """The groups of cells in which a query looks for its starting cells; 0 for all."""
    factor = _FEW_TOP_PROBES if recall < _LOW_RECALL else _TOP_PROBES
    return 0 if groups is None else round(factor * len(groups.members) ** 0.5)


def coded_bytes(n_features: int, fine: bool = False) -> int:
    """Of a row's code with its three factors, and perhaps a `fine` code with one."""
    return (1 + fine) * core.graph.code_bytes(n_features) + 4 * (3 + fine)


def has_room_for_fine_codes(n_rows: int, n_features: int) -> bool:
    return n_rows * (coded_bytes(n_features, fine=True) + EDGE_BYTES) <= SEGMENT_BYTES


def segments_of(first_rows: np.ndarray, n_features: int) -> np.ndarray:
    """The first shard of each segment, and one past the last. Their sizes are alike."""
    n_rows = int(first_rows[-1])
    count = math.ceil(n_rows * (coded_bytes(n_features) + EDGE_BYTES) / SEGMENT_BYTES)
    return np.unique(np.searchsorted(first_rows, np.linspace(0, n_rows, count + 1).round()))


def _encode_shard(index: StoredIndex, number: int) -> Arrays:
    shard, layout = index.read("rows", number), index.read("draft")
    codes = core.graph.encode(
        shard["rows"], layout["centre"], index.metric.kind(), layout["rough"][0]
    )
    index.write("coded", number, codes)
    index.write("bytes", number, index.packed(number, shard, layout))
    return {}


def _on_cache_lines(shape: tuple[int, int], dtype: Any) -> np.ndarray:
    n_floats = shape[1] * np.dtype(dtype).itemsize // 4
    return products.aligned_floats((shape[0], n_floats)).view(dtype)


def _join_codes(index: StoredIndex, at: int, shards: range) -> Arrays:
    parts = [index.read("coded", number) for number in shards]
    segment = {}
    for key, first in parts[0].items():
        shape = (sum(len(part[key]) for part in parts), first.shape[-1])
        room = _on_cache_lines(shape, np.uint8) if key.endswith("codes") else None
        segment[key] = np.concatenate([part[key] for part in parts], out=room)
    sizes = [index.read("trial", number)["cell_sizes"] for number in shards]
    index.write("codes", at, segment | {"cell_starts": np.cumsum(np.concatenate([[0], *sizes]))})
    return {}


def _list_neighbors(index: StoredIndex, at: int, number: int, count: int, n_cells: int) -> Arrays:
    """Each row's `count` best in its nearest cells."""
    layout, rows = index.read("draft"), index.read("rows", number)["rows"]
    cells = replace(
        index.with_layout(layout),
        load=partial(index.read, "bytes"),
        n_probes=min(n_cells, int(layout["first_cells"][-1])),
        originals=None,
    )
    start = cells.route(rows)
    order, found, scores = cells.scores(rows, count, start=start)
    places = np.argsort(order)
    index.write("probes", number, {"cells": start.probes[places]})
    _store_lists(index, at, number, 0, core.graph.keep_best(found, scores, count)[0][places])
    return {}


def _mend_lists(index: StoredIndex, at: int, number: int, turn: int) -> Arrays:
    """Each row's best after a short walk from its best so far."""
    rows, best = index.read("rows", number)["rows"], index.read(f"best-{turn}", number)["rows"]
    start = Start(np.arange(len(rows)), index.read("probes", number)["cells"], best)
    graph = index.graph(index.read("draft"), turn, _MENDING_DEPTH)
    _store_lists(index, at, number, turn + 1, graph.shortlist(rows, start, best.shape[1])[0])
    return {}


def _store_lists(index: StoredIndex, at: int, number: int, turn: int, best: np.ndarray) -> None:
    """Keep the rows' best, and as their lists those that lie in their segment, thinned."""
    layout = index.read("draft")
    start, stop = layout["first_rows"][layout["segments"][at : at + 2]]
    lists = best[:, :_LISTED_ROWS]
    lists = np.where((start <= lists) & (lists < stop), lists - start, -1).astype(np.int32)
    thinned = core.graph.thin(
        index.read("codes", at), layout["first_rows"][number] - start, lists, _SLACK
    )
    index.write(f"best-{turn}", number, {"rows": best})
    index.write(f"lists-{turn}", number, {"lists": thinned[:, : _DEGREE // 2].copy()})


def _join_lists(index: StoredIndex, at: int, shards: range, turn: int) -> Arrays:
    lists = np.concatenate([index.read(f"lists-{turn}", number)["lists"] for number in shards])
    graph = _on_cache_lines((len(lists), _DEGREE), np.int32)
    core.graph.both_ways(lists, graph)
    index.write(f"edges-{turn}", at, {"graph": graph})
    return {}


def _tune_depth(index: StoredIndex, turn: int, aim: Aim) -> Arrays:
    """Deepen the trial's search until it reaches the recall, and return the "walk".

    That is its products per query and its depth, both 0 if cells cost less.
    """
    layout, truth = dict(index.read("draft")), index.read("truth")
    queries, least = truth["queries"], truth["least"]
    resumed = index.resumed(truth["items"], range(index.n_shards), turn)
    depth = max(aim.k / 2, 8)
    while True:
        fresh_depth = index.fresh_depth(depth)
        n_probes = int(np.clip(_PROBES_PER_DEPTH * fresh_depth, FEWEST_PROBES, _MOST_PROBES))
        layout["n_probes"] = np.array([n_probes, layout["n_probes"][1]])
        layout["walk"] = np.array([turn, round(depth), round(fresh_depth)])
        found, n_products = np.empty(len(queries)), 0
        for opened, start in index.walks(layout, queries, resumed):
            opened.rough_labels = None  # recall is judged by true scores
            order, _, scores = opened.scores(queries, aim.k, start=start)
            found[order] = (scores >= least[order, None]).mean(axis=1)
            assert opened.graph is not None
            n_products += opened.graph.n_products
        cost = n_products / len(queries) * product_cost(queries.shape[1])
        if cost > aim.cell_cost or depth > layout["first_rows"][-1]:
            return {"walk": np.zeros(2)}
        if found.mean() - 2 * found.std() / len(found) ** 0.5 >= aim.recall:
            index.write(f"graph-{turn}", 0, layout)
            return {"walk": np.array([n_products / len(queries), depth])}
        depth *= _DEPTH_RATIO

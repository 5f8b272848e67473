"""Chooses how an index is searched, from sample queries whose true neighbours are known.

Data differs too much for fixed choices: images need a hundredth of the cells, sentence embeddings
a third. Costs are counted in int16 products, never timed, so every machine chooses alike.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dsubmod.kernels import graph
from dsubmod.kernels.cells import Cells, form_cells
from dsubmod.kernels.metric import Metric
from dsubmod.kernels.precision import (
    FLOAT32,
    Precision,
    share_lost_to_bytes,
    share_lost_to_int16,
    shortlist_size,
)
from dsubmod.kernels.search import Index, make_shard
from dsubmod.kernels.stored_index import StoredIndex
from dsubmod.runtime import Arrays
from dsubmod.shuffle.items import labels_by_member
from dsubmod.stores import Rows

Fetch = Callable[[], tuple[np.ndarray, Rows]]  # reads labels and unprepared rows, on a worker

FEWEST_ROUTED = 500  # rows; scanning fewer is faster than choosing among their cells
_CENTRES_PER_GROUP = 40
_FEWEST_TRIED = 8  # neighbours per trial query, to show how closely they follow one another
_VISIT_COST = 2.2  # per row, beside a scan of all: cells are padded, and large ones visited most
_MOST_SHORTLISTED = 256  # neighbours; the time to keep a shortlist in order grows with its square
_BYTE_COST = 0.55  # of a product of bytes
_RESCORING_COST = 20  # of a row in float32, which is fetched from afar


class Goal(NamedTuple):
    """The searches that an index is for."""

    n_queries: int
    k: int
    recall: float  # the share of the k nearest to find
    graph_recall: float  # the same, should the search be on a graph
    sample: Fetch  # some queries like the rest
    rough: bool = False  # scores from int16 or fine codes will do

    @property
    def n_tried(self) -> int:
        """The true neighbours that the trial must know of each query."""
        return max(shortlist_size(self.k) + 1, _FEWEST_TRIED)


class _Trial(NamedTuple):
    """Sample queries, the cell of each true neighbour, and whether a search must find it."""

    queries: np.ndarray
    cells: np.ndarray
    needed: np.ndarray


class _Scan(NamedTuple):
    """A way to search cells."""

    precision: Precision
    n_probes: int  # cells to visit; 0 for all
    n_top_probes: int  # groups of cells to find those in; 0 for all


def tune(index: StoredIndex, goal: Goal, seed: int) -> Arrays:
    """Write the layout for cells. If a graph may be faster, draft it and return their "cost"."""
    metric, k = index.metric, goal.k
    shards = [index.read("trial", number) for number in range(index.n_shards)]
    layout = {
        "first_rows": np.cumsum([0, *(shard["cell_sizes"].sum() for shard in shards)]),
        "first_cells": np.cumsum([0, *(len(shard["cell_sizes"]) for shard in shards)]),
    }
    if "centres" not in shards[0]:
        index.write("cells", 0, layout | FLOAT32.arrays() | {"n_probes": np.zeros(2, np.int64)})
        return {}

    centres = np.concatenate([shard["centres"] for shard in shards])
    n_rows, n_features = int(layout["first_rows"][-1]), centres.shape[1]
    trial, scores = _true_neighbors(shards, layout["first_cells"], goal)
    groups = None
    if len(centres) >= FEWEST_ROUTED:
        groups = form_cells(metric, centres, _CENTRES_PER_GROUP, np.random.default_rng(seed))

    def cost_of(scan: _Scan) -> float:
        cost = _VISIT_COST * n_rows * scan.n_probes / len(centres) if scan.n_probes else n_rows
        if scan.precision.centre is None:
            return cost
        return _BYTE_COST * cost + _RESCORING_COST * (shortlist_size(k) - k)

    in_int16 = Precision(max(float(shard["length"][0]) for shard in shards))
    in_bytes = Precision(max(float(shard["step"][0]) for shard in shards), shards[0]["centre"])
    misses = 1 - goal.recall
    lost = share_lost_to_int16(trial.queries, scores[:, : max(k, _FEWEST_TRIED)], in_int16.scale)
    blurred = lost > (misses / 6 if k > 1 else 0.005)
    # A single nearest that is lost gives way to one as near as makes no difference.
    left = misses if blurred or k == 1 else misses - lost
    scan = _widened(metric, centres, groups, FLOAT32 if blurred else in_int16, trial, left)
    n_visited = cost_of(scan) / _VISIT_COST
    may_shortlist = not blurred and k <= _MOST_SHORTLISTED
    lost = share_lost_to_bytes(trial.queries, scores, k, in_bytes)
    if may_shortlist and lost < misses / 3:
        faster = _widened(metric, centres, groups, in_bytes, trial, misses - lost)
        scan = min(scan, faster, key=cost_of)
    # A euclidean root would magnify the error between close rows. Bytes and single codes are too
    # rough for any metric: links from them lost up to 1% of the score.
    rough = goal.rough and not metric.euclidean
    layout["rough"] = np.array([rough and scan.precision is in_int16])
    index.write("cells", 0, layout | _router(metric, centres, groups, scan))

    expected = graph.expected_cost(n_features, k, n_visited, n_rows / goal.n_queries)
    promising = expected < cost_of(scan) and graph.can_serve(len(centres), goal.graph_recall)
    if not (may_shortlist and promising):
        return {}
    start = _Scan(in_bytes, graph.FEWEST_PROBES, graph.top_probes(groups, goal.graph_recall))
    layout["segments"] = graph.segments_of(layout["first_rows"], n_features)
    layout["rough"] = np.array([rough and graph.has_room_for_fine_codes(n_rows, n_features)])
    index.write("draft", 0, layout | _router(metric, centres, groups, start))
    # The trial's scores came from products, and a search's are summed in another order.
    least = scores[:, k - 1] - 3e-5 * np.abs(scores[:, k - 1])
    index.write("truth", 0, {"items": shards[0]["items"], "queries": trial.queries, "least": least})
    return {"cost": np.array([cost_of(scan)])}


def _true_neighbors(
    shards: list[Arrays], first_cells: np.ndarray, goal: Goal
) -> tuple[_Trial, np.ndarray]:
    """The best of what each shard found, and their descending scores."""
    scores = np.hstack([shard["scores"] for shard in shards])
    cells = np.hstack([s["cells"] + at for s, at in zip(shards, first_cells, strict=False)])
    best = np.argsort(-scores, axis=1, kind="stable")[:, : goal.n_tried]
    scores = np.take_along_axis(scores, best, 1)
    # Copies that tie for the last place can stand in for one another, so none of them is needed.
    last = scores[:, goal.k - 1, None]
    tied = scores[:, : goal.k] <= last + 1e-6 * np.abs(last)
    needed = ~tied | (tied.sum(axis=1, keepdims=True) == 1)
    cells = np.take_along_axis(cells, best[:, : goal.k], 1)
    return _Trial(shards[0]["queries"], cells, needed), scores


def _widened(
    metric: Metric,
    centres: np.ndarray,
    groups: Cells | None,
    precision: Precision,
    trial: _Trial,
    misses: float,
) -> _Scan:
    """The narrowest scan that misses at most that share. Where it saves little, one of all."""
    n_top_probes = 0
    if groups is not None:
        by_group = trial._replace(cells=labels_by_member(groups.members)[trial.cells])
        n_wanted = _probes_needed(metric, groups.centres, precision, by_group, misses / 5)
        if n_wanted < len(groups.members) / 2:
            n_top_probes, misses = n_wanted, misses * 0.9
    n_probes = _probes_needed(metric, centres, precision, trial, misses)
    return _Scan(precision, n_probes * (_VISIT_COST * n_probes <= len(centres)), n_top_probes)


def _router(metric: Metric, centres: np.ndarray, groups: Cells | None, scan: _Scan) -> Arrays:
    """The cells' centres as a shard, in their groups if those are probed."""
    router, members = {"n_probes": np.array([scan.n_probes, scan.n_top_probes])}, None
    if groups is not None and scan.n_top_probes:
        members, router["top_centres"] = groups
    shard = make_shard(metric, centres, np.arange(len(centres)), members, scan.precision)
    return router | shard | scan.precision.arrays()


def _probes_needed(
    metric: Metric, centres: np.ndarray, precision: Precision, trial: _Trial, misses: float
) -> int:
    """The fewest nearest centres whose cells miss at most that share, with a margin for chance."""
    queries, cells, needed = trial
    ranks = np.empty(cells.shape, np.int64)
    router = Index.exhaustive(metric, centres, precision)
    most = min(len(centres), 4096)
    _, order, scores = router.scores(queries, most)
    for query in range(len(queries)):
        lead = np.full(len(centres), np.inf, np.float32)
        lead[order[query]] = -scores[query]
        ranks[query] = np.searchsorted(np.sort(lead), lead[cells[query]])
    ranks[ranks >= most] = len(centres) - 1
    ranks[~needed] = 0
    low, high = min(2, len(centres)), len(centres)
    while low < high:
        middle = (low + high) // 2
        missed = (ranks >= middle).mean(axis=1)
        if missed.mean() + 2 * missed.std() / len(missed) ** 0.5 <= misses:
            high = middle
        else:
            low = middle + 1
    return low

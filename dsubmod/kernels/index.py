"""Builds a search index on Dask, and measures how many cells a query must visit.

Data differs too much for a fixed number: images need a hundredth of the cells, sentence embeddings
a third. So sample queries are answered exactly, and the search is widened until it finds the
wanted share of their neighbours. Where that saves little, the search is exhaustive. The same
trial shows whether int16 tells the neighbours apart; if so it finds them, and float32 scores them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dsubmod.core import products as _products
from dsubmod.kernels import graph, kmeans
from dsubmod.kernels.metric import Metric, squared_norms
from dsubmod.kernels.search import Index, make_shard
from dsubmod.kernels.stored_index import StoredIndex
from dsubmod.runtime import Arrays, Runner
from dsubmod.shuffle.items import labels_by_member, members_by_label
from dsubmod.stores import Rows

Fetch = Callable[[], tuple[np.ndarray, Rows]]  # reads labels and unprepared rows, on a worker

CELL_ROWS = 72
_CELL_ROWS_FOR_ONE = 40  # the single nearest is in the first few cells, however small
SHARD_ROWS = 32768
_CENTRES_PER_CELL = 40
_FEWEST_ROUTED = 500  # below so many rows, scanning them all is faster than choosing cells
_NARROW_ERROR = 1.25e-5  # the standard error of an int16 product of two unit rows
_VISIT_COST = 2.2  # per row, beside a scan of all: cells are padded, and large ones visited most
_FEWEST_TRIED = 8  # neighbours per trial query, to show how closely they follow one another


class _Cells(NamedTuple):
    members: list[np.ndarray]
    centres: np.ndarray


class _Trial(NamedTuple):
    """Sample queries, the cell of each true neighbour, and whether a search must find it."""

    queries: np.ndarray
    cells: np.ndarray
    needed: np.ndarray


class Goal(NamedTuple):
    """The searches that an index is for."""

    n_queries: int
    k: int
    recall: float  # the share of the k nearest to find
    sample: Fetch  # some queries like the rest


def build_index(
    runner: Runner,
    phase: str,
    index: StoredIndex,
    shards: Sequence[Fetch],
    n_rows: int,
    goal: Goal,
    seed: int,
) -> StoredIndex:
    """Store an index of the rows of `shards`, and return it with the layout that suits `goal`."""
    routed = goal.recall < 1 and not index.metric.sparse
    routed &= n_rows >= max(_FEWEST_ROUTED, 16 * goal.k)
    job = (index, shards, goal, routed, seed)

    def on_workers(name: str, work: Callable[..., Arrays], tasks: Sequence[tuple]) -> list[Arrays]:
        return runner.map(phase, work, tasks, name=f"{index.name}/{name}")

    if len(shards) == 1:  # its steps have a task each, so they may as well be one
        outcome = on_workers("whole", _build, [(_in_this_task, *job)])[0]
    else:
        outcome = _build(on_workers, *job)
    return replace(index, layout="graph" if outcome["graph"][0] else "cells")


def _in_this_task(name: str, work: Callable[..., Arrays], tasks: Sequence[tuple]) -> list[Arrays]:
    return [work(*task) for task in tasks]


def _build(
    step: graph.Step,
    index: StoredIndex,
    shards: Sequence[Fetch],
    goal: Goal,
    routed: bool,
    seed: int,
) -> Arrays:
    tasks = [(index, number, fetch, goal, routed, seed) for number, fetch in enumerate(shards)]
    step("shards", _build_shard, tasks)
    to_beat = step("tune", _tune, [(index, goal, seed)])[0]
    won = bool(to_beat) and graph.build_graph(step, index, goal.recall, to_beat["cost"][0])
    if not won and not index.metric.sparse:
        step("pack", _pack_shard, [task[:2] for task in tasks])
    return {"graph": np.array([won])}


def _build_shard(
    index: StoredIndex, number: int, fetch: Fetch, goal: Goal, routed: bool, seed: int
) -> Arrays:
    metric = index.metric
    labels, rows = fetch()
    rows = metric.prepare(rows)
    trial = {"cell_sizes": np.array([len(labels)])}
    if routed:
        rng = np.random.default_rng([seed, number])
        cells, centres = _cells(metric, rows, CELL_ROWS if goal.k > 1 else _CELL_ROWS_FOR_ONE, rng)
        homes = labels_by_member(cells)
        queries = metric.prepare(goal.sample()[1])
        by_cell = Index.of_shard(metric, make_shard(metric, rows, homes))
        _, found, scores = by_cell.scores(queries, max(goal.k, _FEWEST_TRIED))
        longest = max(squared_norms(rows).max(), squared_norms(centres).max())
        trial |= {"centres": centres, "cells": found, "scores": scores}
        trial |= {"length": np.sqrt([longest]), "cell_sizes": np.array(list(map(len, cells)))}
        if number == 0:
            trial["queries"] = queries
        order = np.lexsort((_products.distances_to(rows, centres, homes), homes))
        labels, rows = labels[order], rows.take(order, axis=0)
    index.write("trial", number, trial)
    if metric.sparse:
        index.write("shard", number, make_shard(metric, rows, labels))
    else:
        originals = {"rows": rows, "labels": labels.astype(np.int32)}
        index.write("rows", number, {**originals, "cell_sizes": trial["cell_sizes"]})
    return {}


def _pack_shard(index: StoredIndex, number: int) -> Arrays:
    layout, originals = index.read("cells"), index.read("rows", number)
    positions = np.arange(len(originals["labels"]))
    cells = np.split(positions, np.cumsum(originals["cell_sizes"])[:-1])
    labels, length = layout["first_rows"][number] + positions, float(layout["length"][0])
    index.write("shard", number, make_shard(index.metric, originals["rows"], labels, cells, length))
    return {}


def _cells(metric: Metric, rows: np.ndarray, size: int, rng: np.random.Generator) -> _Cells:
    geometry = kmeans.geometry(metric)
    cells = kmeans.split(geometry, rows, size, rng, n_iterations=3)
    if len(cells) > 1:
        # Splitting leaves seams between its parts. Mending them saves a fifth of the visits.
        centres = kmeans.centres_of(geometry, rows, labels_by_member(cells), len(cells))
        mended = members_by_label(_nearest_centres(geometry, rows, centres))
        cells = [
            cell[part]
            for cell in mended
            if len(cell)
            for part in (
                kmeans.split(geometry, rows[cell], 2 * size, rng)
                if len(cell) > 4 * size
                else [slice(None)]
            )
        ]
    centres = kmeans.centres_of(geometry, rows, labels_by_member(cells), len(cells))
    return _Cells(cells, centres)


def _nearest_centres(metric: Metric, rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """In int16, unless its rounding would blur the gaps between the centres."""
    length = float(np.sqrt(squared_norms(centres).max()))
    gaps = np.median(squared_norms(centres[1:] - centres[:-1]))  # successive cells are near
    errors = _NARROW_ERROR * length * np.sqrt(squared_norms(rows).max())
    narrow = 1e-20 < errors < 1e-3 * gaps
    return Index.exhaustive(metric, centres, length * narrow).scores(rows, 1)[1][:, 0]


def _tune(index: StoredIndex, goal: Goal, seed: int) -> Arrays:
    """Write the layout for cells. If a graph may be faster, draft it and return their "cost"."""
    metric, k = index.metric, goal.k
    trials = [index.read("trial", number) for number in range(index.n_shards)]
    layout = {
        "first_rows": np.cumsum([0, *(trial["cell_sizes"].sum() for trial in trials)]),
        "first_cells": np.cumsum([0, *(len(trial["cell_sizes"]) for trial in trials)]),
        "n_probes": np.zeros(2, np.int64),
        "length": np.zeros(1),
    }
    if "centres" not in trials[0]:
        index.write("cells", 0, layout)
        return {}

    centres = np.concatenate([trial["centres"] for trial in trials])
    queries, firsts = trials[0]["queries"], layout["first_cells"]
    scores = np.hstack([trial["scores"] for trial in trials])
    cells = np.hstack([t["cells"] + at for t, at in zip(trials, firsts, strict=False)])
    best = np.argsort(-scores, axis=1, kind="stable")[:, : max(k, _FEWEST_TRIED)]
    scores, cells = np.take_along_axis(scores, best, 1), np.take_along_axis(cells, best, 1)
    misses, length = 1 - goal.recall, float(max(trial["length"][0] for trial in trials))
    blurred = _share_lost_to_int16(queries, scores, length)
    if blurred > (misses / 6 if k > 1 else 0.005):
        length = 0
    elif k > 1:  # a single nearest that is lost gives way to one as near as makes no difference
        misses -= blurred
    scores, cells = scores[:, :k], cells[:, :k]
    # Copies that tie for the last place can stand in for one another, so none of them is needed.
    margins = 1e-6 * np.abs(scores[:, -1])
    tied = scores <= (scores[:, -1] + margins)[:, None]
    trial = _Trial(queries, cells, ~tied | (tied.sum(axis=1, keepdims=True) == 1))
    groups = None
    if len(centres) >= _FEWEST_ROUTED:
        groups = _cells(metric, centres, _CENTRES_PER_CELL, np.random.default_rng(seed))
    n_probes, n_top_probes = _probes(metric, centres, groups, trial, misses)
    layout["length"] = np.array([length])
    router = partial(_router, metric, centres, groups, length)
    index.write("cells", 0, layout | router(n_probes, n_top_probes))

    n_rows, n_features = int(layout["first_rows"][-1]), centres.shape[1]
    cost = _VISIT_COST * n_rows * n_probes / len(centres) if n_probes else n_rows
    expected = graph.expected_cost(n_features, k, cost / _VISIT_COST, n_rows / goal.n_queries)
    if not length or expected > cost or len(centres) < 4 * graph.FEWEST_PROBES:
        return {}  # what int16 blurs, 4 bits cannot tell apart
    n_top_probes = 0 if groups is None else graph.top_probes(len(groups.members))
    layout |= router(graph.FEWEST_PROBES, n_top_probes)
    layout["segments"] = graph.segments_of(layout["first_rows"], n_features)
    layout["centre"] = queries.mean(axis=0, dtype=np.float64).astype(np.float32)
    index.write("draft", 0, layout)
    # The trial's scores came from products, and a search's are summed in another order.
    least = scores[:, -1] - 30 * margins
    index.write("truth", 0, {"queries": queries, "least": least, "k": np.array([k])})
    return {"cost": np.array([cost])}


def _probes(
    metric: Metric, centres: np.ndarray, groups: _Cells | None, trial: _Trial, misses: float
) -> tuple[int, int]:
    """How many cells a query must visit, and how many groups to find those in. 0 means all."""
    n_top_probes = 0
    if groups is not None:
        by_group = trial._replace(cells=labels_by_member(groups.members)[trial.cells])
        n_wanted = _probes_needed(metric, groups.centres, by_group, misses / 5)
        if n_wanted < len(groups.members) / 2:
            n_top_probes, misses = n_wanted, misses * 0.9
    n_probes = _probes_needed(metric, centres, trial, misses)
    return n_probes * (_VISIT_COST * n_probes <= len(centres)), n_top_probes


def _router(
    metric: Metric,
    centres: np.ndarray,
    groups: _Cells | None,
    length: float,
    n_probes: int,
    n_top_probes: int,
) -> Arrays:
    """The cells' centres as a shard, in their groups if those are probed."""
    router, members = {"n_probes": np.array([n_probes, n_top_probes])}, None
    if groups is not None and n_top_probes:
        members, router["top_centres"] = groups
    return router | make_shard(metric, centres, np.arange(len(centres)), members, length)


def _share_lost_to_int16(queries: np.ndarray, scores: np.ndarray, length: float) -> float:
    """Of the neighbours with these descending scores, the share that rounding would displace."""
    errors = _NARROW_ERROR * length * np.sqrt(squared_norms(queries))[:, None]
    spread = np.median(squared_norms(queries - np.median(queries, axis=0)))
    if not 1e-20 < np.median(errors) < 1e-3 * spread:  # copies would hide that from the trial
        return 1
    leads = scores - scores[:, -1:]
    close = (leads > 1e-6 * np.abs(scores[:, -1:])) & (leads < 2 * errors)
    return float(close.mean()) / 3  # about a third of those lose their lead


def _probes_needed(metric: Metric, centres: np.ndarray, trial: _Trial, misses: float) -> int:
    """The fewest nearest centres whose cells miss at most that share, with a margin for chance."""
    queries, cells, needed = trial
    ranks = np.empty(cells.shape, np.int64)
    router = Index.exhaustive(metric, centres)
    most = min(len(centres), 4096)
    _, order, scores = router.scores(queries, most)
    for query in range(len(queries)):
        rank_of = np.full(len(centres), len(centres) - 1)
        rank_of[order[query, np.argsort(-scores[query], kind="stable")]] = np.arange(most)
        ranks[query] = rank_of[cells[query]]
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

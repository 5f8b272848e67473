"""Builds a search index on Dask, and measures how many cells a query must visit.

Data differs too much for a fixed number: images need a hundredth of the cells, sentence embeddings
a third. So sample queries are answered exactly, and the search is widened until it finds the
wanted share of their neighbours. Where that saves little, the search is exhaustive. The same
trial shows whether int16 tells the neighbours apart; if so it finds them, and float32 scores them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dsubmod.kernels import kmeans
from dsubmod.kernels.metric import Metric, squared_norms
from dsubmod.kernels.search import Index, Originals, make_shard
from dsubmod.runtime import Arrays, Runner, Scratch
from dsubmod.stores import Rows

Fetch = Callable[[], tuple[np.ndarray, Rows]]  # reads labels and unprepared rows, on a worker

CELL_ROWS = 72
_CELL_ROWS_FOR_ONE = 40  # the single nearest is in the first few cells, however small
SHARD_ROWS = 32768
_CENTRES_PER_CELL = 40
_FEWEST_ROUTED = 500  # below so many rows, scanning them all is faster than choosing cells
_NARROW_ERROR = 1.25e-5  # the standard error of an int16 product of two unit rows
_FEWEST_TRIED = 8  # neighbours per trial query, to show how closely they follow one another


class _Trial(NamedTuple):
    """Sample queries, the cell of each true neighbour, and whether a search must find it."""

    queries: np.ndarray
    cells: np.ndarray
    needed: np.ndarray


@dataclass(frozen=True)
class StoredIndex:
    """An index in scratch."""

    scratch: Scratch
    name: str
    metric: Metric
    n_shards: int

    def shard_name(self, number: int) -> str:
        return f"{self.name}/shard-{number}"

    def open(self) -> Index:
        layout = self.scratch.read(f"{self.name}/layout")
        n_probes, n_top_probes = layout["n_probes"].tolist()
        metric, router, length = self.metric, None, float(layout["length"][0])
        if n_probes:
            top = Index.exhaustive(metric, layout["top_centres"], length) if n_top_probes else None
            router = Index.of_shard(metric, layout, top, n_top_probes, length)

        def load(suffix: str, number: int) -> Arrays:
            return self.scratch.read(self.shard_name(number) + suffix)

        originals = None
        if not metric.sparse:
            originals = Originals(partial(load, "-rows"), layout["first_rows"])
        shards = partial(load, "")
        return Index(metric, shards, layout["first_cells"], router, n_probes, length, originals)


def build_index(
    runner: Runner,
    phase: str,
    scratch: Scratch,
    name: str,
    metric: Metric,
    shards: Sequence[Fetch],
    n_rows: int,
    queries: Fetch,
    k: int,
    recall: float,
    seed: int,
) -> StoredIndex:
    """Index the rows of `shards`, to find `recall` of the k nearest for rows like `queries`."""
    index = StoredIndex(scratch, name, metric, len(shards))
    routed = recall < 1 and not metric.sparse and n_rows >= max(_FEWEST_ROUTED, 16 * k)
    tasks = [
        (index, number, fetch, queries if routed else None, k, recall, seed)
        for number, fetch in enumerate(shards)
    ]
    if len(tasks) == 1:
        runner.map(phase, _build_alone, tasks, name=f"{name}/whole")
        return index
    runner.map(phase, _build_shard, tasks, name=f"{name}/shards")
    runner.map(phase, _tune, [(index, k, recall, seed)], name=f"{name}/tune")
    if not metric.sparse:
        runner.map(phase, _pack_shard, [task[:2] for task in tasks], name=f"{name}/pack")
    return index


def _build_alone(
    index: StoredIndex,
    number: int,
    fetch: Fetch,
    queries: Fetch | None,
    k: int,
    recall: float,
    seed: int,
) -> Arrays:
    _build_shard(index, number, fetch, queries, k, recall, seed)
    _tune(index, k, recall, seed)
    if not index.metric.sparse:
        _pack_shard(index, number)
    return {}


def _build_shard(
    index: StoredIndex,
    number: int,
    fetch: Fetch,
    queries: Fetch | None,
    k: int,
    recall: float,
    seed: int,
) -> Arrays:
    metric, name = index.metric, index.shard_name(number)
    labels, rows = fetch()
    rows = metric.prepare(rows)
    trial, cell_sizes = {"n_rows": np.array([len(labels)])}, [len(labels)]
    if queries is not None:
        rng = np.random.default_rng([seed, number])
        cells, centres = _cells(metric, rows, CELL_ROWS if k > 1 else _CELL_ROWS_FOR_ONE, rng)
        query_rows = metric.prepare(queries()[1])
        by_cell = Index.of_shard(metric, make_shard(metric, rows, kmeans.labels_by_member(cells)))
        _, found, scores = by_cell.scores(query_rows, max(k, _FEWEST_TRIED))
        longest = max(squared_norms(rows).max(), squared_norms(centres).max())
        trial |= {"centres": centres, "cells": found, "scores": scores}
        trial["length"] = np.sqrt([longest])
        if number == 0:
            trial["queries"] = query_rows
        order, cell_sizes = np.concatenate(cells), list(map(len, cells))
        labels, rows = labels[order], rows.take(order, axis=0)
    index.scratch.write(f"{name}-trial", trial)
    if metric.sparse:
        index.scratch.write(name, make_shard(metric, rows, labels))
    else:
        originals = {"rows": rows, "labels": labels.astype(np.int32)}
        index.scratch.write(f"{name}-rows", {**originals, "cell_sizes": np.array(cell_sizes)})
    return {}


def _pack_shard(index: StoredIndex, number: int) -> Arrays:
    scratch, name = index.scratch, index.shard_name(number)
    layout = scratch.read(f"{index.name}/layout", dict.fromkeys(["first_rows", "length"]))
    originals = scratch.read(f"{name}-rows")
    positions = np.arange(len(originals["labels"]))
    cells = np.split(positions, np.cumsum(originals["cell_sizes"])[:-1])
    labels, length = layout["first_rows"][number] + positions, float(layout["length"][0])
    scratch.write(name, make_shard(index.metric, originals["rows"], labels, cells, length))
    return {}


def _cells(
    metric: Metric, rows: np.ndarray, size: int, rng: np.random.Generator
) -> tuple[list[np.ndarray], np.ndarray]:
    geometry = kmeans.geometry(metric)
    cells = kmeans.split(geometry, rows, size, rng, n_iterations=3)
    if len(cells) > 1:
        # Splitting leaves seams between its parts. Mending them saves a fifth of the visits.
        centres = kmeans.centres_of(geometry, rows, kmeans.labels_by_member(cells), len(cells))
        mended = kmeans.members_by_label(_nearest_centres(geometry, rows, centres))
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
    return cells, kmeans.centres_of(geometry, rows, kmeans.labels_by_member(cells), len(cells))


def _nearest_centres(metric: Metric, rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """In int16, unless its rounding would blur the gaps between the centres."""
    length = float(np.sqrt(squared_norms(centres).max()))
    gaps = np.median(squared_norms(centres[1:] - centres[:-1]))  # successive cells are near
    errors = _NARROW_ERROR * length * np.sqrt(squared_norms(rows).max())
    narrow = 1e-20 < errors < 1e-3 * gaps
    return Index.exhaustive(metric, centres, length * narrow).scores(rows, 1)[1][:, 0]


def _tune(index: StoredIndex, k: int, recall: float, seed: int) -> Arrays:
    metric, scratch = index.metric, index.scratch
    trials = [scratch.read(f"{index.shard_name(n)}-trial") for n in range(index.n_shards)]
    layout = {
        "first_rows": np.cumsum([0, *(trial["n_rows"][0] for trial in trials)]),
        "first_cells": np.arange(index.n_shards + 1),
        "n_probes": np.zeros(2, np.int64),
        "length": np.zeros(1),
    }
    if "centres" not in trials[0]:
        scratch.write(f"{index.name}/layout", layout)
        return {}

    first_cells = np.cumsum([0, *(len(trial["centres"]) for trial in trials)])
    centres = np.concatenate([trial["centres"] for trial in trials])
    queries = trials[0]["queries"]
    scores = np.hstack([trial["scores"] for trial in trials])
    cells = np.hstack([t["cells"] + at for t, at in zip(trials, first_cells, strict=False)])
    best = np.argsort(-scores, axis=1, kind="stable")[:, : max(k, _FEWEST_TRIED)]
    scores, cells = np.take_along_axis(scores, best, 1), np.take_along_axis(cells, best, 1)
    misses, length = 1 - recall, float(max(trial["length"][0] for trial in trials))
    blurred = _share_lost_to_int16(queries, scores, length)
    if blurred > (misses / 6 if k > 1 else 0.005):
        length = 0
    elif k > 1:  # a single nearest that is lost gives way to one as near as makes no difference
        misses -= blurred
    scores, cells = scores[:, :k], cells[:, :k]
    # Copies that tie for the last place can stand in for one another, so none of them is needed.
    tied = scores <= scores[:, -1:] + 1e-6 * np.abs(scores[:, -1:])
    needed = ~tied | (tied.sum(axis=1, keepdims=True) == 1)
    layout |= _router(metric, centres, _Trial(queries, cells, needed), misses, length, seed)
    layout |= {"first_cells": first_cells, "length": np.array([length])}
    scratch.write(f"{index.name}/layout", layout)
    return {}


def _router(
    metric: Metric, centres: np.ndarray, trial: _Trial, misses: float, length: float, seed: int
) -> Arrays:
    """The cells' centres as a shard, in cells of their own where that pays, and "n_probes"."""
    router, router_cells, n_top_probes = {}, None, 0
    if len(centres) >= _FEWEST_ROUTED:
        rng = np.random.default_rng(seed)
        groups, top_centres = _cells(metric, centres, _CENTRES_PER_CELL, rng)
        by_group = trial._replace(cells=kmeans.labels_by_member(groups)[trial.cells])
        n_wanted = _probes_needed(metric, top_centres, by_group, misses / 5)
        if n_wanted < len(groups) / 2:
            router["top_centres"], router_cells = top_centres, groups
            n_top_probes, misses = n_wanted, misses * 0.9
    n_probes = _probes_needed(metric, centres, trial, misses)
    # A visit costs more per row than a scan does, and large cells are visited most.
    if n_probes > 0.45 * len(centres):
        n_probes = 0
    router["n_probes"] = np.array([n_probes, n_top_probes])
    return router | make_shard(metric, centres, np.arange(len(centres)), router_cells, length)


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

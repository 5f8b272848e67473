"""Builds a search index on Dask: cells in every shard, then what `tuning` finds to be fastest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dsubmod.core import products
from dsubmod.kernels import graph
from dsubmod.kernels.cells import form_cells
from dsubmod.kernels.metric import squared_norms
from dsubmod.kernels.search import Index, make_shard
from dsubmod.kernels.stored_index import StoredIndex
from dsubmod.kernels.tuning import FEWEST_ROUTED, Fetch, Goal, tune
from dsubmod.runtime import Arrays, Runner
from dsubmod.shuffle.items import labels_by_member

CELL_ROWS = 72
_CELL_ROWS_FOR_ONE = 40  # the single nearest is in the first few cells, however small
SHARD_ROWS = 32768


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
    routed &= n_rows >= max(FEWEST_ROUTED, 16 * goal.k)
    job = (index, shards, goal, routed, seed)

    def on_workers(name: str, work: Callable[..., Arrays], tasks: Sequence[tuple]) -> list[Arrays]:
        return runner.map(phase, work, tasks, name=f"{index.name}/{name}")

    if len(shards) == 1:  # its steps have a task each, so they may as well be one
        outcome = on_workers("whole", _build, [(_in_this_task, *job)])[0]
    else:
        outcome = _build(on_workers, *job)
    turn = outcome["turn"][0]
    return index if turn < 0 else replace(index, layout=f"graph-{turn}")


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
    to_beat = step("tune", tune, [(index, goal, seed)])[0]
    turn = None
    if to_beat:
        aim = graph.Aim(goal.graph_recall, goal.k, goal.n_queries, to_beat["cost"][0])
        turn = graph.build_graph(step, index, aim)
    if turn is None and not index.metric.sparse:
        step("pack", _pack_shard, [task[:2] for task in tasks])
    return {"turn": np.array([-1 if turn is None else turn])}


def _build_shard(
    index: StoredIndex, number: int, fetch: Fetch, goal: Goal, routed: bool, seed: int
) -> Arrays:
    metric = index.metric
    labels, rows = fetch()
    rows = metric.prepare(rows)
    trial = {"cell_sizes": np.array([len(labels)])}
    if routed:
        rng = np.random.default_rng([seed, number])
        size = CELL_ROWS if goal.k > 1 else _CELL_ROWS_FOR_ONE
        cells, centres = form_cells(metric, rows, size, rng)
        homes = labels_by_member(cells)
        items, queries = goal.sample()
        queries = metric.prepare(queries)
        by_cell = Index.of_shard(metric, make_shard(metric, rows, homes))
        _, found, scores = by_cell.scores(queries, goal.n_tried)
        longest = max(squared_norms(rows).max(), squared_norms(centres).max())
        trial |= {"centres": centres, "cells": found, "scores": scores}
        trial |= {"length": np.sqrt([longest]), "cell_sizes": np.array(list(map(len, cells)))}
        centre = queries.mean(axis=0, dtype=np.float64).astype(np.float32)
        trial["step"] = np.array([max(products.byte_step(own, centre) for own in (rows, centres))])
        if number == 0:
            trial |= {"items": items, "queries": queries, "centre": centre}
        order = np.lexsort((products.distances_to(rows, centres, homes), homes))
        labels, rows = labels[order], rows.take(order, axis=0)
    index.write("trial", number, trial)
    if metric.sparse:
        index.write("shard", number, make_shard(metric, rows, labels))
    else:
        originals = {"rows": rows, "labels": labels.astype(np.int32)}
        index.write("rows", number, {**originals, "cell_sizes": trial["cell_sizes"]})
    return {}


def _pack_shard(index: StoredIndex, number: int) -> Arrays:
    shard = index.packed(number, index.read("rows", number), index.read("cells"))
    index.write("shard", number, shard)
    return {}

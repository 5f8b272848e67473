"""Searches for pairs of nodes, in tasks.

A node lists only a few matches. One with more is *crowded*: its pairs with crowded nodes, which
can be billions, are never listed. `sweep_crowded` compares it with the kept ones instead.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsubmod.curate.matching import Matches, Probing, match
from dsubmod.curate.nodes import Centres, Mover, Side, read
from dsubmod.curate.sweep import Edges, Sweep
from dsubmod.kernels.kmeans import SAMPLE_PER_CENTRE
from dsubmod.shuffle.parts import Group, Part, PartStore
from dsubmod.shuffle.regroup import cut_oversized, group_rows

LIST_LENGTH = 32
_FEWEST_TASKS = 8
_SHORTEST_RUN = 2048  # rows: packing a shorter one costs much beside scanning it
_LONGEST_WAVE = 32  # runs
_STEP = 128  # crowded nodes whose pairs are all listed at once


class Nodes(NamedTuple):
    side: Side
    numbers: np.ndarray

    @property
    def labels(self) -> np.ndarray:
        return self.side.labels[self.numbers - self.side.first]


class Found(NamedTuple):
    edges: Edges
    crowded: np.ndarray


class Task(NamedTuple):
    queries: Group
    columns: Sequence[Group]
    probing: Probing | None = None


def find_matches(
    store: PartStore, task: Task, threshold: float, k: int
) -> tuple[np.ndarray, Matches]:
    """The task's queries that have matches, and up to k for each."""
    queries = read(store, task.queries)
    matches = Matches.none(len(queries.items), k)
    for group in task.columns:
        columns = queries if group == task.queries else read(store, group)
        match(queries, columns, threshold, matches, task.probing)
    some = matches.nodes[:, 0] >= 0
    return queries.items[some], Matches(matches.nodes[some], matches.cosines[some])


def _find_edges(store: PartStore, task: Task, threshold: float, k: int) -> Found:
    queries, matches = find_matches(store, task, threshold, k)
    full = (matches.nodes[:, -1] >= 0) & (k > 1)
    matches.nodes[full] = -1
    return Found(Edges.join(Edges.of(queries, matches)), queries[full])


def search(mover: Mover, tasks: Sequence[Task], threshold: float, k: int) -> Found:
    """With k = 1 each query's best match. Else all its matches, or that it is crowded."""
    calls = [(mover.store, task, threshold, k) for task in tasks]
    found = mover.runner.map("search", _find_edges, calls)
    crowded = np.unique(np.concatenate([np.empty(0, np.int64), *(f.crowded for f in found)]))
    return Found(Edges.join(*(f.edges for f in found)), crowded)


def nearby_tasks(
    mover: Mover, queries: Nodes, columns: Nodes, n_groups_each: int, probing: Probing
) -> list[Task]:
    """Tasks that compare the rows that share one of their nearest centres."""
    size, rng = group_rows({0: columns.side.ground}), np.random.default_rng(probing.seed)
    larger = max(queries, columns, key=lambda nodes: len(nodes.numbers))
    count = math.ceil(n_groups_each * len(larger.numbers) / size)
    n_samples = min(len(larger.numbers), SAMPLE_PER_CENTRE * count)
    centres = Centres("centres", min(count, n_samples), n_groups_each)
    mover.fit(larger.side, rng.choice(larger.numbers, n_samples, False), centres, probing.seed)
    asked = mover.by_centre("columns", *columns, centres)
    asking = asked if queries is columns else mover.by_centre("queries", *queries, centres)
    tasks = []
    for own, others in zip(asking, asked, strict=True):
        runs = cut_oversized(others, size)
        tasks += [Task(run, runs, probing) for run in cut_oversized(own, size) if runs]
    return tasks


def exhaustive_tasks(mover: Mover, name: str, queries: Nodes, columns: Nodes) -> list[Task]:
    """Tasks that compare every query with every column of its label; among one set, one way."""
    if not len(queries.numbers) or not len(columns.numbers):
        return []
    asked = _runs_by_label(mover, f"{name}/columns", columns)
    asking = asked if queries is columns else _runs_by_label(mover, f"{name}/queries", queries)
    lowest, highest = np.array([span for _, span in asked]).T
    n_shares, tasks = math.ceil(_FEWEST_TASKS / len(asking)), []
    for number, (group, (low, high)) in enumerate(asking):
        shared = np.flatnonzero((lowest <= high) & (low <= highest))
        shared = shared[shared <= number] if queries is columns else shared
        shares = np.array_split(shared, n_shares)
        tasks += [Task(group, [asked[at][0] for at in share]) for share in shares if len(share)]
    return tasks[::-1]  # the longest first


def _runs_by_label(mover: Mover, name: str, nodes: Nodes) -> list[tuple[Group, np.ndarray]]:
    """The nodes in groups, each with its lowest and highest label."""
    order, longest = np.argsort(nodes.labels, kind="stable"), group_rows({0: nodes.side.ground})
    size = int(np.clip(len(order) // _FEWEST_TASKS, _SHORTEST_RUN, longest))
    groups = mover.in_runs(name, nodes.side, nodes.numbers[order], size)
    labels = np.split(nodes.labels[order], range(size, len(order), size))
    return [(group, own[[0, -1]]) for group, own in zip(groups, labels, strict=True)]


def sweep_crowded(mover: Mover, crowded: Nodes, threshold: float, sweep: Sweep) -> Edges:
    """Take `sweep` past the crowded nodes, comparing each with the kept ones before it.

    They come in waves. Tasks compare a wave with those kept in earlier waves, which drops most of
    it. The rest depend on one another, and are decided here, in order.
    """
    store, runs = mover.store, mover.in_runs("crowded", *crowded, _SHORTEST_RUN)
    stored: list[Group] = []
    edges, n_done = [], 0
    while n_done < len(runs):
        wave = runs[n_done : n_done + int(np.clip(n_done // 2, 1, _LONGEST_WAVE))]
        n_done += len(wave)
        covered = search(mover, [Task(run, stored) for run in wave if stored], threshold, 1).edges
        edges.append(covered)
        sweep.kept[covered.later] = False
        kept: list[Part] = []
        for run in wave:
            rest = store.read(run, lambda part: sweep.kept[part.items]).sorted()
            with mover.runner.phase("search"):
                edges += _sweep_run(rest, kept, threshold, sweep)
        if kept and len((joined := Part.join(kept)).items):
            stored.append((store.write(f"kept/{n_done}", joined),))
    return Edges.join(*edges)


def _sweep_run(rest: Part, kept: list[Part], threshold: float, sweep: Sweep) -> list[Edges]:
    """Decide `rest`, which follows `kept`, and add to that those that stay."""
    edges, newly_kept = [], Part.join(kept) if kept else None
    while len(rest.items):
        if newly_kept is not None:
            edges.append(_edges_between(rest, newly_kept, threshold, 1))
            sweep.kept[edges[-1].later] = False
            rest = rest.at(np.flatnonzero(sweep.kept[rest.items]))
            if not len(rest.items):
                break
        step, rest = rest.at(slice(_STEP)), rest.at(slice(_STEP, None))
        among = _edges_between(step, step, threshold, _STEP)
        edges.append(sweep.advance(step.items[-1] + 1, among))
        newly_kept = step.at(np.flatnonzero(sweep.kept[step.items]))
        kept.append(newly_kept)
    return edges


def _edges_between(queries: Part, columns: Part, threshold: float, k: int) -> Edges:
    matches = Matches.none(len(queries.items), k)
    match(queries, columns, threshold, matches)
    return Edges.of(queries.items, matches)

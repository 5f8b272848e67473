"""The link phase: tie represented items to their nearest candidates, across all cluster borders.

An item also gets one edge to its nearest held item. That is its true cover so far, so a sparse
kernel never overrates what is held, and an edge that is no better can be left out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dsubmod.kernels.footprint import MOST_TASK_EDGES
from dsubmod.kernels.index import SHARD_ROWS, build_index
from dsubmod.kernels.search import Neighbors
from dsubmod.kernels.stored_index import StoredIndex
from dsubmod.kernels.tuning import Goal
from dsubmod.optimize.scope import Coverage, Scope, Terms
from dsubmod.optimize.similarity import Vectors
from dsubmod.runtime import Arrays
from dsubmod.scale.context import Context, Side, slot_of
from dsubmod.scale.linked.edges import LinkFile, StoredLink
from dsubmod.scale.pool import Pool
from dsubmod.scale.workspace import Workspace
from dsubmod.shuffle.items import SAMPLE_STREAM, batches, contains, uniform
from dsubmod.shuffle.parts import Group, Part, PartStore, group_size
from dsubmod.shuffle.regroup import cut
from dsubmod.shuffle.survey import Spare, read_sample
from dsubmod.sources.columns import spans
from dsubmod.stores import GroundSet, Rows

_OPTIMISM = 0.6  # the share of the way from an item's cover to its weakest neighbour; see `_hopes`
# To tune an index, at least: with so many true neighbours a recall is known to about a hundredth.
_TRIAL_QUERIES, _TRIAL_NEIGHBORS = 160, 600
_SEARCHES_PER_TRIAL, _MOST_TRIAL_QUERIES = 1000, 400  # a large job gains from a narrower margin
_GLIMPSED_EDGES = 512  # of a file, to tell which regions should read it
_MOST_GROUPS_PER_TASK = 16  # a task takes more groups the fewer of their items it links


class Sampling(NamedTuple):
    """Item i is linked with probability rate * weight / mean weight, or 1 if it is `certain`."""

    rate: float
    stream: int
    certain: np.ndarray = np.empty(0, np.int64)


class Lookup(NamedTuple):
    """An index of some items, and how many of them to link each item to."""

    stored: StoredIndex
    k: int
    first_groups: np.ndarray  # of each shard; a group's items lie in one

    def search(self, queries: Rows) -> Neighbors:
        return self.stored.open().search(queries, self.k)

    def shards_of(self, groups: range) -> range:
        first, stop = np.searchsorted(self.first_groups, [groups.start, groups.stop - 1], "right")
        return range(max(first - 1, 0), stop)


class _LinkTask(NamedTuple):
    name: str  # of the file for its edges
    number: int  # of the linked coverage
    mean_weight: float
    group: Group
    lookups: Sequence[Lookup]  # the candidates, then any anchors
    shards: range  # of the first lookup: those that may hold the group's own items
    held: Lookup | None


def _term(context: Context, number: int) -> tuple[Coverage, Vectors, Side]:
    coverage = context.linked[number]
    space, side = coverage.similarity, context.side(coverage.similarity)
    assert isinstance(space, Vectors)
    assert side is not None
    return coverage, space, side


class Linker:
    """Links the items of one of a job's linked coverages, whose `weights` still hold their data."""

    def __init__(self, workspace: Workspace, number: int, weights: GroundSet | None) -> None:
        self.workspace, self.number = workspace, number
        _, self.space, self.side = _term(workspace.context, number)
        self._weighted, self._mean_weight = weights is not None, 1.0
        if weights is not None:
            total = sum(float(weights.read(*span).sum(dtype=float)) for span in spans(len(weights)))
            self._mean_weight = total / len(weights) or 1.0

    def index(
        self,
        phase: str,
        pool: Pool,
        name: str,
        items: np.ndarray,
        *,
        k: int,
        recall: float,
        n_searches: int,
        graph_recall: float | None = None,
    ) -> Lookup:
        """Index some of the pool's items, to be found by their rows in the input."""
        workspace, space, side = self.workspace, self.space, self.side
        context, slot = workspace.context, slot_of(space.others)
        runs = pool.by_neighbourhood(items, SHARD_ROWS)
        shards = [
            partial(pool.batch(items[run]).rows_in, context.ground.store, slot_of(space.ground))
            for run in runs
        ]
        affordable = min(n_searches // _SEARCHES_PER_TRIAL, _MOST_TRIAL_QUERIES)
        n_queries = max(_TRIAL_QUERIES, _TRIAL_NEIGHBORS // k, affordable)
        sample = side.sample_of(n_queries)
        queries = partial(
            _trial_queries, side.store.only(slot), sample, slot, n_queries, context.seed
        )
        k = min(k, len(items))
        on_graph = recall if graph_recall is None or k == 1 else graph_recall
        goal = Goal(n_searches, k, recall, on_graph, sample=queries, rough=k > 1)
        own = not space.separate and 2 * len(items) > side.n_items
        index = StoredIndex(workspace.scratch, name, space.metric, len(shards), own)
        index = build_index(workspace.runner, phase, index, shards, len(items), goal, context.seed)
        firsts = [
            pool.groups[pool.places(items[run])].min(initial=len(pool.extents)) for run in runs
        ]
        return Lookup(index, goal.k, np.array(firsts))

    def link(
        self,
        phase: str,
        name: str,
        lookups: Sequence[Lookup],
        held: Lookup | None,
        sampling: Sampling,
        by_group: bool = False,
    ) -> StoredLink:
        """Link items to the lookups and to what is held. With `by_group`, files follow groups."""
        workspace, side = self.workspace, self.side
        spare = None  # rows that hold the sample, and save a pass over all
        if not self._weighted and not by_group:
            spare = side.spare(sampling.stream, sampling.rate)  # less the undrawn `certain` items
            if sampling.stream == SAMPLE_STREAM and sampling.rate <= side.sample_rate < 1:
                sampling = Sampling(rate=sampling.rate, stream=sampling.stream)
                spare = Spare(side.sample_rate, side.sample)
        share = min(1, sampling.rate / (spare.rate if spare else 1))  # of the rows that are read
        # Rows to read, so that a task links about half a group's worth, or a whole unsampled one.
        limit = workspace.group_rows / min(1, 2 * share)
        limit = min(limit, _MOST_GROUPS_PER_TASK * workspace.group_rows)
        if spare:
            groups = cut(spare.rows, max(1, round(group_size(spare.rows) / limit)))
        else:
            groups = [routed.group for routed in workspace.groups[id(side)]]
        tasks: list[_LinkTask] = []
        for run in batches(list(map(group_size, groups)), limit):
            whole = tuple(extent for at in run for extent in groups[at])
            n_edges = group_size(whole) * share * lookups[0].k
            for group in cut(whole, max(1, math.ceil(n_edges / MOST_TASK_EDGES))):
                task = _LinkTask(
                    name=f"{name}/{len(tasks)}",
                    number=self.number,
                    mean_weight=self._mean_weight,
                    group=group,
                    lookups=lookups,
                    shards=lookups[0].shards_of(range(0) if spare else run),
                    held=held,
                )
                tasks.append(task)
        shared = workspace.runner.share(sampling) if len(sampling.certain) else sampling
        calls = [(workspace.shared, shared, task) for task in tasks]
        results = workspace.runner.map(phase, _link_group, calls, name=name)
        stands_for = sum(float(result["stands_for"][0]) for result in results)
        exact_weights = sampling.rate >= 1 or self._weighted or not stands_for
        return StoredLink(
            files=[
                LinkFile(task.name, int(result["n_edges"][0]))
                for task, result in zip(tasks, results, strict=True)
            ],
            scale=1.0 if exact_weights else side.n_items / stands_for,
            sampled=sampling.rate < 1,
            glimpses=[result["glimpse"] for result in results] if by_group else (),
        )


def _trial_queries(
    store: PartStore, sample: Group, slot: int, count: int, seed: int
) -> tuple[np.ndarray, Rows]:
    part = read_sample(store, sample, count, seed)
    return part.items, part.rows[slot]


def _link_group(context: Context, sampling: Sampling, task: _LinkTask) -> Arrays:
    coverage, space, side = _term(context, task.number)
    lookups, held = task.lookups, task.held

    def chances(part: Part) -> np.ndarray:
        chance = np.full(len(part.items), sampling.rate)
        if coverage.weights is not None:
            chance *= part.rows[slot_of(coverage.weights)][:, 0] / task.mean_weight
        chance[contains(sampling.certain, part.items)] = 1
        return np.minimum(chance, 1)

    def drawn(part: Part) -> np.ndarray:
        return uniform(part.items, context.seed, sampling.stream) < chances(part)

    store = side.store.only(*map(slot_of, coverage.represented_inputs()))
    part = store.read(task.group, drawn if sampling.rate < 1 else None)
    weights = (1 / chances(part)).astype(np.float32) if sampling.rate < 1 else None
    represented = Scope(part.items, part.rows, weights)
    terms, queries = coverage.terms(represented), space.prepared(represented, True)

    floor, columns = terms.floor, []
    if held is not None:
        columns.append(held.search(queries).in_query_order())
        floor = np.maximum(floor, columns[0][1][:, 0])
    for lookup in lookups[1:]:
        columns.append(lookup.search(queries).in_query_order())
    # Like items come out together, which keeps the merge's memory accesses close.
    stored, k, _ = lookups[0]
    order, labels, similarities = stored.search(part.items, task.shards, queries, k, floor)
    columns = [(labels, similarities), *((a[order], b[order]) for a, b in columns)]
    labels, similarities = (np.hstack(arrays) for arrays in zip(*columns, strict=True))
    terms, floor = terms.at(order), floor[order]
    useful = similarities > floor[:, None]
    if held is not None:
        fixed = slice(lookups[0].k, None)  # the edges to held and anchor items always stay
        useful[:, fixed] = labels[:, fixed] >= 0
    at = np.flatnonzero(useful)
    arrays = {
        "counts": np.count_nonzero(useful, axis=1),
        "items": labels.ravel()[at],
        "similarities": similarities.ravel()[at],
        **{key: value for key, value in terms._asdict().items() if value is not None},
    }
    if held is not None and len(lookups) == 1:
        arrays["hopes"] = _hopes(terms, floor, columns[0][1].min(axis=1))
    side.store.scratch.write(task.name, arrays)
    return {
        "stands_for": np.array([len(order) if weights is None else weights.sum(dtype=float)]),
        "n_edges": np.array([len(at)]),
        "glimpse": arrays["items"][:: len(at) // _GLIMPSED_EDGES + 1].copy(),
    }


def _hopes(terms: Terms, cover: np.ndarray, weakest: np.ndarray) -> np.ndarray:
    """What an item may expect if none of its neighbours is picked: nearly the weakest of them.

    Only nearly, or a tight blob of candidates would pass for covered without a single pick.
    """
    reachable = weakest if terms.cap is None else np.minimum(weakest, terms.cap)
    raised = cover + np.float32(_OPTIMISM) * (reachable - cover)
    return np.where(reachable > cover, raised, terms.floor)

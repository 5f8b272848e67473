"""A worker's part of nominating: split a group into clusters, and run greedy on each."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dsubmod import core
from dsubmod.kernels import kmeans
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.quotas import Quotas
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.similarity import Vectors
from dsubmod.optimize.solve import FINITE, run_greedy
from dsubmod.runtime import Arrays, heartbeat
from dsubmod.scale.context import (
    THIN_ROWS,
    Context,
    Samples,
    TaskScope,
    lead_vectors,
    slot_of,
)
from dsubmod.scale.options import EXCLUDED, FREE, HELD, STATE, costs_in, described, groups_in
from dsubmod.scale.pool import Batch
from dsubmod.shuffle.items import contains, labels_by_member, members_by_label
from dsubmod.shuffle.parts import Group, Part

_SAMPLE_ROWS = 1024  # stand for all represented items; a cluster need only rank its own roughly
# When all of a cluster's items are wanted, one in so many is ranked: the coarse levels' candidates.
_RANKED_ONE_IN = 6
_FEWEST_WITH_RIVALS = 4  # nominees; half of fewer is no run to speak of
_SHARED_ONE_IN = 16  # of the first run's picks, the rivals' run holds the first: the slow steps


@dataclass(frozen=True, kw_only=True)
class Orders:
    """What every cluster is asked for."""

    n_picks: int  # of the whole job
    share: float  # of a cluster's items, to nominate
    most: int  # nominees per cluster
    fewest: int
    quota_rates: np.ndarray | None  # nominees per item, at least and at most, for each label
    threshold: float = math.inf  # if finite, nominate instead while scores are above this
    rivals: bool = False  # find half of the nominees in a second run
    unlisted: bool = False  # too many for the driver, so their items and scores stay in scratch
    cluster_rows: int
    sample_rows: int = 0  # the most of its own items that a cluster represents
    by_kmeans: bool
    labels_slot: int  # of the user's clusters, or -1
    options_slot: int  # of `options_input`, or -1
    costed: bool
    submodular: bool
    common: Batch | None  # items that take part in every cluster


class GroupTask(NamedTuple):
    name: str  # of the file for its nominees' rows
    stream: int  # of its random draws
    group: Group
    represented: list[Group]  # for each separate side, its rows on the same route
    earlier: str | None = None  # the name of a task whose clusters to reuse
    redone: np.ndarray | None = None  # and which of them to run again


class Nominator:
    """One task. Samples stand for the represented items, unless a subclass knows `nearby` ones."""

    @classmethod
    def run(cls, context: Context, orders: Orders, task: GroupTask) -> Arrays:
        """Write the nominees' rows, and return their items and scores, cluster by cluster."""
        return cls(context, orders, task)._nominate()

    def __init__(self, context: Context, orders: Orders, task: GroupTask) -> None:
        self.context, self.orders, self.task = context, orders, task
        self.part = context.ground.store.read(task.group).sorted()
        self.rng = np.random.default_rng([context.seed, task.stream])
        # What k-means clusters, if it is used: also to split a user's cluster that is too large.
        uses_kmeans = orders.by_kmeans or orders.labels_slot >= 0
        self.space = lead_vectors(context.model) if uses_kmeans else None
        scratch = context.ground.store.scratch
        if task.earlier is None:
            self.clusters = self._form_clusters()
            scratch.write(f"{task.name}-clusters", {"labels": labels_by_member(self.clusters)})
        else:
            self.clusters = members_by_label(scratch.read(f"{task.earlier}-clusters")["labels"])

    def nearby(self, at: int, own: Part, whole: Part, n_chosen: int) -> dict[int, Scope | None]:
        """`TaskScope`'s `nearby` for cluster `at`. `whole` is `own` with the common items."""
        return {}

    def _nominate(self) -> Arrays:
        orders, part, store = self.orders, self.part, self.context.ground.store
        common = None if orders.common is None else orders.common.read(store)
        samples = Samples(self.context, _SAMPLE_ROWS, whole_up_to=THIN_ROWS)
        picks, scores = [np.empty(0, np.int64)], [np.empty(0)]
        cut_at = np.full(len(self.clusters), -np.inf)
        for at in range(len(self.clusters)) if self.task.redone is None else self.task.redone:
            heartbeat()
            own = part.at(self.clusters[at])
            whole = own if common is None else Part.join([own, common]).sorted()
            problem, count = _local_problem(orders, whole, own.items, self.rng)
            if not count:
                continue
            nearby = self.nearby(at, own, whole, count + len(problem.initial))
            objective = self.context.model.objective(TaskScope(samples, *whole, nearby=nearby))
            chosen, own_scores, cut_at[at] = _choose(objective, problem, orders, count)
            picks.append(whole.items[chosen])
            scores.append(own_scores)
        items = np.concatenate(picks)
        nominees = part.at(np.searchsorted(part.items, items))
        store.write(self.task.name, nominees)
        listed = {**described(nominees, orders.options_slot), "scores": np.concatenate(scores)}
        if orders.unlisted:
            store.scratch.write(f"{self.task.name}-list", listed)
            listed = {key: values[:0].copy() for key, values in listed.items()}
        return {**listed, "starts": np.cumsum(list(map(len, picks))), "cut_at": cut_at}

    def _form_clusters(self) -> list[np.ndarray]:
        if self.orders.labels_slot < 0:
            return self._split(self.part)
        labels = np.unique(self.part.rows[self.orders.labels_slot][:, 0], return_inverse=True)[1]
        given = members_by_label(labels)
        return [members[own] for members in given for own in self._split(self.part.at(members))]

    def _split(self, part: Part) -> list[np.ndarray]:
        space, size, n_items = self.space, self.orders.cluster_rows, len(part.items)
        if space is not None:
            return kmeans.split(kmeans.geometry(space.metric), points(space, part), size, self.rng)
        n_clusters = max(1, round(n_items / size))
        return list(map(np.sort, np.array_split(self.rng.permutation(n_items), n_clusters)))


def points(space: Vectors, part: Part, represented: bool = False) -> np.ndarray:
    rows = part.rows[slot_of(space.others if represented else space.ground)]
    return kmeans.points(space.metric, space.metric.prepare(rows))


def _choose(
    objective: core.Objective, problem: Problem, orders: Orders, count: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The nominees, their scores, and the score at which the cluster was cut off, if it was."""

    def run(own: Problem, most: int, least: float = FINITE) -> tuple[np.ndarray, np.ndarray]:
        picks, gains, _, _ = run_greedy(objective, own, max_picks=most, min_score=least)
        return picks, gains if problem.costs is None else gains / problem.costs[picks]

    if orders.threshold < math.inf:
        free = replace(problem, budget=math.inf, quotas=None)
        return *run(free, orders.most, max(orders.threshold, FINITE)), -math.inf

    plain = problem.quotas is None
    everyone = plain and count >= problem.n_allowed
    twice = plain and orders.rivals and not everyone and count >= _FEWEST_WITH_RIVALS
    one_in = _RANKED_ONE_IN if everyone else 2 if twice else 1
    n_first = max(math.ceil(count / one_in), orders.fewest)
    picks, scores = run(problem, n_first)
    cut_off = len(picks) == n_first and count < min(problem.n_allowed, orders.most)
    cut_at = float(scores[-1]) if cut_off else -math.inf
    if twice:
        # One long run would go on to outliers. A second one finds rivals to the first's picks,
        # and those are what the merge needs.
        held = np.concatenate([problem.initial, picks[: 1 + len(picks) // _SHARED_ONE_IN]])
        barred = np.concatenate([problem.excluded, picks])
        rivals = run(replace(problem, initial=held, excluded=barred), count - len(picks))
        picks, scores = np.append(picks, rivals[0]), np.append(scores, rivals[1])

    spare = problem.allowed()
    if problem.costs is not None:  # knapsack's guarantee needs the best single item
        objective.start_from(problem.initial)
        free_items = np.flatnonzero(spare)
        single = free_items[objective.gains(free_items).argmax()]
        if single not in picks:
            picks, scores, count = np.append(picks, single), np.append(scores, -math.inf), count + 1
    spare[picks] = False
    filler = np.flatnonzero(spare)[: max(count - len(picks), 0)]
    return np.append(picks, filler), np.append(scores, np.full(len(filler), -math.inf)), cut_at


def _local_problem(
    orders: Orders, part: Part, own: np.ndarray, rng: np.random.Generator
) -> tuple[Problem, int]:
    """A cluster's problem, and how many of its items to nominate."""
    n = len(part.items)
    options = part.rows.get(orders.options_slot)
    state = np.full(n, FREE) if options is None else options[:, STATE].astype(np.int64)
    if len(own) < n:
        state[~contains(own, part.items) & (state == FREE)] = EXCLUDED
    n_free = int((state == FREE).sum())
    count = max(min(math.ceil(orders.share * n_free), orders.most), min(orders.fewest, n_free))
    costs = costs_in(options) if orders.costed and options is not None else None
    quotas = None
    if orders.quota_rates is not None and options is not None:
        labels, groups = np.unique(groups_in(options), return_inverse=True)
        sizes = np.bincount(groups[state == FREE], minlength=len(labels))
        low, high = np.minimum(orders.quota_rates[:, labels] * sizes, sizes)
        # Rounding up would nominate everything when there are many labels.
        minimums = np.minimum(np.floor(low + rng.random(len(low))), sizes).astype(np.int64)
        maximums = np.ceil(high).astype(np.int64)
        count = min(max(count, int(minimums.sum())), int(maximums.sum()))
        # The nominees are limited by number, so the spare ones must be few enough as well.
        maximums = np.minimum(maximums, minimums + count - minimums.sum())
        quotas = Quotas(
            labels=labels.tolist(),
            groups=groups.astype(np.int32),
            minimums=minimums,
            maximums=maximums,
        )
        count = int(minimums.sum()) + count * (count > minimums.sum())
    problem = Problem(
        n_items=n,
        budget=count if costs is None else math.inf,
        initial=np.flatnonzero(state == HELD),
        excluded=np.flatnonzero(state == EXCLUDED),
        costs=costs,
        quotas=quotas,
        submodular=orders.submodular,
    )
    return problem, count

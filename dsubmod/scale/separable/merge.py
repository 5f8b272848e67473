"""Merges the clusters' own greedy runs by gain, on the driver.

A cluster is asked again when its picks run out, or when a limit bars the next of them.
"""

from __future__ import annotations

import heapq
import math
import sys
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dsubmod import core
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.solve import (
    FINITE,
    SINGULAR,
    Outcome,
    against_best_single,
    check_target,
    run_greedy,
    stopping_point,
)
from dsubmod.runtime import Arrays, heartbeat
from dsubmod.scale.context import Context, Samples, TaskScope
from dsubmod.scale.job import Job
from dsubmod.scale.workspace import Workspace
from dsubmod.shuffle.items import members_by_label
from dsubmod.shuffle.parts import Group

# Selects from a cluster too large for a task: (its items, their problem, the picks, a file prefix).
Approximate = Callable[[np.ndarray, Problem, int, str], Outcome]

# The most for one cluster's exact greedy: a float32 kernel of about 32,000 items.
LARGEST_CLUSTER_BYTES = 4.3e9
# A cluster is first asked for twice its share of the picks and a few more, so most are asked once.
_SHARES_ASKED, _SPARE_PICKS = 2, 4


def cluster_bytes(job: Job, size: int, n_picks: int) -> float:
    """The memory for exact greedy on one cluster."""
    return job.model.unclustered().cost(size, size, min(size, n_picks)).n_bytes


def fits_one_task(job: Job, size: int, n_picks: int) -> bool:
    """Whether a cluster is solved exactly. It must be if its items cannot be renumbered."""
    room = min(LARGEST_CLUSTER_BYTES, job.task_memory - job.group_bytes)
    return job.needs.by_index or cluster_bytes(job, size, n_picks) <= room


@dataclass
class Cluster:
    """The driver's view of one cluster: the picks that it would make next."""

    members: np.ndarray
    route: int
    exact: bool
    n_asked: int
    waiting: deque[tuple[int, float, float]] = field(default_factory=deque)  # item, gain, tie
    has_more: bool = True
    bound: float = math.inf  # on the score of its next pick, when none is waiting
    missing: float = math.inf  # the part of the target that `waiting` was ranked for

    @property
    def alive(self) -> bool:
        return bool(self.waiting) or self.has_more

    def offer(self, costs: np.ndarray | None) -> tuple[float, float, int]:
        """(-score, -tie breaker, item), so that the least offer is the best."""
        if not self.waiting:
            return -self.bound, -math.inf, -1
        item, gain, tie = self.waiting[0]
        return -(gain if costs is None else min(gain, self.missing) / costs[item]), -tie, item

    def is_ready(self, limits: core.Limits, missing: float) -> bool:
        """Whether its first waiting pick is still the one that it would make."""
        if not self.waiting or not limits.admits(self.waiting[0][0]):
            return False
        unlimited = self.missing == math.inf and self.waiting[0][1] <= missing
        return unlimited or self.missing == missing


class Answer(NamedTuple):
    """What a cluster reports; items are positions in it."""

    picks: np.ndarray
    gains: np.ndarray
    ties: np.ndarray  # the objective's tie breakers
    held_value: float
    best_single: float = -1  # with costs: the item with the highest gain, and that gain
    single_gain: float = 0


class Request(NamedTuple):
    first_item: int  # names the cluster
    problem: Problem
    n_picks: int


class ClusterMerger:
    """`members` holds the items of each label."""

    def __init__(
        self,
        workspace: Workspace,
        job: Job,
        members: Sequence[np.ndarray],
        approximate: Approximate,
        name: str,
    ) -> None:
        self.workspace, self.job, self.approximate, self.name = workspace, job, approximate, name
        self.members = [(label, items) for label, items in enumerate(members) if len(items)]
        self._n_rounds = 0
        self._singles: dict[int, float] = {}

    def solve(self, problem: Problem) -> Outcome:
        outcome = self._greedy(problem)
        check_target(problem, outcome)
        if problem.costs is None or problem.target is not None:
            return outcome
        singles = sorted(self._singles)
        gains = np.array([self._singles[item] for item in singles])
        return against_best_single(problem, outcome, np.array(singles), gains, self._greedy)

    def _greedy(self, problem: Problem) -> Outcome:
        """The loop of the core's `Greedy`, with clusters in place of items."""
        workspace, n_picks, costs = self.workspace, problem.expected_picks(), problem.costs
        clusters = [
            Cluster(
                members=items,
                route=workspace.route_of_label(label),
                exact=fits_one_task(self.job, len(items), n_picks),
                n_asked=math.ceil(_SHARES_ASKED * n_picks * len(items) / problem.n_items)
                + _SPARE_PICKS,
            )
            for label, items in self.members
        ]
        limits = problem.limits()
        start = workspace.context.model.empty_value() + self._begin(clusters, problem, limits)
        missing, min_score = stopping_point(problem, start)
        picks: list[int] = []
        gains: list[float] = []
        heap = _offers(clusters, costs)
        while costs is not None or len(picks) < problem.budget:
            limits.closing |= missing <= 0
            if limits.closing and not limits.n_owed:
                break
            if not heap:
                if min_score == -math.inf and limits.admitted().any():
                    raise ValueError(SINGULAR.format(when=f"at pick {len(picks) + 1}"))
                break
            negated, _, item, at = heap[0]
            cluster = clusters[at]
            worth = math.inf if costs is None else max(missing, 0)  # more is not worth paying for
            if not cluster.is_ready(limits, worth):
                stale = [c for c in clusters if c.alive and not c.is_ready(limits, worth)]
                if not any(c.waiting and c.waiting[0][1] > worth for c in stale):
                    worth = math.inf
                self._ask(stale, problem.after(np.array(picks, np.int64)), limits, worth)
                heap = _offers(clusters, costs)
            elif -negated < min_score and not limits.closing:
                limits.closing = True
            else:
                limits.take(item)
                picks.append(item)
                gains.append(cluster.waiting.popleft()[1])
                missing -= gains[-1]
                cluster.bound = -negated if problem.submodular and cluster.exact else math.inf
                heapq.heappop(heap)
                if cluster.alive:
                    heapq.heappush(heap, (*cluster.offer(costs), at))
        exact = (
            all(side.sample_rate >= 1 for _, side in workspace.context.others)
            and all(cluster.exact for cluster in clusters)
            and problem.optimizer not in ("stochastic", "lazier")
        )
        return Outcome(np.array(picks, np.int64), np.array(gains), start + math.fsum(gains), exact)

    def _begin(self, clusters: Sequence[Cluster], problem: Problem, limits: core.Limits) -> float:
        """Ask every cluster, and return the value of what they hold already."""
        answers = self._ask(clusters, problem, limits, math.inf)
        self._singles = {
            int(cluster.members[int(answer.best_single)]): answer.single_gain
            for cluster, answer in answers
            if answer.best_single >= 0
        }
        return math.fsum(answer.held_value for _, answer in answers)

    def _ask(
        self, clusters: Sequence[Cluster], problem: Problem, limits: core.Limits, missing: float
    ) -> list[tuple[Cluster, Answer]]:
        """Replace the clusters' waiting picks."""
        self._n_rounds += 1
        workspace, name = self.workspace, f"{self.name}/round-{self._n_rounds}"
        admitted, held = limits.admitted(), np.zeros(problem.n_items, bool)
        held[problem.initial] = True
        by_route: dict[int, list[tuple[Cluster, Request]]] = {}
        answers: list[tuple[Cluster, Request, Answer]] = []
        for cluster in clusters:
            items, request = cluster.members, _request(cluster, problem, admitted, held, missing)
            cluster.waiting.clear()
            cluster.has_more, cluster.missing = False, missing
            cluster.n_asked *= 2
            if not request.n_picks and not len(request.problem.initial):
                continue
            if cluster.exact:
                by_route.setdefault(cluster.route, []).append((cluster, request))
            else:
                own = f"{name}/from-{items[0]}/"
                picks, gains, value, _ = self.approximate(
                    items, request.problem, request.n_picks, own
                )
                answer = Answer(
                    picks, gains, ties=np.zeros(len(picks)), held_value=value - gains.sum()
                )
                answers.append((cluster, request, answer))

        groups = {routed.route: routed.group for routed in workspace.ground_groups}
        tasks = [
            (workspace.shared, groups[route], workspace.labels_slot, missing, [r for _, r in asked])
            for route, asked in by_route.items()
        ]
        results = workspace.runner.map("nominate", _run_clusters, tasks, name=name)
        for asked, result in zip(by_route.values(), results, strict=True):
            picks_of, gains_of, ties_of = (
                np.split(result[of], result["ends"]) for of in ("picks", "gains", "ties")
            )
            for at, (cluster, request) in enumerate(asked):
                held_value, best_single, single_gain = result["facts"][at]
                answer = Answer(
                    picks=picks_of[at],
                    gains=gains_of[at],
                    ties=ties_of[at],
                    held_value=held_value,
                    best_single=best_single,
                    single_gain=single_gain,
                )
                answers.append((cluster, request, answer))
        for cluster, request, answer in answers:
            items = cluster.members[answer.picks].tolist()
            cluster.waiting.extend(
                zip(items, answer.gains.tolist(), answer.ties.tolist(), strict=True)
            )
            cluster.has_more = len(items) == request.n_picks > 0
        return [(cluster, answer) for cluster, _, answer in answers]


def _offers(
    clusters: Sequence[Cluster], costs: np.ndarray | None
) -> list[tuple[float, float, int, int]]:
    return sorted((*c.offer(costs), at) for at, c in enumerate(clusters) if c.alive)


def _request(
    cluster: Cluster, problem: Problem, admitted: np.ndarray, held: np.ndarray, missing: float
) -> Request:
    items, costs = cluster.members, problem.costs
    count = min(int(admitted[items].sum()), cluster.n_asked if missing == math.inf else 1)
    if costs is None:
        count = int(min(count, problem.budget))
    own = Problem(
        n_items=len(items),
        budget=count if costs is None else math.inf,
        initial=np.flatnonzero(held[items]),
        excluded=np.flatnonzero(~admitted[items]),
        costs=None if costs is None else costs[items],
        seed=problem.seed,
        effort="low" if problem.effort == "low" else "medium",  # high effort searches afterwards
        submodular=problem.submodular,
    )
    return Request(first_item=int(items[0]), problem=own, n_picks=count)


def cluster_objectives(
    context: Context, group: Group, labels_slot: int
) -> Callable[[int], core.Objective]:
    """Read a group, and return what builds the objective of the cluster with a given first item."""
    part = context.ground.store.read(group)
    labels = np.unique(part.rows[labels_slot][:, 0], return_inverse=True)[1]
    members = {int(part.items[own[0]]): own for own in members_by_label(labels)}
    model, samples = context.model.unclustered(), Samples(context, sys.maxsize)

    def build(first_item: int) -> core.Objective:
        heartbeat()
        return model.objective(TaskScope(samples, *part.at(members[first_item]), closed=True))

    return build


def _run_clusters(
    context: Context, group: Group, labels_slot: int, missing: float, requests: Sequence[Request]
) -> Arrays:
    objective_of = cluster_objectives(context, group, labels_slot)

    def answer(first_item: int, problem: Problem, count: int) -> Answer:
        objective = objective_of(first_item)
        objective.start_from(problem.initial)
        held_value, free = objective.value, np.flatnonzero(problem.allowed())
        best_single, single_gain = -1, 0.0
        if problem.costs is not None and len(free):
            singles = objective.gains(free)
            best_single, single_gain = free[singles.argmax()], singles.max()
        picks, gains, _, _ = run_greedy(
            objective, problem, max_picks=count, min_score=FINITE, worth_up_to=missing
        )
        return Answer(
            picks=picks,
            gains=gains,
            ties=objective.tie_breakers(problem.initial, picks),
            held_value=held_value,
            best_single=best_single,
            single_gain=single_gain,
        )

    answers = [answer(*request) for request in requests]
    return {
        "picks": np.concatenate([a.picks for a in answers]),
        "gains": np.concatenate([a.gains for a in answers]),
        "ties": np.concatenate([a.ties for a in answers]),
        "ends": np.cumsum([len(a.picks) for a in answers]),
        "facts": np.array([(a.held_value, a.best_single, a.single_gain) for a in answers], float),
    }

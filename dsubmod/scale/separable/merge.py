"""Merges the clusters' own greedy runs by gain, on the driver.

A cluster is asked again when its picks run out, or when a limit bars the next of them.
"""

from __future__ import annotations

import heapq
import math
import sys
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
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
from dsubmod.scale.options import FREE, HELD, costs_in
from dsubmod.scale.separable.gate import Gate
from dsubmod.scale.separable.subset import Subset
from dsubmod.scale.workspace import Workspace
from dsubmod.shuffle.items import contains, members_by_label
from dsubmod.shuffle.parts import Group, Part

# Selects from a cluster too large for a task: (it, its problem, the picks, a file prefix).
Approximate = Callable[[Subset, Problem, int, str], Outcome]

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


class Pick(NamedTuple):
    item: int
    gain: float
    tie: float
    cost: float | None


@dataclass
class Cluster:
    """The driver's view of one cluster: the picks that it would make next."""

    label: int
    route: int
    exact: bool
    n_asked: int
    waiting: deque[Pick] = field(default_factory=deque)
    has_more: bool = True
    bound: float = math.inf  # on the score of its next pick, when none is waiting
    missing: float = math.inf  # the part of the target that `waiting` was ranked for

    @property
    def alive(self) -> bool:
        return bool(self.waiting) or self.has_more

    def offer(self) -> tuple[float, float, int]:
        """(-score, -tie breaker, item), so that the least offer is the best."""
        if not self.waiting:
            return -self.bound, -math.inf, -1
        item, gain, tie, cost = self.waiting[0]
        return -(gain if cost is None else min(gain, self.missing) / cost), -tie, item

    def is_ready(self, limits: _Limits, missing: float) -> bool:
        """Whether its first waiting pick is still the one that it would make."""
        if not self.waiting or not limits.admits(self.waiting[0].item):
            return False
        unlimited = self.missing == math.inf and self.waiting[0].gain <= missing
        return unlimited or self.missing == missing


class _Limits:
    """The limits on the picks that are waiting, by their items."""

    def __init__(self, problem: Problem, gate: Gate, clusters: Sequence[Cluster]) -> None:
        waiting = (pick.item for cluster in clusters for pick in cluster.waiting)
        items = np.sort(np.fromiter(waiting, np.int64))
        self.core = gate.limits(items, problem.on(items))
        self._places = {item: at for at, item in enumerate(items.tolist(), len(gate.picks))}

    def admits(self, item: int) -> bool:
        return self.core.admits(self._places[item])

    def take(self, item: int) -> None:
        self.core.take(self._places[item])


class Answer(NamedTuple):
    """What a cluster reports."""

    picks: np.ndarray
    gains: np.ndarray
    ties: np.ndarray  # the objective's tie breakers
    n_wanted: float  # the picks that it tried to make
    held_value: float
    best_single: float = -1  # with costs: the item with the highest gain, and that gain
    single_gain: float = 0


class Question(NamedTuple):
    """What all clusters of a round are told."""

    gate: Gate
    rules: Problem  # on no items; without costs its budget is the picks that are left
    missing: float
    first: bool  # the value of what they hold is wanted too


class ClusterMerger:
    """`sizes` are the items of each label, and those `apart` have a group to themselves."""

    def __init__(
        self,
        workspace: Workspace,
        job: Job,
        sizes: np.ndarray,
        apart: np.ndarray,
        approximate: Approximate,
        name: str,
    ) -> None:
        self.workspace, self.job, self.approximate, self.name = workspace, job, approximate, name
        self.groups = {routed.route: routed.group for routed in workspace.ground_groups}
        self._sizes, self._apart = sizes.tolist(), apart
        self._n_rounds = 0
        self._singles: dict[int, float] = {}

    def is_exact(self, label: int, n_picks: int) -> bool:
        return not self._apart[label] or fits_one_task(self.job, self._sizes[label], n_picks)

    def subset(self, label: int) -> Subset:
        return Subset(self.workspace, self.groups[self.workspace.route_of_label(label)])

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
                label=label,
                route=workspace.route_of_label(label),
                exact=self.is_exact(label, n_picks),
                n_asked=math.ceil(_SHARES_ASKED * n_picks * size / problem.n_items) + _SPARE_PICKS,
            )
            for label, size in enumerate(self._sizes)
            if size
        ]
        picks: list[int] = []
        gains: list[float] = []

        def gate_now(closing: bool) -> Gate:
            return Gate.after(problem, np.array(picks, np.int64), closing)

        gate = gate_now(False)
        start = workspace.context.model.empty_value() + self._begin(clusters, problem, gate)
        missing, min_score = stopping_point(problem, start)
        limits, heap = _Limits(problem, gate, clusters), _offers(clusters)
        while costs is not None or len(picks) < problem.budget:
            limits.core.closing |= missing <= 0
            closing = limits.core.closing
            if closing and not limits.core.n_owed:
                break
            if not heap:
                if min_score == -math.inf and _admits_any(problem, gate_now(closing)):
                    raise ValueError(SINGULAR.format(when=f"at pick {len(picks) + 1}"))
                break
            negated, _, item, at = heap[0]
            cluster = clusters[at]
            worth = math.inf if costs is None else max(missing, 0)  # more is not worth paying for
            if not cluster.is_ready(limits, worth):
                stale = [c for c in clusters if c.alive and not c.is_ready(limits, worth)]
                if not any(c.waiting and c.waiting[0].gain > worth for c in stale):
                    worth = math.inf
                gate = gate_now(closing)
                self._ask(stale, problem, gate, worth)
                limits, heap = _Limits(problem, gate, clusters), _offers(clusters)
            elif -negated < min_score and not closing:
                limits.core.closing = True
            else:
                limits.take(item)
                picks.append(item)
                gains.append(cluster.waiting.popleft().gain)
                missing -= gains[-1]
                cluster.bound = -negated if problem.submodular and cluster.exact else math.inf
                heapq.heappop(heap)
                if cluster.alive:
                    heapq.heappush(heap, (*cluster.offer(), at))
        exact = (
            all(side.sample_rate >= 1 for _, side in workspace.context.others)
            and all(cluster.exact for cluster in clusters)
            and problem.optimizer not in ("stochastic", "lazier")
        )
        return Outcome(np.array(picks, np.int64), np.array(gains), start + math.fsum(gains), exact)

    def _begin(self, clusters: Sequence[Cluster], problem: Problem, gate: Gate) -> float:
        """Ask every cluster, and return the value of what they hold already."""
        answers = self._ask(clusters, problem, gate, math.inf, first=True)
        self._singles = {int(a.best_single): a.single_gain for a in answers if a.best_single >= 0}
        return math.fsum(answer.held_value for answer in answers)

    def _ask(
        self,
        clusters: Sequence[Cluster],
        problem: Problem,
        gate: Gate,
        missing: float,
        first: bool = False,
    ) -> list[Answer]:
        """Replace the clusters' waiting picks."""
        self._n_rounds += 1
        workspace, name = self.workspace, f"{self.name}/round-{self._n_rounds}"
        nothing = np.empty(0, np.int64)
        rules = Problem(
            n_items=0,
            budget=problem.budget - len(gate.picks) if problem.costs is None else math.inf,
            initial=nothing,
            excluded=nothing,
            costs=None if problem.costs is None else np.empty(0),
            seed=problem.seed,
            effort="low" if problem.effort == "low" else "medium",  # high searches afterwards
            submodular=problem.submodular,
        )
        question = Question(gate, rules, missing, first)
        by_route: dict[int, list[Cluster]] = {}
        answers: list[tuple[Cluster, Answer]] = []
        for cluster in clusters:
            if cluster.exact:
                by_route.setdefault(cluster.route, []).append(cluster)
            else:
                answers.append((cluster, self._approximated(cluster, question, name)))

        shared, slots = workspace.runner.share(question), slots_of(workspace)
        tasks = [
            (
                workspace.shared,
                self.groups[route],
                slots,
                shared,
                [(c.label, c.n_asked) for c in of],
            )
            for route, of in by_route.items()
        ]
        results = workspace.runner.map("nominate", _run_clusters, tasks, name=name)
        for asked, result in zip(by_route.values(), results, strict=True):
            runs = (np.split(result[of], result["ends"][:-1]) for of in ("picks", "gains", "ties"))
            for cluster, picks, gains, ties, facts in zip(
                asked, *runs, result["facts"], strict=True
            ):
                answers.append((cluster, Answer(picks, gains, ties, *facts.tolist())))

        if problem.costs is not None:  # looked up together, in one pass
            problem.cost_of(np.concatenate([nothing, *(answer.picks for _, answer in answers)]))
        for cluster, (picks, gains, ties, n_wanted, *_) in answers:
            costs = [None] * len(picks) if problem.costs is None else problem.costs[picks].tolist()
            cluster.waiting = deque(map(Pick, picks.tolist(), gains.tolist(), ties.tolist(), costs))
            cluster.has_more, cluster.missing = len(picks) == n_wanted > 0, missing
            cluster.n_asked *= 2
        return [answer for _, answer in answers]

    def _approximated(self, cluster: Cluster, question: Question, name: str) -> Answer:
        subset = self.subset(cluster.label)
        own = subset.problem(question.rules, question.gate)
        own, count = _limited(own, cluster.n_asked, question.missing)
        if not count and not (question.first and len(own.initial)):
            return _NO_ANSWER
        picks, gains, value, _ = self.approximate(subset, own, count, f"{name}/of-{cluster.label}/")
        return Answer(subset.items[picks], gains, np.zeros(len(picks)), count, value - gains.sum())


_NO_ANSWER = Answer(np.empty(0, np.int64), np.empty(0), np.empty(0), n_wanted=0, held_value=0)


def _offers(clusters: Sequence[Cluster]) -> list[tuple[float, float, int, int]]:
    return sorted((*cluster.offer(), at) for at, cluster in enumerate(clusters) if cluster.alive)


def _admits_any(problem: Problem, gate: Gate) -> bool:
    for block in problem.free_blocks():
        items, groups, costs = block.at(~contains(gate.picks, block.items))
        theirs = replace(
            gate.problem,
            n_items=len(items),
            costs=None if problem.costs is None else costs,
            quotas=problem.quotas and replace(problem.quotas, groups=groups),
        )
        if gate.limits(items, theirs).admitted().any():
            return True
    return False


def _limited(problem: Problem, n_asked: int, missing: float) -> tuple[Problem, int]:
    """A cluster's problem for one round, and the picks to make."""
    count = int(min(problem.n_allowed, n_asked if missing == math.inf else 1, problem.budget))
    return problem if problem.costs is not None else replace(problem, budget=count), count


def slots_of(workspace: Workspace) -> tuple[int, int]:
    return workspace.labels_slot, workspace.options_slot


class ClusterGroup:
    """A task's view of a group: its rows, and the positions of each label's."""

    def __init__(self, context: Context, group: Group, slots: tuple[int, int]) -> None:
        self.part: Part = context.ground.store.read(group)
        labels, codes = np.unique(self.part.rows[slots[0]][:, 0], return_inverse=True)
        self.members = dict(zip(map(int, labels), members_by_label(codes), strict=True))
        self.options: np.ndarray = self.part.rows[slots[1]]
        self.model, self._samples = context.model.unclustered(), Samples(context, sys.maxsize)

    def objective(self, label: int) -> core.Objective:
        heartbeat()
        own = self.part.at(self.members[label])
        return self.model.objective(TaskScope(self._samples, *own, closed=True))


def _run_clusters(
    context: Context,
    group: Group,
    slots: tuple[int, int],
    question: Question,
    requests: Sequence[tuple[int, int]],
) -> Arrays:
    clusters, rules = ClusterGroup(context, group, slots), question.rules
    states = question.gate.states(clusters.part.items, clusters.options)

    def answer(label: int, n_asked: int) -> Answer:
        members = clusters.members[label]
        items, state = clusters.part.items[members], states[members]
        own = replace(
            rules,
            n_items=len(items),
            initial=np.flatnonzero(state == HELD),
            excluded=np.flatnonzero(state != FREE),
            costs=None if rules.costs is None else costs_in(clusters.options[members]),
        )
        problem, count = _limited(own, n_asked, question.missing)
        if not count and not (question.first and len(problem.initial)):
            return _NO_ANSWER
        objective = clusters.objective(label)
        objective.start_from(problem.initial)
        held_value, free = objective.value, np.flatnonzero(state == FREE)
        best_single, single_gain = -1, 0.0
        if problem.costs is not None and len(free):
            singles = objective.gains(free)
            best_single, single_gain = items[free[singles.argmax()]], singles.max()
        picks, gains, _, _ = run_greedy(
            objective, problem, max_picks=count, min_score=FINITE, worth_up_to=question.missing
        )
        return Answer(
            picks=items[picks],
            gains=gains,
            ties=objective.tie_breakers(problem.initial, picks),
            n_wanted=count,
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
        "facts": np.array([a[3:] for a in answers], float),
    }

"""A sum over clusters: each cluster's own greedy runs on a worker, and they are merged by gain.

A pick changes no gain outside its cluster, so this makes exactly the picks of one global greedy.
A cluster is asked again when its picks run out, or when a limit bars the next of them.
"""

from __future__ import annotations

import heapq
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dsubmod.data import GroundSet, Rows
from dsubmod.functions.base import Node, SetFunction
from dsubmod.functions.problem import MIN_SCORES, Problem
from dsubmod.functions.solve import SINGULAR, Outcome, against_best_single, check_target, run_greedy
from dsubmod.kernels.kmeans import members_by_label
from dsubmod.kernels.partition import Group
from dsubmod.runtime import Arrays, Runner, Scratch, heartbeat
from dsubmod.scale.clusters import FINITE
from dsubmod.scale.context import Context, Samples, TaskScope, slot_of
from dsubmod.scale.layout import Layout
from dsubmod.scale.planning import SAMPLE_ROWS, fits_one_task

# Solves a function of one cluster approximately: (function, problem, count, name).
Approximate = Callable[[SetFunction, Problem, int, str], Outcome]


@dataclass
class Cluster:
    members: np.ndarray
    route: int
    exact: bool
    n_asked: int
    waiting: deque[tuple[int, float]] = field(default_factory=deque)  # (item, gain)
    has_more: bool = True
    bound: float = math.inf  # on the score of its next pick, when none is waiting
    missing: float = math.inf  # the part of the target that `waiting` was ranked for


class ClusterMerger:
    def __init__(
        self, layout: Layout, labels: GroundSet, approximate: Approximate, name: str
    ) -> None:
        self.layout, self.approximate, self.name = layout, approximate, name
        members = members_by_label(labels.read(0, labels.n_items, np.int64)[:, 0])
        self.members = [(label, items) for label, items in enumerate(members) if len(items)]
        self._n_rounds = 0
        self._singles: list[tuple[int, float]] = []

    def solve(self, problem: Problem) -> Outcome:
        outcome = self._greedy(problem)
        check_target(problem, outcome)
        if problem.costs is None or problem.target is not None:
            return outcome
        singles = np.array(sorted(self._singles)).reshape(-1, 2)
        return against_best_single(
            problem, outcome, singles[:, 0].astype(np.int64), singles[:, 1], self._greedy
        )

    def _greedy(self, problem: Problem) -> Outcome:
        layout, n_picks, costs = self.layout, problem.expected_picks(), problem.costs
        clusters = [
            Cluster(
                items,
                layout.route_of_label(label),
                fits_one_task(layout.sizes, len(items), n_picks),
                math.ceil(2 * n_picks * len(items) / problem.n_items) + 4,
            )
            for label, items in self.members
        ]
        limits, picks, gains = problem.limits(), [], []
        self._singles = []
        value = self._ask(clusters, problem, limits.admitted(), math.inf, first=True)
        value += layout.context.function._empty_value()
        missing, min_score = math.inf, MIN_SCORES[problem.stop]
        if problem.target is not None:
            missing = problem.target - 1e-12 * abs(problem.target) - value
            min_score = max(min_score, MIN_SCORES["zero_gain"] if problem.submodular else -math.inf)

        def entry(at: int) -> tuple[float, int, int]:
            cluster = clusters[at]
            if not cluster.waiting:
                return -cluster.bound, -1, at
            item, gain = cluster.waiting[0]
            return -(gain if costs is None else min(gain, cluster.missing) / costs[item]), item, at

        def is_ready(cluster: Cluster) -> bool:
            if not cluster.waiting or not limits.admits(cluster.waiting[0][0]):
                return False
            if costs is None:
                return True
            short = max(missing, 0)  # with costs, gains count only up to the target
            return cluster.missing == short or (
                cluster.missing == math.inf and cluster.waiting[0][1] <= short
            )

        heap: list[tuple[float, int, int]] = []
        while costs is not None or len(picks) < problem.budget:
            limits.closing |= missing <= 0
            if limits.closing and not limits.n_owed:
                break
            if not heap or not is_ready(clusters[heap[0][2]]):
                admitted = limits.admitted()
                stale = [c for c in clusters if (c.waiting or c.has_more) and not is_ready(c)]
                near_end = costs is not None and any(
                    c.waiting and c.waiting[0][1] > missing for c in stale
                )
                if heap:
                    self._ask(
                        stale,
                        problem.after(np.array(picks, np.int64)),
                        admitted,
                        max(missing, 0) if near_end else math.inf,
                    )
                heap = [entry(at) for at, c in enumerate(clusters) if c.waiting or c.has_more]
                heapq.heapify(heap)
                if heap:
                    continue
                if admitted.any():
                    if min_score == -math.inf:
                        raise ValueError(SINGULAR.format(when=f"at pick {len(picks) + 1}"))
                break
            negated, item, at = heap[0]
            if -negated < min_score and not limits.closing:
                limits.closing = True
                continue
            cluster = clusters[at]
            limits.take(item)
            picks.append(item)
            gains.append(cluster.waiting.popleft()[1])
            missing -= gains[-1]
            cluster.bound = -negated if problem.submodular and cluster.exact else math.inf
            if cluster.waiting or cluster.has_more:
                heapq.heapreplace(heap, entry(at))
            else:
                heapq.heappop(heap)
        whole = all(side.sample_rate >= 1 for _, side in layout.context.others)
        exact = (
            whole
            and all(c.exact for c in clusters)
            and problem.optimizer not in ("stochastic", "lazier")
        )
        return Outcome(np.array(picks, np.int64), np.array(gains), value + math.fsum(gains), exact)

    def _ask(
        self,
        clusters: Sequence[Cluster],
        problem: Problem,
        admitted: np.ndarray,
        missing: float,
        first: bool = False,
    ) -> float:
        """Refill the clusters' waiting picks. Returns the value of what they hold already."""
        self._n_rounds += 1
        layout, name = self.layout, f"{self.name}/round-{self._n_rounds}"
        held = np.zeros(problem.n_items, bool)
        held[problem.initial] = True
        by_route: dict[int, list[tuple[Cluster, Problem, int]]] = {}
        answers: list[tuple[Cluster, int, Arrays]] = []
        for cluster in clusters:
            items = cluster.members
            cluster.n_asked *= 1 if first or cluster.waiting else 2
            cluster.waiting.clear()
            cluster.has_more, cluster.missing = False, missing
            n_open = int(admitted[items].sum())
            if not n_open and not (first and held[items].any()):
                continue
            count = min(n_open, cluster.n_asked if missing == math.inf else 1)
            if problem.costs is None:
                count = int(min(count, problem.budget))
            own = Problem(
                len(items), math.inf if problem.costs is not None else count,
                np.flatnonzero(held[items]), np.flatnonzero(~admitted[items]),
                None if problem.costs is None else problem.costs[items],
                seed=problem.seed, submodular=problem.submodular,
            )  # fmt: skip
            if cluster.exact:
                by_route.setdefault(cluster.route, []).append((cluster, own, count))
                continue
            outcome = self.approximate(_on(layout, items), own, count, f"{name}/from-{items[0]}/")
            before = np.array([outcome.value - outcome.gains.sum(), -1, 0])
            answers.append(
                (cluster, count, {"picks": outcome.picks, "gains": outcome.gains, "start": before})
            )

        routes = sorted(by_route)
        groups = {routed.route: routed.group for routed in layout.ground_groups}
        tasks = [
            (layout.shared, groups[route], layout.labels_slot, missing,
             [(int(cluster.members[0]), own, count) for cluster, own, count in by_route[route]])
            for route in routes
        ]  # fmt: skip
        results = layout.runner.map("nominate", _run_clusters, tasks, name=name)
        for route, result in zip(routes, results, strict=True):
            for at, (cluster, _, count) in enumerate(by_route[route]):
                span = slice(*result["borders"][at : at + 2])
                own_part = {key: result[key][span] for key in ("picks", "gains")}
                answers.append((cluster, count, {**own_part, "start": result["starts"][at]}))
        for cluster, count, answer in answers:
            items = cluster.members[answer["picks"]].tolist()
            cluster.waiting.extend(zip(items, answer["gains"].tolist(), strict=True))
            cluster.has_more = len(items) == count > 0
            if first and answer["start"][1] >= 0:
                self._singles.append((cluster.members[int(answer["start"][1])], answer["start"][2]))
        return math.fsum(answer["start"][0] for _, _, answer in answers)


def _run_clusters(
    context: Context,
    group: Group,
    labels_slot: int,
    missing: float,
    requests: Sequence[tuple[int, Problem, int]],
) -> Arrays:
    """A request is (the cluster's first item, its problem, how many picks)."""
    part = context.ground.store.read(group)
    labels = np.unique(part.rows[labels_slot][:, 0], return_inverse=True)[1]
    members = {int(part.items[own[0]]): own for own in members_by_label(labels)}
    samples, outcomes, starts = Samples(context, 2 * SAMPLE_ROWS), [], []
    for first_item, problem, count in requests:
        heartbeat()
        scope = TaskScope(samples, *part.at(members[first_item]), closed=True)
        objective = context.function._objective(scope)
        objective.start_from(problem.initial)
        start, free = [objective.value, -1.0, 0.0], np.flatnonzero(problem.allowed())
        if problem.costs is not None and len(free):
            gains = objective.gains(free)
            start[1:] = free[gains.argmax()], gains.max()
        starts.append(start)
        # A singular item ends the list; the merge complains only if it gets that far.
        outcomes.append(
            run_greedy(objective, problem, max_picks=count, min_score=FINITE, worth_up_to=missing)
        )
        del objective, scope
    return {
        "picks": np.concatenate([outcome.picks for outcome in outcomes]),
        "gains": np.concatenate([outcome.gains for outcome in outcomes]),
        "borders": np.cumsum([0, *(len(outcome.picks) for outcome in outcomes)]),
        "starts": np.array(starts),
    }


class Subset(GroundSet):
    """Some rows of a ground set."""

    def __init__(self, source: GroundSet, items: np.ndarray) -> None:
        super().__init__(source.name, (len(items), source.n_features), np.float32)
        self.source, self.items, self.sparse, self.url = source, items, source.sparse, source.url
        self.block_rows = min(len(items), 8 * self.block_rows)

    @property
    def nbytes(self) -> int:
        return self.source.nbytes * self.n_items // self.source.n_items

    def _read(self, start: int, stop: int) -> Rows:
        return self.source.take(self.items[start:stop])

    def staged(self, runner: Runner, scratch: Scratch) -> GroundSet:
        return self


def _on(layout: Layout, items: np.ndarray) -> SetFunction:
    """The function on one cluster, as a function of its own."""
    function = layout.context.function._unclustered()
    assert isinstance(function, Node)

    def restore(source: GroundSet) -> GroundSet:
        slot = slot_of(source)
        if slot in layout.sources:
            return Subset(layout.sources[slot], items)
        return layout.other_sources.get(slot, source)

    return function._with_inputs(restore, {})

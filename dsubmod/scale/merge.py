"""The merge phase: greedy over the candidates, level by level.

A level too large for one task is merged in rounds, each on a random share of the candidates and
given the picks of those before. A strategy supplies the tasks that merge and measure.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsubmod import core
from dsubmod.optimize.model import Model
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.scope import Link, Scope
from dsubmod.optimize.solve import Outcome, run_greedy, solve
from dsubmod.runtime import Arrays
from dsubmod.scale.context import Context, LazyRows, Samples, TaskScope
from dsubmod.scale.nominate import essentials
from dsubmod.scale.pool import Batch, Pool
from dsubmod.scale.sizes import Level, Sizes
from dsubmod.scale.workspace import Workspace
from dsubmod.shuffle.items import ROUTE_STREAM, contains, uniform
from dsubmod.sources import union

_FAIR_FACTOR = 2  # gains that miss the measured value by more are not merely biased: leave them


class Pace(NamedTuple):
    """Where a merge pauses, to leave the rest of the budget to others. By default it does not."""

    spent: float = math.inf
    n_picks: float = math.inf


class MergeTask(NamedTuple):
    batch: Batch  # the candidates, with the held items and anchors
    problem: Problem  # on the batch's items
    pace: Pace
    first: bool  # nothing was picked before it

    def greedy(self, objective: core.Objective, offset: float) -> Outcome:
        if self.first and self.pace == Pace():
            return solve(objective, self.problem, offset)
        spent, n_picks = self.pace
        return run_greedy(objective, self.problem, offset, pause=spent, max_picks=n_picks)

    def result(self, outcome: Outcome) -> Arrays:
        picks = self.batch.items[outcome.picks]
        return {"picks": picks, "gains": outcome.gains, "value": np.array([outcome.value])}


class Progress:
    """The picks so far, of a problem that is expected to take `n_picks`."""

    def __init__(self, problem: Problem, n_picks: int) -> None:
        self.problem, self.n_picks = problem, n_picks
        self.picks, self.gains, self.value = np.empty(0, np.int64), np.empty(0), math.nan

    @property
    def rest(self) -> Problem:
        return self.problem.after(self.picks)

    def share_at(self, level: Level) -> float:
        """The share of the job that is done after `level`."""
        return level.n_picks / max(self.n_picks, 1)

    def pace(self, upto: float) -> Pace:
        """Where the next merge pauses, to bring the job to the share `upto`."""
        problem = self.problem
        if problem.budget == math.inf:
            return Pace(n_picks=round(upto * self.n_picks - len(self.picks)))
        if upto >= 1:
            return Pace()
        spent = upto * problem.budget - problem.cost_of(self.picks)
        return Pace(spent=round(spent) if problem.costs is None else spent)

    def add(self, result: Arrays) -> None:
        self.picks = np.append(self.picks, result["picks"])
        self.gains = np.append(self.gains, result["gains"])
        self.value = float(result["value"][0])


class Merger(ABC):
    """Runs the merges of one job on one pool of candidates."""

    def __init__(self, workspace: Workspace, sizes: Sizes, pool: Pool, name: str) -> None:
        self.workspace, self.sizes, self.pool = workspace, sizes, pool
        self.anchors = workspace.context.needs.anchors
        self._name, self._n_steps = name, 0

    @abstractmethod
    def merge(
        self, level: Level, candidates: np.ndarray, task: MergeTask, held: np.ndarray
    ) -> Arrays:
        """Run the task on a worker, and return its `result`."""

    @abstractmethod
    def measure(
        self, initial: np.ndarray, picks: np.ndarray, whole: bool = False
    ) -> tuple[float, float]:
        """The value without and with the picks. With `whole`, as exactly as the strategy can."""

    def measured(self, problem: Problem, outcome: Outcome) -> Outcome:
        """The outcome with a value free of the merges' bias, and gains that add up to it."""
        return rescaled(outcome, *self.measure(problem.initial, outcome.picks))

    def next_name(self) -> str:
        self._n_steps += 1
        return f"{self._name}/step-{self._n_steps}"

    def pick(self, problem: Problem, n_picks: int) -> Outcome:
        """Solve the problem, which is expected to take `n_picks` picks; a target gets that many."""
        progress = Progress(problem, n_picks)
        n_nominees = int((~contains(problem.initial, self.pool.items)).sum())
        for level in self.sizes.levels(n_picks, n_nominees):
            last = level.n_picks == n_picks
            self.run_level(
                progress, level, self.candidates(progress.rest, level.n_candidates, last)
            )
        return Outcome(progress.picks, progress.gains, progress.value, exact=False)

    def run_level(self, progress: Progress, level: Level, candidates: np.ndarray) -> None:
        last, end = level.n_picks == progress.n_picks, progress.share_at(level)
        n_rounds = level.n_regions
        if n_rounds == 1:
            self.advance(progress, level, candidates, 1 if last else end)
            return
        start = len(progress.picks) / max(progress.n_picks, 1)
        turns = (uniform(candidates, progress.problem.seed + 1, ROUTE_STREAM) * n_rounds).astype(
            int
        )
        for turn in range(n_rounds):
            own, final = candidates[turns == turn], turn + 1 == n_rounds
            if last and final:  # it must be able to fill the budget by itself
                n_missing = progress.n_picks - len(progress.picks)
                own = union(own, self.candidates(progress.rest, n_missing, last=True))
            upto = end if final else start + (end - start) * (turn + 1) / n_rounds
            self.advance(progress, level, own, upto)

    def advance(
        self, progress: Progress, level: Level, candidates: np.ndarray, upto: float
    ) -> None:
        """Pick in one task, until the share `upto` of the job is done."""
        task = self.task(progress, candidates, progress.pace(upto))
        progress.add(self.merge(level, candidates, task, progress.rest.initial))

    def task(self, progress: Progress, candidates: np.ndarray, pace: Pace) -> MergeTask:
        rest = progress.rest
        items = union(candidates, rest.initial, *self.anchors)
        batch, first = self.pool.batch(items), not len(progress.picks)
        return MergeTask(batch=batch, problem=rest.on(items), pace=pace, first=first)

    def candidates(self, problem: Problem, count: int, last: bool) -> np.ndarray:
        """The best `count` that can be picked; for the `last` merge, enough to meet the quotas."""
        pool = self.pool
        eligible = ~contains(problem.initial, pool.items) & ~contains(problem.excluded, pool.items)
        if problem.quotas is not None:
            eligible &= problem.quotas.maximums[problem.quotas.groups[pool.items]] > 0
        candidates = pool.best(max(count, 1), eligible)
        if last and problem.quotas is not None and len(candidates) < eligible.sum():
            within = pool.items[essentials(replace(problem.on(pool.items), outer_reserve=None))]
            candidates = union(candidates, within)
        return candidates


def rescaled(outcome: Outcome, before: float, after: float) -> Outcome:
    total = outcome.gains.sum()
    factor = (after - before) / total if total else 1
    if not 1 / _FAIR_FACTOR < factor < _FAIR_FACTOR:
        factor = 1
    return outcome._replace(gains=outcome.gains * factor, value=after)


def batch_scope(
    context: Context,
    batch: Batch,
    n_samples: int,
    links: Mapping[int, Link] | None = None,
    held: np.ndarray | None = None,
) -> TaskScope:
    """The batch's items as candidates. Their rows are read only if a term asks for them."""
    rows = LazyRows(lambda: batch.read(context.ground.store))
    return TaskScope(Samples(context, n_samples), batch.items, rows, links=links, held=held)


def values_of(
    model: Model, scope: Scope, initial: np.ndarray, picks: np.ndarray
) -> tuple[float, float]:
    """The value without and with the picks, all of which are in the scope."""
    objective, offset = model.objective(scope), model.empty_value()
    objective.start_from(scope.locate(initial))
    before = objective.value
    for pick in np.searchsorted(scope.indices(model.n_items), picks):
        objective.add(pick)
    return offset + before, offset + objective.value

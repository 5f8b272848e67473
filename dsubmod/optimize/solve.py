"""Runs the core's optimizers on a problem: counts, knapsack, cover and shared-out quotas."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsubmod import core
from dsubmod.kernels.dense import require_memory
from dsubmod.optimize.model import Model
from dsubmod.optimize.problem import MIN_SCORES, Problem
from dsubmod.optimize.scope import Scope
from dsubmod.runtime import heartbeat, progress_bar, usable_threads

_LONGEST_EXACT_SECONDS = 86_400  # a job forecast to take over a day is surely a mistake
FINITE = -1e300  # as a least score: a singular item ends the picks, rather than the job

SINGULAR = (
    "the kernel is singular, or not positive definite, {when}, so the log-determinant has no "
    "finite value; raise ridge, lower the budget, or bring eta and nu to at most 1"
)


class Outcome(NamedTuple):
    picks: np.ndarray
    gains: np.ndarray
    value: float  # of the picks together with the initial items
    exact: bool = True


Improver = Callable[[Model, core.Objective, Problem, Outcome], Outcome]


class Singular(ValueError):
    """The function has no finite value on some items."""


class UnreachableTarget(ValueError):
    @classmethod
    def at(cls, target: float, value: float, n_picks: int) -> UnreachableTarget:
        return cls(
            f"target {target:.10g} cannot be reached: the value gets to {value:.10g} with "
            f"{n_picks:,} picks; lower the target"
        )


def maximize_exactly(
    model: Model, problem: Problem, progress: bool | None, search: Improver | None = None
) -> tuple[Outcome, dict[str, float]]:
    """Greedy on all items in this process, then any `search`. Also returns each phase's seconds."""
    started, n_items = time.perf_counter(), model.n_items
    cost = model.cost(n_items, n_items, problem.expected_picks())
    job = f"exact greedy on {n_items:,} items"
    require_memory(cost.n_bytes + cost.given_bytes, job)
    if cost.seconds > _LONGEST_EXACT_SECONDS and model.needs().inputs:
        raise ValueError(f"{job} would take days; use dsubmod.select, which works in parts")
    model.prepare(client=False, progress=progress)
    scope = Scope()
    with progress_bar("kernel", n_items, progress) as scope.advance:
        objective = model.objective(scope)
    built, offset = time.perf_counter(), model.empty_value()
    fixed, outcome = with_shares(problem, lambda own: solve(objective, own, offset, progress))
    solved = time.perf_counter()
    timings = {"kernel": built - started, "greedy": solved - built}
    if search is not None:
        with progress_bar("search", None, progress):
            outcome = search(model, objective, fixed, outcome)
        timings["search"] = time.perf_counter() - solved
    return outcome, timings


def reached(value: float, target: float) -> bool:
    return value >= target - 1e-9 * abs(target)


def stopping_point(problem: Problem, value: float) -> tuple[float, float]:
    """The gain still missing from `value`, and the least score worth a pick."""
    least = MIN_SCORES[problem.stop]
    if problem.target is None:
        return math.inf, least
    if problem.submodular:  # after a gain of 0, no later one can be positive either
        least = MIN_SCORES["zero_gain"]
    return problem.target - 1e-12 * abs(problem.target) - value, least


def run_greedy(
    objective: core.Objective,
    problem: Problem,
    offset: float = 0.0,
    progress: bool | None = False,
    *,
    pause: float = math.inf,
    max_picks: float = math.inf,
    min_score: float = -math.inf,
    worth_up_to: float = math.inf,
) -> Outcome:
    """One greedy run from the initial items. `offset` is the value of the empty set.

    The keywords are `core.Greedy`'s; `worth_up_to` is its target, for a problem without one.
    """
    objective.start_from(problem.initial)
    if not math.isfinite(objective.value):
        raise Singular(SINGULAR.format(when="on the initial items"))
    missing, least = stopping_point(problem, offset + objective.value)
    missing, min_score = min(missing, max(worth_up_to, 1e-300)), max(min_score, least)
    n_expected = int(min(max_picks, problem.expected_picks()))
    open_ended = problem.target is not None and max_picks == math.inf
    sample_size = 0.0
    if problem.optimizer in ("stochastic", "lazier"):
        sample_size = problem.n_allowed * -math.log(problem.epsilon)
        sample_size /= 1 if open_ended else max(n_expected, 1)
    lazy = problem.optimizer in ("lazy", "lazier") or (
        problem.optimizer == "auto" and problem.submodular and not objective.cheap_gains
    )
    counted = problem.costs is None and not open_ended
    with progress_bar("greedy", n_expected if counted else None, progress) as advance:
        shown = 0

        def report(n_picks: int) -> None:
            nonlocal shown
            heartbeat()
            advance(n_picks - shown)
            shown = n_picks

        greedy = core.Greedy(
            objective, problem.limits(), lazy=lazy, sample_size=sample_size,
            shrink_sample=open_ended, seed=problem.seed, min_score=min_score, target=missing,
            pause=pause, max_picks=max_picks, callback=report,
            n_threads=usable_threads() if objective.parallel_gains else 1,
        )  # fmt: skip
        picks, gains = greedy.run()
    if greedy.singular_item >= 0:
        raise Singular(SINGULAR.format(when=f"at pick {len(picks) + 1}"))
    return Outcome(picks, gains, offset + objective.value)


def solve(
    objective: core.Objective, problem: Problem, offset: float = 0.0, progress: bool | None = False
) -> Outcome:
    """Greedy, with the steps that knapsack and cover need around it."""

    def run(part: Problem) -> Outcome:
        return run_greedy(objective, part, offset, progress)

    outcome = run(problem)
    if problem.target is not None and problem.quotas and not reached(outcome.value, problem.target):
        # Picks owed to the minimums may have pulled the value back below the target.
        rest = run(problem.after(outcome.picks))
        picks, gains = map(np.concatenate, zip(outcome[:2], rest[:2], strict=True))
        outcome = Outcome(picks, gains, rest.value)
    check_target(problem, outcome)
    if problem.costs is None or problem.target is not None:
        return outcome
    objective.start_from(problem.initial)
    singles = np.flatnonzero(problem.limits().admitted())
    return against_best_single(problem, outcome, singles, objective.gains(singles), run)


def check_target(problem: Problem, outcome: Outcome) -> None:
    if problem.target is not None and not reached(outcome.value, problem.target):
        values = outcome.value - outcome.gains.sum() + np.cumsum([0, *outcome.gains])
        # A shorter prefix may be worth more, but need not meet the minimums.
        best = len(values) - 1 if len(problem.reserve.items) else int(values.argmax())
        raise UnreachableTarget.at(problem.target, values[best], best)


def against_best_single(
    problem: Problem,
    outcome: Outcome,
    singles: np.ndarray,
    gains: np.ndarray,
    run: Callable[[Problem], Outcome],
) -> Outcome:
    """Gain per cost can pass over one item that is worth more than all it picks; start there."""
    if not len(singles) or not gains.max() > max(outcome.gains.sum(), 0):
        return outcome
    best = [gains.argmax()]
    rest = run(problem.after(singles[best]))
    if rest.value <= outcome.value:
        return outcome
    picks = np.concatenate([singles[best], rest.picks])
    return rest._replace(picks=picks, gains=np.concatenate([gains[best], rest.gains]))


def with_shares(problem: Problem, run: Callable[[Problem], Outcome]) -> tuple[Problem, Outcome]:
    """The problem with "proportional" or "equal" quotas turned into counts, and its outcome.

    With costs or a target the number of picks to share out is not given. It is then the number
    that greedy makes without quotas, moved until the budget holds or the target is reached.
    """
    quotas = problem.quotas
    if quotas is None or quotas.rule is None:
        return problem, run(problem)
    counted = problem.costs is None and problem.target is None

    def sharing(n_picks: int) -> Problem:
        binding = not counted and problem.stop == "budget"
        return replace(problem, quotas=quotas.shared_out(n_picks, problem.label_sizes, binding))

    def run_with(n_picks: int) -> tuple[Problem, Outcome]:
        fixed = sharing(n_picks)
        return fixed, run(fixed)

    if counted:
        return run_with(int(problem.budget))
    n_picks = len(run(replace(problem, quotas=None)).picks)
    if problem.target is None:
        while math.fsum(sharing(n_picks).reserve.costs) > problem.budget:
            n_picks -= 1 + n_picks // 100
        return run_with(n_picks)
    while True:
        try:
            return run_with(n_picks)
        except UnreachableTarget:
            if n_picks == problem.n_allowed:
                raise
            n_picks = min(n_picks + 1 + n_picks // 20, problem.n_allowed)

"""Submodlib's rules for `maximize`, as settings of the core's optimizer."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dsubmod import core
from dsubmod.kernels.checks import check_choice, check_number
from dsubmod.optimize.values import numbers
from dsubmod.runtime import usable_threads

_OPTIMIZERS = ("NaiveGreedy", "LazyGreedy", "StochasticGreedy", "LazierThanLazyGreedy")
ZERO_GAIN = 1e-6  # below this, a gain is the rounding of a float32 kernel


@dataclass(frozen=True)
class Rules:
    """What one call of `maximize` asks for. Without costs the budget is a count."""

    budget: float
    costs: np.ndarray | None
    per_cost: bool
    lazy: bool
    sample_size: float  # 0 for all items
    submodular: bool = False  # if not, lazy picks depend on the order in which gains are computed

    @classmethod
    def checked(
        cls, n: int, budget: Any, optimizer: str, epsilon: Any, costs: Any, per_cost: bool
    ) -> Self:
        check_choice("optimizer", optimizer, _OPTIMIZERS)
        n_picks = budget = check_number("budget", budget, 0)
        if costs is not None:
            costs = numbers("costs", costs, None, n, "positive" if per_cost else "non-negative")
            n_picks = n * budget / max(costs.sum(), budget, 1e-300)
        elif per_cost:
            raise ValueError("costSensitiveGreedy needs costs, one per item")
        elif (budget := math.ceil(budget)) > n:
            raise ValueError(f"budget is {budget} but there are only {n} items; lower it")
        sample_size = 0.0
        if optimizer in ("StochasticGreedy", "LazierThanLazyGreedy"):
            sample_size = check_number("epsilon", epsilon, 0, above=True)
            if sample_size < 1:
                sample_size = n / max(n_picks, 1) * -math.log(sample_size)
        return cls(budget, costs, bool(per_cost), "Lazy" in optimizer, sample_size)


def run(
    objective: core.Objective,
    rules: Rules,
    seed: int,
    min_score: float,
    report: Callable[[int], object],
) -> tuple[np.ndarray, np.ndarray]:
    """(picks, gains) from the objective's current set, which must be empty.

    Unlike native greedy it passes over an item while its gain is undefined, as Submodlib does.
    """
    picks, gains = np.empty(0, np.int64), np.empty(0)
    free, budget = np.ones(objective.n_items, bool), rules.budget
    allowed, careful = free, False

    def report_total(n_picks: int) -> None:
        report(len(picks) + n_picks)

    while True:
        limits = core.Limits(allowed, budget, rules.costs)
        greedy = core.Greedy(
            objective, limits, lazy=rules.lazy, sample_size=rules.sample_size,
            seed=(seed << 32) + len(picks), min_score=min_score, pause=budget,
            max_picks=1 if careful else math.inf, per_cost=rules.per_cost,
            sweeps=rules.submodular, break_ties=False, callback=report_total,
            n_threads=usable_threads() if objective.parallel_gains else 1,
        )  # fmt: skip
        more_picks, more_gains = greedy.run()
        picks, gains = np.append(picks, more_picks), np.append(gains, more_gains)
        free[more_picks], budget = False, budget - limits.spent
        if budget <= 0 or (greedy.singular_item < 0 and not (careful and len(more_picks))):
            return picks, gains
        allowed, careful = free.copy(), True
        allowed[free] = np.isfinite(objective.gains(np.flatnonzero(free)))
        if free.any() and not allowed.any():
            raise ValueError(
                f"no item has a finite gain at pick {len(picks) + 1}: the kernel is singular "
                "(raise lambdaVal), or negative similarities are under a root or logarithm"
            )

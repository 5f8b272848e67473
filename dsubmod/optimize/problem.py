"""The options of a selection, checked once and held as arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from dsubmod import core
from dsubmod.kernels.checks import check_choice, check_count, check_number, check_seed
from dsubmod.optimize.model import Model
from dsubmod.optimize.quotas import Quotas, make_quotas
from dsubmod.optimize.values import number_column
from dsubmod.sources import union
from dsubmod.sources.columns import Column, Listed, spans
from dsubmod.sources.items import open_mask

OPTIMIZERS = ("auto", "naive", "lazy", "stochastic", "lazier")
EFFORTS = ("low", "medium", "high")
MIN_SCORES = {"budget": -math.inf, "zero_gain": 1e-300, "negative_gain": 0.0}
_FIRST_PICKS_FOR_TARGET = 100  # low, as a guess that is too low is cheap to correct


class Reserve(NamedTuple):
    """The cheapest way to meet the minimums, by group and then cost; item -1 is out of scope."""

    items: np.ndarray
    groups: np.ndarray
    costs: np.ndarray

    @classmethod
    def empty(cls) -> Reserve:
        return cls(np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0))

    def at(self, positions: np.ndarray) -> Reserve:
        return Reserve(*(values[positions] for values in self))


def places_in(items: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The position of each wanted item among the ascending `items`, or -1."""
    if not len(items):
        return np.full(len(wanted), -1)
    places = np.searchsorted(items, wanted)
    return np.where(items.take(places, mode="clip") == wanted, places, -1)


def ranks_in_label(groups: np.ndarray) -> np.ndarray:
    """For each entry, how many earlier ones have its label."""
    order, ranks = np.argsort(groups, kind="stable"), np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def cheapest(among: Reserve, counts: np.ndarray) -> Reserve:
    """So many of each label. Of equal costs the earlier wins."""
    among = among.at(np.lexsort((among.costs, among.groups)))
    return among.at(ranks_in_label(among.groups) < counts[among.groups])


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """What to pick. With a target the budget is infinite; without costs it is a count."""

    n_items: int
    budget: float
    initial: np.ndarray
    excluded: np.ndarray
    costs: np.ndarray | None = None
    quotas: Quotas | None = None
    target: float | None = None
    optimizer: str = "auto"
    epsilon: float = 0.01
    seed: int = 0
    stop: str = "budget"
    effort: str = "medium"
    submodular: bool = False
    outer_reserve: Reserve | None = None  # of the problem that this one is a part of
    settings: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, *, barred: Column, costs: Column | None, **rest: Any) -> Self:
        """From options that are not yet read. `barred` marks the excluded items."""
        quotas = rest.pop("quotas", None)
        return cls(
            excluded=barred.items if isinstance(barred, Listed) else np.flatnonzero(barred),
            costs=None if costs is None else np.asarray(costs),
            quotas=quotas and replace(quotas, groups=np.asarray(quotas.groups)),
            **rest,
        )

    def loaded(self) -> Problem:
        """The same problem with everything in memory."""
        return self

    def allowed(self) -> np.ndarray:
        mask = np.ones(self.n_items, bool)
        mask[self.initial] = mask[self.excluded] = False
        return mask

    def _allowed_blocks(self) -> Iterator[np.ndarray]:
        allowed = self.allowed()
        return (allowed[start:stop] for start, stop in spans(self.n_items))

    def free_blocks(self) -> Iterator[Reserve]:
        """The allowed items in order, a block at a time, with their labels and costs."""
        quotas, costs = self.quotas, self.costs
        for (start, stop), allowed in zip(spans(self.n_items), self._allowed_blocks(), strict=True):
            at = np.flatnonzero(allowed)
            yield Reserve(
                start + at,
                np.zeros(len(at), np.int32) if quotas is None else quotas.groups[start:stop][at],
                np.ones(len(at)) if costs is None else costs[start:stop][at],
            )

    @cached_property
    def n_allowed(self) -> int:
        return int(np.count_nonzero(self.allowed()))

    @cached_property
    def label_sizes(self) -> np.ndarray:
        """How many allowed items each of the quotas' labels has."""
        assert self.quotas is not None
        return self.quotas.sizes(self.allowed())

    @property
    def n_excluded(self) -> int:
        return len(self.excluded)

    def cost_of(self, items: np.ndarray) -> float:
        return len(items) if self.costs is None else math.fsum(self.costs[items])

    def expected_picks(self) -> int:
        """The number of picks; a guess if there are costs, and a small one for a target."""
        if self.target is not None:
            return min(self.n_allowed, _FIRST_PICKS_FOR_TARGET)
        if self.budget == math.inf:
            return self.n_allowed
        if self.costs is None:
            return int(self.budget)
        most = self.most_picks()
        # Greedy favours cheap items, so their harmonic mean is nearer than their mean.
        return most and min(most, math.ceil(self.budget * self.mean_inverse_cost()))

    def mean_inverse_cost(self) -> float:
        assert self.costs is not None
        return float(np.mean(1 / self.costs[self.allowed()]))

    def most_picks(self) -> int:
        if self.costs is None:
            return int(min(self.budget, self.n_allowed))
        totals = np.sort(self.costs[self.allowed()]).cumsum()
        return int(np.searchsorted(totals, self.budget, side="right"))

    @cached_property
    def reserve(self) -> Reserve:
        if self.outer_reserve is not None:
            return self.outer_reserve
        if self.quotas is None or not self.quotas.minimums.any():
            return Reserve.empty()
        return self._cheapest(self.quotas.minimums)

    def _cheapest(self, counts: np.ndarray) -> Reserve:
        assert self.quotas is not None
        groups = self.quotas.groups
        items = np.flatnonzero(self.allowed() & (counts > 0)[groups])
        costs = np.ones(len(items)) if self.costs is None else self.costs[items]
        return cheapest(Reserve(items, groups[items], costs), counts)

    def essentials(self) -> np.ndarray:
        """Items with which the quotas and the budget can be met, whatever else is nominated."""
        quotas, reserved = self.quotas, self.reserve.items
        if quotas is None or self.costs is not None or self.target is not None:
            return reserved
        found, n_missing = [reserved], int(min(self.budget, self.n_allowed)) - len(reserved)
        room = quotas.maximums - quotas.minimums
        for block in self.free_blocks() if n_missing > 0 else ():
            block = block.at((room[block.groups] > 0) & ~np.isin(block.items, reserved))
            block = block.at(ranks_in_label(block.groups) < room[block.groups])
            found.append(block.items[:n_missing])
            room = room - np.bincount(block.groups, minlength=len(room))
            if (n_missing := n_missing - len(block.items)) <= 0:
                break
        return union(*found)

    def rivals_of(self, picks: np.ndarray) -> np.ndarray:
        """Allowed items, among which to draw random sets like the picks: all, or a fair sample."""
        return np.flatnonzero(self.allowed())

    def limits(self) -> core.Limits:
        if self.quotas is None:
            return core.Limits(self.allowed(), self.budget, self.costs)
        reserve, places = self.reserve, np.full(self.n_items + 1, -1)
        places[reserve.items] = np.arange(len(reserve.items))
        return core.Limits(
            self.allowed(), self.budget, self.costs, groups=self.quotas.groups,
            room=self.quotas.maximums, slot_groups=reserve.groups, slot_costs=reserve.costs,
            slots=places[:-1],
        )  # fmt: skip

    def after(self, picks: np.ndarray) -> Problem:
        """What is left to do once `picks` are held."""
        if not len(picks):
            return self
        return replace(
            self,
            budget=self.budget - self.cost_of(picks),
            initial=union(self.initial, picks),
            quotas=self.quotas and self.quotas.after(picks),
            outer_reserve=None,
        )

    def on(self, items: np.ndarray) -> Problem:
        """The same problem with only the ascending `items` to pick from, numbered from 0."""
        reserve = self.reserve
        held, barred = places_in(items, self.initial), places_in(items, self.excluded)
        return replace(
            self,
            n_items=len(items),
            initial=union(held[held >= 0]),
            excluded=union(barred[barred >= 0]),
            costs=None if self.costs is None else self.costs[items],
            quotas=self.quotas and replace(self.quotas, groups=self.quotas.groups[items]),
            outer_reserve=reserve._replace(items=places_in(items, reserve.items)),
        )

    def check_feasible(self) -> None:
        """Explain why the quotas and the budget cannot both be kept, if they cannot."""
        if self.quotas is None or self.quotas.rule is not None:
            return
        most = self.quotas.check(self.label_sizes)
        least = math.fsum(self.reserve.costs)
        if least > self.budget:
            raise ValueError(
                f"quotas: the minimums take at least {least:,.10g} of the budget, which is "
                f"{self.budget:,.10g}; raise the budget or lower them"
            )
        if self.costs is None and self.target is None and most < self.budget:
            raise ValueError(
                f"quotas allow at most {most:,} picks, fewer than the budget of "
                f"{self.budget:,.0f}; lower the budget or raise the maximums"
            )


def make_problem(
    model: Model,
    budget: Any,
    *,
    submodular: bool,
    optimizer: str = "auto",
    epsilon: float = 0.01,
    seed: int = 0,
    costs: Any = None,
    target: float | None = None,
    groups: Any = None,
    quotas: Any = None,
    initial: Any = None,
    exclude: Any = None,
    stop: str = "budget",
    effort: str = "medium",
    kind: type[Problem] = Problem,
) -> Problem:
    n_items, ground = model.n_items, model.ground
    check_choice("optimizer", optimizer, OPTIMIZERS)
    if optimizer in ("lazy", "lazier") and not submodular:
        raise ValueError(
            f"optimizer={optimizer!r} needs diminishing returns, but this {model.name} is not "
            "known to be submodular; use 'auto', 'naive' or 'stochastic'"
        )
    if not check_number("epsilon", epsilon, 0, above=True) < 1:
        raise ValueError(f"epsilon must be between 0 and 1, not {epsilon}")
    if (budget is None) == (target is None):
        raise ValueError("give a budget or a target" + ("" if budget is None else ", not both"))
    problem = kind.of(
        n_items=n_items,
        budget=math.inf,
        initial=model.resolve(initial, "initial"),
        barred=open_mask(exclude, ground, n_items, "exclude"),
        costs=None if costs is None else number_column("costs", costs, ground, n_items, "positive"),
        quotas=make_quotas(groups, quotas, ground, n_items),
        target=None if target is None else check_number("target", target),
        optimizer=optimizer,
        epsilon=float(epsilon),
        seed=check_seed(seed),
        stop=check_choice("stop", stop, MIN_SCORES),
        effort=check_choice("effort", effort, EFFORTS),
        submodular=submodular,
    )
    if budget is not None:
        problem = replace(problem, budget=_read_budget(budget, problem))
    problem.check_feasible()
    problem.settings.update(_settings(problem))
    return problem


def _read_budget(budget: Any, problem: Problem) -> float:
    costs = problem.costs
    if isinstance(budget, str):
        try:
            share = Fraction(budget.strip().removesuffix("%").strip()) / 100
        except (ValueError, ZeroDivisionError):
            share = Fraction(-1)
        if not budget.strip().endswith("%") or not 0 <= share <= 1:
            raise ValueError(
                f"budget must be a number or a share from '0%' to '100%', not {budget!r}"
            )
        if costs is not None:
            return float(share) * math.fsum(costs) * (1 + 1e-12 * (share == 1))
        budget = max(math.floor(share * problem.n_items + Fraction(1, 2)), int(share > 0))
        return min(budget, problem.n_allowed)
    if costs is not None:
        return check_number("budget", budget, 0)
    if not check_number("budget", budget, 0).is_integer():
        raise ValueError(
            f"budget must be a whole number without costs, not {budget}; write a share as '5%'"
        )
    count = check_count("budget", budget)
    if count > problem.n_allowed:
        some = "" if problem.n_allowed == problem.n_items else " neither held nor excluded"
        raise ValueError(
            f"budget is {count} but there are only {problem.n_allowed} items{some}; lower it"
        )
    return count


def _settings(problem: Problem) -> dict[str, Any]:
    """What a selection records of its options."""
    settings: dict[str, Any] = {"optimizer": problem.optimizer, "seed": problem.seed}
    if problem.target is None:
        settings["budget"] = problem.budget
    else:
        settings["target"] = problem.target
    optional = {
        "epsilon": problem.optimizer in ("stochastic", "lazier") and problem.epsilon,
        "stop": problem.stop != "budget" and problem.stop,
        "costs": problem.costs is not None,
        "quotas": problem.quotas is not None and (problem.quotas.rule or "per label"),
        "n_initial": len(problem.initial),
        "n_excluded": problem.n_excluded,
    }
    return settings | {name: value for name, value in optional.items() if value}

"""The values and the upper bound of a sum of monotone submodular terms."""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np

from dsubmod.optimize.composite import SumModel
from dsubmod.optimize.model import Model
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.scope import Coverage
from dsubmod.runtime import Runner, Scratch, progress_bar
from dsubmod.scale.certify import rounding
from dsubmod.scale.certify.certificate import Certificate
from dsubmod.scale.certify.cover import Cover
from dsubmod.scale.certify.gains import all_gains
from dsubmod.scale.certify.prices import Knapsack, tune
from dsubmod.sources import union

# Of the n / k items that a pick stands for, about half lie above an item's tuned price.
_LENGTH_IN_SHARES, _LEAST_LENGTH_IN_SHARES = 3, 1.5
_FEW_ENTRIES, _MANY_ENTRIES = 4e6, 4e7  # of all lists together
_SHORT_LIST, _LONG_LIST = 64, 320

# Where lists of all candidates would be too long, the most rewarding ones are listed in rounds.
_CANDIDATES_PER_PICK = 64
_SAMPLED_ITEMS_PER_PICK, _FEWEST_SAMPLED_ITEMS = 48, 4096
_SAMPLED_ROUNDS, _MOST_EXACT_ROUNDS = 3, 3
_WORTH_A_ROUND = 0.01  # of the room above a random subset


def split_terms(model: Model) -> tuple[list[tuple[float, Coverage]], list[tuple[float, Model]]]:
    """The facility location terms and the others, with their factors."""
    terms = model.terms if isinstance(model, SumModel) else [(1.0, model)]
    coverages, others = [], []
    for factor, term in terms:
        if factor and any(own is term for own in term.needs().coverages):
            coverages.append((factor, cast(Coverage, term)))
        elif factor:
            others.append((factor, term))
    return coverages, others


class Bound:
    """The steps of one proof. Arrays by candidate follow `candidates`."""

    def __init__(
        self, model: Model, problem: Problem, runner: Runner, scratch: Scratch, place: Any
    ) -> None:
        coverages, self.others = split_terms(model)
        self.covers = [Cover(factor, term, runner, scratch, place) for factor, term in coverages]
        self.problem, self.runner, self.scratch = problem, runner, scratch
        self.rng = np.random.default_rng(problem.seed)
        affordable = (1 if problem.costs is None else problem.costs) <= problem.budget
        self.candidates = np.flatnonzero(problem.allowed() & affordable)
        self.knapsack = Knapsack(problem.budget, problem.costs).on(self.candidates)
        self.held = [cover.by(problem.initial) for cover in self.covers]
        self.bonuses, self.constant = np.zeros(len(self.candidates)), 0.0

    def certificate(self, picks: np.ndarray, at_random: np.ndarray) -> Certificate:
        (value, prices), (random_value, _) = self._value(picks), self._value(at_random)
        allowance = sum(self._add_gains(factor, term, picks) for factor, term in self.others)
        if self.covers and len(self.candidates):
            bound = self._tuned_bound(prices, picks, random_value)
        else:
            bound = self._total(prices, self.bonuses, self.knapsack)
        if len(self.candidates) or len(self.problem.initial):  # else no similarity counts
            allowance += sum(map(rounding.cover_error, self.covers))
        allowance += 8 * rounding.UNIT * abs(bound)  # weights and given kernels are read as float32
        return Certificate(
            value=value,
            random_value=random_value,
            upper_bound=max(bound, value, random_value) + allowance,
            rounding=allowance,
        )

    def _value(self, items: np.ndarray) -> tuple[float, list[np.ndarray]]:
        """The value of some items beside the initial ones, and each term's covers."""
        covered = [
            np.maximum(cover.by(items), held)
            for cover, held in zip(self.covers, self.held, strict=True)
        ]
        items = union(items, self.problem.initial)
        rest = math.fsum(factor * term.value_of(items) for factor, term in self.others)
        return self._worth(covered) + rest, covered

    def _add_gains(self, factor: float, term: Model, picks: np.ndarray) -> float:
        """Bound a term by its value on some items plus gains. Returns what rounding may hide."""
        held = self.problem.initial if term.modular else union(self.problem.initial, picks)
        gains = factor * all_gains(term, held, self.candidates, self.runner, self.scratch)
        value = factor * term.value_of(held)
        self.bonuses += gains
        self.constant += value
        return rounding.relative_error(term) * (abs(value) + self.knapsack.best(gains))

    def _worth(self, prices: list[np.ndarray]) -> float:
        return math.fsum(cover.worth(own) for cover, own in zip(self.covers, prices, strict=True))

    def _total(self, prices: list[np.ndarray], rewards: np.ndarray, knapsack: Knapsack) -> float:
        return self.constant + self._worth(prices) + knapsack.best(rewards)

    def _tuned_bound(
        self, prices: list[np.ndarray], picks: np.ndarray, random_value: float
    ) -> float:
        n_candidates, n_picks = len(self.candidates), max(self.problem.expected_picks(), 1)
        shares = np.isin(self.candidates, picks).astype(np.float64)
        n_listed, length = list_sizes(sum(c.n_items for c in self.covers), n_candidates, n_picks)
        if n_listed == n_candidates or all(c.coverage.similarity.sparse for c in self.covers):
            # The lists hold every pair that counts, so they are the proof.
            return self._tune(np.arange(n_candidates), length, prices, shares, random_value)[0]

        n_sampled = max(_SAMPLED_ITEMS_PER_PICK * n_picks, _FEWEST_SAMPLED_ITEMS)
        least, listed = math.inf, np.flatnonzero(shares)
        hoped, known = math.inf, np.zeros(len(listed))  # the bound among those, and their rewards
        for count in range(_SAMPLED_ROUNDS + _MOST_EXACT_ROUNDS):
            exact = count >= _SAMPLED_ROUNDS
            rewards = self._rewards(prices, math.inf if exact else n_sampled)
            if exact:
                least = min(least, self._total(prices, rewards, self.knapsack))
                last = count + 1 == _SAMPLED_ROUNDS + _MOST_EXACT_ROUNDS
                if last or least - hoped <= _WORTH_A_ROUND * (least - random_value):
                    break
            rewards[listed] = known
            rates = np.where(shares > 0, np.inf, self.knapsack.per_cost(rewards))
            listed = np.sort(np.argsort(-rates, kind="stable")[:n_listed])
            hoped, prices, known = self._tune(listed, length, prices, shares, random_value)
        return least

    def _tune(
        self,
        listed: np.ndarray,
        length: int,
        prices: list[np.ndarray],
        shares: np.ndarray,
        random_value: float,
    ) -> tuple[float, list[np.ndarray], np.ndarray]:
        """The bound among some candidates, its prices and their rewards. Updates `shares`."""
        by_term = [
            cover.lists(self.candidates[listed], held, length, self.rng)
            for cover, held in zip(self.covers, self.held, strict=True)
        ]
        lists = [part for parts in by_term for part in parts]
        lowest = [np.concatenate([part.lowest for part in parts]) for parts in by_term]
        start = np.split(np.concatenate(prices), np.cumsum([len(of.lowest) for of in lists])[:-1])
        knapsack, offset = self.knapsack.on(listed), self.constant + self._worth(lowest)
        with progress_bar("prices", None, self.runner.progress) as advance:
            tuned = tune(
                lists, start, shares[listed], self.bonuses[listed], knapsack,
                random_value - offset, advance,
            )  # fmt: skip
        shares[listed] = tuned.shares
        prices = np.split(np.concatenate(tuned.prices), np.cumsum(list(map(len, prices)))[:-1])
        return self._total(prices, tuned.rewards, knapsack), prices, tuned.rewards

    def _rewards(self, prices: list[np.ndarray], n_sampled: float) -> np.ndarray:
        """Each candidate's reward, estimated if a term has more than `n_sampled` items."""
        rewards = self.bonuses.copy()
        for cover, own in zip(self.covers, prices, strict=True):
            items = np.arange(cover.n_items)
            if 2 * n_sampled < cover.n_items:
                items = np.sort(self.rng.choice(cover.n_items, int(n_sampled), replace=False))
            found = cover.rewards(self.candidates, own, items)[self.candidates]
            rewards += found * (cover.n_items / len(items))
        return rewards


def list_sizes(n_items: int, n_candidates: int, n_picks: int) -> tuple[int, int]:
    """How many candidates are listed, and how many of them for each item."""
    cheap = _FEW_ENTRIES / n_items
    longest = max(cheap, min(max(_MANY_ENTRIES / n_items, _SHORT_LIST), _LONG_LIST))
    if longest < _LEAST_LENGTH_IN_SHARES * n_candidates / n_picks:
        per_pick = min(_CANDIDATES_PER_PICK, longest / _LEAST_LENGTH_IN_SHARES)
        n_candidates = min(n_candidates, int(max(per_pick * n_picks, cheap)))
    wanted = max(_LENGTH_IN_SHARES * n_candidates / n_picks, _SHORT_LIST, cheap)
    return n_candidates, math.ceil(min(wanted, longest))

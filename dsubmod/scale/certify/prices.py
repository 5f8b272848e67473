"""Tuning the prices on lists, against a fractional selection that takes a share of each candidate.

The two take turns, as in a primal-dual hybrid gradient method: an item's price rises while the
shares above it add up to more than 1, and the shares follow the rewards.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dsubmod import core
from dsubmod.runtime import heartbeat, in_threads

MOST_STEPS = 600
_STEPS_PER_STAGE = 30
_BOLDNESS = 3  # times the step that surely converges; halved after each stage that stalls
_STALLS = 3
_STALLED = 1e-3  # of the room above a random subset: the least that a stage should gain
_WORTH_THREADS = 1 << 21  # entries


class Lists(NamedTuple):
    """For some items, all candidates above `lowest`, the most similar first, as CSR arrays."""

    starts: np.ndarray
    candidates: np.ndarray
    similarities: np.ndarray
    lowest: np.ndarray
    weights: np.ndarray


class Knapsack(NamedTuple):
    """Any part of a candidate may be taken, for that part of its cost. Without costs each is 1."""

    budget: float
    costs: np.ndarray | None

    def on(self, positions: np.ndarray) -> Knapsack:
        return Knapsack(self.budget, None if self.costs is None else self.costs[positions])

    def per_cost(self, rewards: np.ndarray) -> np.ndarray:
        return rewards if self.costs is None else rewards / self.costs

    def best(self, rewards: np.ndarray) -> float:
        """The most that the budget buys, of rewards that are not negative."""
        if self.costs is None:
            spare = len(rewards) - int(self.budget)
            return float(np.sum(np.partition(rewards, spare - 1)[spare:] if spare > 0 else rewards))
        rates = rewards / self.costs
        order = np.argsort(-rates)
        last = np.searchsorted(np.cumsum(self.costs[order]), self.budget)
        # This is a bound at any rate, so rounding in the choice of the last item does no harm.
        rate = rates[order[last]] if last < len(order) else 0.0
        return float(rate * self.budget + np.maximum(rewards - rate * self.costs, 0).sum())

    def fit(self, wishes: np.ndarray, steps: np.ndarray, rate: float) -> tuple[np.ndarray, float]:
        """Shares near `wishes` that keep the budget, and the rate charged, sought from `rate`."""
        costs = 1.0 if self.costs is None else self.costs
        slopes = steps * costs
        low, high = 0.0, max(float((wishes / slopes).max()), 0.0)
        for _ in range(50):
            shares = np.clip(wishes - rate * slopes, 0, 1)
            over = float(np.sum(shares * costs)) - self.budget
            if abs(over) <= 1e-4 * self.budget or (over < 0 and not rate):
                break
            low, high = (rate, high) if over > 0 else (low, min(rate, high))
            slope = float(np.sum((slopes * costs)[(shares > 0) & (shares < 1)]))
            rate = rate + over / slope if slope else -1.0
            if not low < rate < high:
                rate = (low + high) / 2
        return shares, rate


class Tuned(NamedTuple):
    prices: list[np.ndarray]  # for each of the lists
    rewards: np.ndarray
    shares: np.ndarray


def tune(
    lists: Sequence[Lists],
    prices: Sequence[np.ndarray],
    shares: np.ndarray,
    bonuses: np.ndarray,
    knapsack: Knapsack,
    random_value: float,
    advance: Callable[[int], object],
) -> Tuned:
    """The best prices met from these on. `random_value` is measured from the lists' `lowest`."""
    moving = [np.maximum(own, of.lowest) for own, of in zip(prices, lists, strict=True)]
    large = sum(len(of.candidates) for of in lists) >= _WORTH_THREADS

    def step(stride: float) -> tuple[float, np.ndarray, np.ndarray]:
        """Move the prices. Returns the bound, the rewards, and the weight behind each reward."""
        narrow = shares.astype(np.float32)

        def move(first: int) -> np.ndarray:
            totals = np.zeros((len(shares), 2))
            for own, of in list(zip(moving, lists, strict=True))[first :: 2 if large else 1]:
                core.move_prices(*of, narrow, stride, own, totals)
            return totals

        heartbeat()
        excesses, loads = (np.add(*in_threads(move, range(2))) if large else move(0)).T
        paid = sum(
            np.sum((own - of.lowest) * of.weights) for own, of in zip(moving, lists, strict=True)
        )
        return paid + knapsack.best(excesses + bonuses), excesses + bonuses, loads

    least, rewards, _ = step(0)
    best = Tuned([own.copy() for own in moving], rewards, shares)
    stride, lightest = _scales(lists)
    rate, n_stalls, before = 0.0, 0, least
    for count in range(1, MOST_STEPS + 1 if stride else 0):
        earlier = rewards
        bound, rewards, loads = step(stride)
        if bound < least:
            least, best = bound, Tuned([own.copy() for own in moving], rewards, shares)
        steps = _BOLDNESS / 2**n_stalls / (stride * np.maximum(loads, lightest))
        shares, rate = knapsack.fit(shares + steps * (2 * rewards - earlier), steps, rate)
        advance(1)
        if count % _STEPS_PER_STAGE == 0:
            n_stalls += before - least <= _STALLED * max(least - random_value, 0)
            before = least
            if n_stalls == _STALLS:
                break
    return best._replace(shares=shares)


def _scales(lists: Sequence[Lists]) -> tuple[float, float]:
    """How far prices have to move, and the weight of an item; 0 if no item lists anything."""
    total = weight = count = 0.0
    for of in lists:
        listing = np.flatnonzero(np.diff(of.starts))
        first, stop = of.starts[listing], of.starts[listing + 1]
        # The very nearest, often the item itself, lie far above the rest.
        spreads = of.similarities[first + (stop - first) // 16] - of.lowest[listing]
        total += float(np.sum(spreads * of.weights[listing]))
        weight, count = weight + of.weights[listing].sum(), count + len(listing)
    return (total / weight, weight / count) if total else (0.0, 0.0)

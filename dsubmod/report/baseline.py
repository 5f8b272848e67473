"""The random subset that a selection is compared with."""

from typing import Any

import numpy as np

from dsubmod.report.columns import Lazy
from dsubmod.sources.columns import Column, Listed
from dsubmod.sources.items import any_of, open_mask

# Kept apart from the streams that the same seed gives the selection itself.
_STREAM = 0xBA5E


class Baseline:
    """Items in random order, drawn under the selection's own rules.

    None is held or excluded, and with costs a subset matches the picks' cost, not their number.
    Only the costs of the picks and of the items drawn are looked up.
    """

    def __init__(
        self,
        picks: np.ndarray,
        n_items: int,
        *,
        seed: int = 0,
        costs: Any = None,
        initial: np.ndarray | None = None,
        exclude: Any = None,
    ) -> None:
        nothing = np.empty(0, np.int64)
        self.picks = picks
        self.initial = nothing if initial is None else initial
        is_array = costs is not None and not isinstance(costs, Lazy | Column)
        self.costs = np.asarray(costs, np.float64) if is_array else costs
        held = Listed(np.sort(self.initial), n_items)
        barred = any_of([held, open_mask(exclude, None, n_items, "exclude")])
        n_allowed = n_items - sum(int(np.count_nonzero(block)) for _, block in barred.blocks())
        n_drawn = len(picks)
        self._pick_totals = self._running_costs(picks)
        while True:
            rng = np.random.default_rng([seed, _STREAM])
            places = rng.choice(n_allowed, min(n_drawn, n_allowed), replace=False)
            self._order = _allowed_at(barred, places)
            self._random_totals = self._running_costs(self._order)
            if n_drawn >= n_allowed or self._random_totals[-1] >= self._pick_totals[-1]:
                break
            n_drawn *= 4

    def _running_costs(self, items: np.ndarray) -> np.ndarray:
        """The cost of the first 0, 1, 2... of `items`."""
        costs = np.ones(len(items)) if self.costs is None else self.costs[items]
        return np.append(0, np.cumsum(costs, dtype=np.float64))

    def subsets(self, n_picks: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the first `n_picks` picks and their random match, each after the held items."""
        picks = self.picks[:n_picks]
        spent = self._pick_totals[len(picks)] * (1 + 1e-12)  # Sums round differently by order.
        n_random = np.searchsorted(self._random_totals, spent, "right") - 1
        return (
            np.concatenate([self.initial, picks]),
            np.concatenate([self.initial, self._order[:n_random]]),
        )

    def values(self, function: Any, sizes: list[int], **where: Any) -> np.ndarray:
        """Return a row of (picks' value, random value) for each size, all on one sample."""
        from dsubmod.scale import estimate_values

        subsets = [subset for size in sizes for subset in self.subsets(size)]
        try:
            return np.reshape(estimate_values(function, subsets, **where), (-1, 2))
        except ValueError:
            # A random subset may have no value, as on a singular kernel. Any other fault recurs.
            values = estimate_values(function, subsets[::2], **where)
            return np.column_stack([values, np.full(len(sizes), np.nan)])


def _allowed_at(barred: Column, places: np.ndarray) -> np.ndarray:
    """The items at these places among those that are not barred."""
    order, items, n_before = np.argsort(places), np.empty_like(places), 0
    ascending = places[order]
    for start, block in barred.blocks():
        allowed = start + np.flatnonzero(~block)
        own = slice(*np.searchsorted(ascending, [n_before, n_before + len(allowed)]))
        items[order[own]] = allowed[ascending[own] - n_before]
        n_before += len(allowed)
    return items


def format_values(value: float, random_value: float) -> tuple[str, str]:
    """Write two values to the same decimal place, which shows six digits of the larger."""
    largest = max((abs(v) for v in (value, random_value) if np.isfinite(v)), default=0)
    decimals = max(0, 5 - int(np.floor(np.log10(largest)))) if largest else 0
    if value.is_integer() and random_value.is_integer():
        decimals = 0
    random_text = "undefined" if np.isnan(random_value) else f"{random_value:,.{decimals}f}"
    return f"{value:,.{decimals}f}", random_text

"""The random subset that a selection is compared with."""

from typing import Any

import numpy as np

# Kept apart from the streams that the same seed gives the selection itself.
_STREAM = 0xBA5E


class Baseline:
    """Items in random order, drawn under the selection's own rules.

    None is held or excluded, and with costs a subset matches the picks' cost, not their number.
    """

    def __init__(
        self,
        picks: np.ndarray,
        n_items: int,
        *,
        seed: int = 0,
        costs: np.ndarray | None = None,
        initial: np.ndarray | None = None,
        exclude: np.ndarray | None = None,
    ) -> None:
        nothing = np.empty(0, np.int64)
        self.picks = picks
        self.initial = nothing if initial is None else initial
        self.costs = None if costs is None else np.asarray(costs, np.float64)
        barred = np.union1d(self.initial, nothing if exclude is None else exclude)
        n_drawn = n_items if costs is not None else min(n_items, len(picks) + len(barred))
        drawn = np.random.default_rng([seed, _STREAM]).choice(n_items, n_drawn, replace=False)
        self._order = drawn[~np.isin(drawn, barred)]

    def subsets(self, n_picks: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the first `n_picks` picks and their random match, each after the held items."""
        picks = self.picks[:n_picks]
        n_random = n_picks
        if self.costs is not None:
            spent = self.costs[picks].sum() * (1 + 1e-12)  # Sums round differently by order.
            n_random = int(np.searchsorted(np.cumsum(self.costs[self._order]), spent, "right"))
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


def format_values(value: float, random_value: float) -> tuple[str, str]:
    """Write two values to the same decimal place, which shows six digits of the larger."""
    largest = max((abs(v) for v in (value, random_value) if np.isfinite(v)), default=0)
    decimals = max(0, 5 - int(np.floor(np.log10(largest)))) if largest else 0
    if value.is_integer() and random_value.is_integer():
        decimals = 0
    random_text = "undefined" if np.isnan(random_value) else f"{random_value:,.{decimals}f}"
    return f"{value:,.{decimals}f}", random_text

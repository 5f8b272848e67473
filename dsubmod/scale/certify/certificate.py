"""The result of `certify`."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """How close some picks provably are to the best possible. ``str`` says it in a sentence.

    Attributes
    ----------
    value, random_value : float
        The function's value on the picks, and on one random subset of the same size or cost.
    upper_bound : float
        No selection within the budget is worth more.
    rounding : float
        The part of `upper_bound` that allows for rounding.
    """

    value: float
    random_value: float
    upper_bound: float
    rounding: float

    @property
    def share(self) -> float:
        """(value - random_value) / (upper_bound - random_value); 1 if any subset is the best."""
        if self._is_all_alike():
            return 1.0
        room = self.upper_bound - self.random_value
        return (self.value - self.random_value) / room if room > 0 else 0.0

    def _is_all_alike(self) -> bool:
        """Whether both values meet the bound, and rounding is too small to hide a better set."""
        meet = self.upper_bound - min(self.value, self.random_value) <= 1.01 * self.rounding
        return meet and self.rounding <= 1e-3 * abs(self.upper_bound) + 1e-30

    def __str__(self) -> str:
        if self._is_all_alike():
            return "The picks are the best possible to within rounding, but so is a random subset."
        if self.value <= self.random_value:
            return "The picks are no better than a random subset."
        percent = min(math.floor(1000 * self.share), 999) / 10  # down, as it is a promise
        return (
            f"The picks are at least {percent:g}% of the way from a random subset to the best "
            "possible."
        )

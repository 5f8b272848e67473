"""The forecast that plans rest on."""

from __future__ import annotations

from dataclasses import dataclass


class SampleSize(int):
    """A number of represented items that is a sample of every side, a separate one too."""


@dataclass(frozen=True)
class Cost:
    """A rough forecast of exact greedy, from sizes alone so that every machine plans alike."""

    n_bytes: float
    seconds: float
    given_bytes: float = 0  # for a copy of a kernel that this process holds anyway

    def __add__(self, other: Cost) -> Cost:
        return Cost(
            self.n_bytes + other.n_bytes,
            self.seconds + other.seconds,
            self.given_bytes + other.given_bytes,
        )

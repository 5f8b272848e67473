"""Checks of single arguments, with the messages that users see."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any


def check_number(name: str, value: Any, low: float = -math.inf, *, above: bool = False) -> float:
    """`value` as a finite float that is at least `low`, or with `above` more than it."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}")
    if number < low or (above and number == low):
        raise ValueError(f"{name} must be {'above' if above else 'at least'} {low:g}, not {value}")
    return number


def check_count(name: str, value: Any, low: int = 0) -> int:
    if not check_number(name, value, low).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value}")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def check_seed(seed: Any) -> int:
    return check_count("seed", 0 if seed is None else seed) % 2**64

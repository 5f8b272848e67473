"""Arguments that hold one value per item: weights, costs, scores and labels."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dsubmod.sources import open_ground_set
from dsubmod.sources.ids import series_index, warn_if_reordered
from dsubmod.stores import GroundSet

_DIGIT_SHIFTS = np.array([0, 22, 44], np.uint64)


def per_item(name: str, values: Any, ground: GroundSet | None, count: int | None) -> np.ndarray:
    """`values`, or the column that it names, as a 1-D array of `count` entries."""
    if isinstance(values, str):
        if ground is None:
            raise ValueError(f"{name}: there is no data to hold a column {values!r}; pass values")
        try:
            values = ground.column(values)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    if hasattr(values, "detach"):
        values = values.detach()
    if isinstance(values, np.ma.MaskedArray) and values.mask.any():
        raise ValueError(f"{name}: row {values.mask.argmax()} is masked; fill it in")
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must be 1-D, with a single value in each row") from None
    if array.dtype.kind == "U" and isinstance(values, list | tuple):
        array = np.array(values, object)  # NumPy would turn a NaN among words into "nan"
    if array.ndim != 1 or count not in (None, len(array)):
        wanted = "1-D" if count is None else f"1-D with {count:,} entries"
        raise ValueError(f"{name} must be {wanted}, not of shape {array.shape}")
    warn_if_reordered(name, series_index(values), ground)
    return array


def numbers(
    name: str, values: Any, ground: GroundSet | None, count: int | None, sign: str = "finite"
) -> np.ndarray:
    """Like `per_item`, as float64 that is "finite", "non-negative" or "positive"."""
    array = per_item(name, values, ground, count)
    try:
        if array.dtype.kind not in "biufO":
            raise ValueError
        array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers, not {array.dtype} values") from None
    good = np.abs(array) < 3e38
    if sign != "finite":
        good &= array > 0 if sign == "positive" else array >= 0
    if not good.all():
        row = int(good.argmin())
        wanted = "finite" if sign == "finite" else f"finite and {sign}"
        raise ValueError(f"{name} must be {wanted}, but row {row} holds {array[row]}; repair it")
    return array


def label_codes(
    name: str, labels: Any, ground: GroundSet | None, count: int
) -> tuple[list[Any], np.ndarray]:
    """The distinct labels in order, and each item's position among them."""
    array = per_item(name, labels, ground, count)
    if array.dtype.kind != "O":
        if array.dtype.kind == "f" and np.isnan(array).any():
            raise ValueError(f"{name}: row {np.isnan(array).argmax()} has no label; give it one")
        distinct, codes = np.unique(array, return_inverse=True)
        return distinct.tolist(), codes.astype(np.int32)
    values = array.tolist()  # hashing objects is far faster than sorting them
    try:
        ordered = sorted(set(values))
        if any(map(_is_missing, ordered)):
            raise TypeError
    except TypeError:
        missing = (row for row, value in enumerate(values) if _is_missing(value))
        odd = (row for row, value in enumerate(values) if type(value) is not type(values[0]))
        row = next(missing, next(odd, 0))
        raise TypeError(
            f"{name}: row {row} holds {values[row]!r}; give every item a label, all of one type"
        ) from None
    code_of = {label: code for code, label in enumerate(ordered)}
    return ordered, np.array([code_of[value] for value in values], np.int32)


def _is_missing(label: Any) -> bool:
    return label is None or (isinstance(label, float) and math.isnan(label))


def is_empty(vectors: Any) -> bool:
    """Whether this is a list or matrix without rows."""
    if isinstance(vectors, list | tuple):
        return not vectors
    return tuple(getattr(vectors, "shape", ()))[:1] == (0,)


def to_digits(values: np.ndarray) -> np.ndarray:
    """Each float64's bits as three whole numbers, which a ground set's float32 holds exactly."""
    bits = np.ascontiguousarray(values, np.float64).view(np.uint64)
    return (bits[:, None] >> _DIGIT_SHIFTS & np.uint64((1 << 22) - 1)).astype(np.float32)


def from_digits(digits: np.ndarray) -> np.ndarray:
    """The inverse of `to_digits`."""
    low, middle, high = (digits.astype(np.uint64) << _DIGIT_SHIFTS).T
    return (low | middle | high).view(np.float64)


def as_input(name: str, values: np.ndarray) -> GroundSet:
    """A value or its digits per item, as a ground set that is partitioned along with the data."""
    return open_ground_set(values[:, None] if values.ndim == 1 else values, name)

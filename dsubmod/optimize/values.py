"""Arguments that hold one value per item: weights, costs, scores and labels."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from dsubmod.sources import open_ground_set
from dsubmod.sources.columns import ArrayColumn, Column, ColumnGround, KeptColumn, Mapped
from dsubmod.sources.ids import series_index, warn_if_reordered
from dsubmod.stores import GroundSet
from dsubmod.stores.ground import is_instance

_DIGIT_SHIFTS = np.array([0, 22, 44], np.uint64)
MOST_CLUSTERS = 1 << 24  # labels travel as float32


def open_column(name: str, values: Any, ground: GroundSet | None, count: int | None) -> Column:
    """`values`, or the column that it names, checked to have `count` entries but not read."""
    if isinstance(values, str):
        if ground is None:
            raise ValueError(f"{name}: there is no data to hold a column {values!r}; pass values")
        try:
            ground.column(values, [])
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        values = KeptColumn(ground, values)
    if isinstance(values, Column):
        _check_shape(name, (len(values),), count)
        return values
    array = values if is_instance(values, "zarr", "Array") else _as_array(name, values)
    _check_shape(name, array.shape, count)
    warn_if_reordered(name, series_index(values), ground)
    return ArrayColumn(array)


def _as_array(name: str, values: Any) -> np.ndarray:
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
    return array


def _check_shape(name: str, shape: tuple[int, ...], count: int | None) -> None:
    if len(shape) != 1 or count not in (None, shape[0]):
        wanted = "1-D" if count is None else f"1-D with {count:,} entries"
        raise ValueError(f"{name} must be {wanted}, not of shape {shape}")


def per_item(name: str, values: Any, ground: GroundSet | None, count: int | None) -> np.ndarray:
    """Like `open_column`, as an array."""
    return np.asarray(open_column(name, values, ground, count))


def number_column(
    name: str, values: Any, ground: GroundSet | None, count: int | None, sign: str = "finite"
) -> Column:
    """Like `open_column`, as float64 that one pass found "finite", "non-negative" or "positive"."""
    column = open_column(name, values, ground, count)
    for start, block in column.blocks():
        try:
            if block.dtype.kind not in "biufO":
                raise ValueError
            block = _as_floats(block)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must hold real numbers, not {block.dtype} values") from None
        good = np.abs(block) < 3e38
        if sign != "finite":
            good &= block > 0 if sign == "positive" else block >= 0
        if not good.all():
            at = int(good.argmin())
            wanted = "finite" if sign == "finite" else f"finite and {sign}"
            raise ValueError(
                f"{name} must be {wanted}, but row {start + at} holds {block[at]}; repair it"
            )
    return Mapped(_as_floats, column)


def _as_floats(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float64)


def numbers(
    name: str, values: Any, ground: GroundSet | None, count: int | None, sign: str = "finite"
) -> np.ndarray:
    """Like `number_column`, as an array."""
    return np.asarray(number_column(name, values, ground, count, sign))


def label_column(
    name: str, labels: Any, ground: GroundSet | None, count: int
) -> tuple[list[Any], Column]:
    """The distinct labels in order, and each item's position among them."""
    column = open_column(name, labels, ground, count)
    distinct = column.read(0, 0)
    if distinct.dtype.kind == "O":  # hashing objects is far faster than sorting them
        ordered = _distinct_objects(name, column)
        code_of = {label: code for code, label in enumerate(ordered)}
        return ordered, Mapped(partial(_looked_up, code_of), column)
    found = [distinct]
    for start, block in column.blocks():
        if block.dtype.kind == "f" and np.isnan(block).any():
            row = start + np.isnan(block).argmax()
            raise ValueError(f"{name}: row {row} has no label; give it one")
        found.append(np.unique(block))
        if sum(map(len, found)) > 2 * len(found[0]):  # so that many labels are merged seldom
            found = [np.unique(np.concatenate(found))]
    distinct = np.unique(np.concatenate(found))
    return distinct.tolist(), Mapped(partial(_positions, distinct), column)


def _distinct_objects(name: str, column: Column) -> list[Any]:
    try:
        ordered = sorted(set(column))
        if not any(map(_is_missing, ordered)):
            return ordered
    except TypeError:
        pass
    first = next(iter(column))
    missing = (pair for pair in enumerate(column) if _is_missing(pair[1]))
    odd = (pair for pair in enumerate(column) if type(pair[1]) is not type(first))
    row, value = next(missing, None) or next(odd, (0, first))
    raise TypeError(f"{name}: row {row} holds {value!r}; give every item a label, all of one type")


def _looked_up(code_of: dict[Any, int], labels: np.ndarray) -> np.ndarray:
    return np.fromiter(map(code_of.__getitem__, labels.tolist()), np.int32, len(labels))


def _positions(distinct: np.ndarray, labels: np.ndarray) -> np.ndarray:
    if distinct.dtype.kind in "iu" and distinct[0] == 0 and distinct[-1] == len(distinct) - 1:
        return labels.astype(np.int32)
    return np.searchsorted(distinct, labels).astype(np.int32)


def label_codes(
    name: str, labels: Any, ground: GroundSet | None, count: int
) -> tuple[list[Any], np.ndarray]:
    """Like `label_column`, as an array."""
    distinct, codes = label_column(name, labels, ground, count)
    return distinct, np.asarray(codes)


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


def as_input(name: str, values: np.ndarray | Column) -> GroundSet:
    """A value or its digits per item, as a ground set that is partitioned along with the data."""
    if isinstance(values, Column) and not values.in_memory:
        return ColumnGround(values, name)
    values = np.asarray(values)  # converted now, so the caller's array is free to change
    return open_ground_set(values[:, None] if values.ndim == 1 else values, name)


class Labels(ColumnGround):
    """Each item's cluster, from 0 up, as such an input."""

    def __init__(self, codes: Column, name: str) -> None:
        super().__init__(ArrayColumn(np.asarray(codes)) if codes.in_memory else codes, name)

    @classmethod
    def given(cls, name: str, labels: Any, ground: GroundSet | None, count: int) -> Labels:
        distinct, codes = label_column(name, labels, ground, count)
        if len(distinct) > MOST_CLUSTERS:
            raise ValueError(f"{name}: at most {MOST_CLUSTERS:,} clusters are supported")
        return cls(codes, name)

    @classmethod
    def of_input(cls, labels: GroundSet) -> Labels:
        """A user's own model may have made its labels with `as_input`."""
        if isinstance(labels, Labels):
            return labels
        return cls(ArrayColumn(labels.read(0, labels.n_items, np.int32)[:, 0]), labels.name)

    @cached_property
    def sizes(self) -> np.ndarray:
        sizes = np.zeros(0, np.int64)
        for _, block in self.source.blocks():
            counts = np.bincount(block, minlength=len(sizes))
            counts[: len(sizes)] += sizes
            sizes = counts
        return sizes

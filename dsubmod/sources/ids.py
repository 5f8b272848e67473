"""Telling ids from row numbers, and finding the rows that have some ids."""

from __future__ import annotations

import os
import weakref
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from dsubmod.runtime.errors import warn_user
from dsubmod.sources.columns import ArrayColumn, Column, KeptColumn
from dsubmod.stores.ground import GroundSet, as_column, as_text, is_instance


class _Named:
    def __init__(self, values: Any) -> None:
        if isinstance(values, _Named):
            raise TypeError(f"{type(self).__name__} takes plain values, not {values!r}")
        if not isinstance(values, str | os.PathLike):
            values = _as_vector(values, type(self).__name__)
        self.values = values

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.values!r})"


class Ids(_Named):
    """Items named by their ids: a DataFrame's index, or a table's id column.

    It serves wherever items are named, as in ``exclude=Ids(labelled.index)``. Data without ids
    has its row numbers for ids.

    Parameters
    ----------
    values : sequence or path
        The ids, or a file that lists them.

    Examples
    --------
    >>> import dsubmod as ds
    >>> import pandas as pd
    >>> frame = pd.DataFrame([[1.0, 0], [1, 1], [0, 1]], index=[2, 0, 1])
    >>> ds.select(frame, 1, exclude=ds.Ids([0, 1])).ids.tolist()
    [2]
    """


class RowNumbers(_Named):
    """Items named by position, from 0. Plain integers mean the same, but warn if they could be ids.

    Parameters
    ----------
    values : sequence of int, or path
        The row numbers, or a file that lists them.

    Examples
    --------
    >>> import dsubmod as ds
    >>> import pandas as pd
    >>> frame = pd.DataFrame([[1.0, 0], [1, 1], [0, 1]], index=[2, 0, 1])
    >>> ds.select(frame, 1, exclude=ds.RowNumbers([0, 1])).ids.tolist()
    [1]
    """


def _as_vector(values: Any, name: str) -> np.ndarray:
    if not hasattr(values, "__array__") and hasattr(values, "__iter__"):
        # One by one, so that a MultiIndex's tuples stay whole and large integers exact.
        values = np.fromiter(values, object)
    vector = as_column(np.atleast_1d(np.asarray(values)))
    if vector.ndim != 1:
        raise ValueError(f"{name} takes one value per item, not an array of shape {vector.shape}")
    if vector.dtype.kind == "b":
        raise TypeError(f"{name} does not take a mask; pass the mask by itself")
    if vector.dtype.kind == "f" and (np.abs(vector) < 2**53).all() and not (vector % 1).any():
        return vector.astype(np.int64)  # pandas turns integers into floats at the first gap
    return vector


# Known by identity, since a subclass of ndarray would spread to all that is computed from it.
_row_arrays: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()


def known_rows(rows: np.ndarray) -> np.ndarray:
    """`rows`, marked so that neither this array nor a slice of it is suspected of holding ids."""
    rows = rows if rows.base is None else rows.copy()
    _row_arrays[id(rows)] = rows
    return rows


def is_known_rows(values: Any) -> bool:
    return isinstance(values, np.ndarray) and any(
        id(array) in _row_arrays for array in (values, values.base)
    )


def match_ids(ids: np.ndarray, ground: GroundSet, name: str) -> np.ndarray:
    """The rows that have these ids."""
    if ids.dtype.kind == "O" and ground.ids([0]).dtype.kind == "f":
        with suppress(ValueError):  # CSV holds the id 4 as "4.0"
            ids = ids.astype(np.float64)
    rows = dict.fromkeys(_keys(ids), -1)
    for key, row in _occurrences(ids, ground):
        if rows[key] >= 0:
            raise ValueError(
                f"{name}: rows {rows[key]} and {row} both have the id {key!r}; make the ids "
                "unique, or pass indices"
            )
        rows[key] = row
    absent = [key for key, row in rows.items() if row < 0]
    if absent:
        message = (
            f"{name}: {len(absent):,} of {len(rows):,} ids are not in {ground.name}, such as "
            f"{absent[0]!r}"
        )
        # An absent item cannot be picked anyway, but one that is held would change the gains.
        if name != "exclude" or len(absent) == len(rows):
            raise ValueError(f"{message}; use ids or a selection made from this data")
        warn_user(message)
    return np.array([row for row in rows.values() if row >= 0], np.int64)


def rows_in_place(ids: np.ndarray, rows: np.ndarray, ground: GroundSet) -> bool:
    """Whether picks are still in the rows that they had, which settles ids that repeat."""
    in_range = ((rows >= 0) & (rows < ground.n_items)).all()
    return bool(in_range) and _keys(ground.ids(rows)) == _keys(ids)


def other_reading(numbers: np.ndarray, ground: GroundSet | None) -> str | None:
    """If these row numbers would name other items as ids, an example of the difference."""
    if ground is None or not ground.has_ids or not len(numbers):
        return None
    own = _keys(ground.ids(numbers))
    if set(own) == set(_keys(numbers)) or not any(key.lstrip("-").isdigit() for key in own):
        return None  # the second test spares data with words for ids a pass over them
    named = set(numbers.tolist())
    for key, row in _occurrences(numbers, ground):
        if row not in named:
            return f"the id {key} is in row {row}"
    return None


def _keys(ids: np.ndarray) -> list[str]:
    """Ids are compared as text, since CSV has no types."""
    if ids.dtype.kind == "f":
        return [str(int(value) if value.is_integer() else value) for value in ids.tolist()]
    return list(map(str, ids.tolist())) if ids.dtype.kind in "iu" else as_text(ids).tolist()


def _occurrences(ids: np.ndarray, ground: GroundSet) -> Iterator[tuple[str, int]]:
    wanted = set(_keys(ids))
    for start, block in KeptColumn(ground, None).blocks():
        rows = np.arange(start, start + len(block))
        if block.dtype.kind == ids.dtype.kind == "i":
            found = np.isin(block, ids)
            rows, block = rows[found], block[found]
        keys = block if block.dtype.kind == "O" else _keys(block)
        yield from (pair for pair in zip(keys, rows.tolist(), strict=True) if pair[0] in wanted)


def series_index(values: Any) -> Any:
    """The index of a pandas Series, and None for anything else."""
    return values.index if is_instance(values, "pandas", "Series") else None


def warn_if_reordered(name: str, index: Any, ground: GroundSet | None) -> None:
    """Values go by position, so warn if their pandas index lists the items in another order."""
    if index is None or ground is None or len(index) != ground.n_items:
        return
    if ground.frame_index is not None and index.equals(ground.frame_index):
        return
    orders: list[Column] = []
    if ground.frame_index is not None:
        orders.append(ArrayColumn(np.asarray(ground.frame_index)))
    if ground.has_ids:
        orders.append(KeptColumn(ground, None))
    if not orders:
        return
    in_order, in_any_order = _hashes(ArrayColumn(np.asarray(index)))
    known, known_in_any_order = zip(*map(_hashes, orders), strict=True)
    if in_order not in known and in_any_order in known_in_any_order:
        warn_user(
            f"{name} is matched to the items by position, but its index has them in another order "
            "than the data; to match by label pass values.loc[ids], with the data's index or ids, "
            "and to keep this order pass values.to_numpy()"
        )


def _hashes(ids: Column) -> tuple[int, int]:
    """One hash that depends on the order of the ids, and one that does not."""
    in_order = in_any_order = 0
    for _, block in ids.blocks():
        keys = tuple(_keys(block))
        in_order, in_any_order = hash((in_order, keys)), in_any_order + sum(map(hash, keys))
    return in_order, in_any_order

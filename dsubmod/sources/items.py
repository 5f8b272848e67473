"""The ways to name a set of items, as `initial=` and `exclude=` take them."""

from __future__ import annotations

import os
from functools import partial
from typing import Any

import numpy as np

from dsubmod.runtime import locations, storage
from dsubmod.runtime.errors import warn_user
from dsubmod.sources.columns import ArrayColumn, Column, KeptColumn, Listed, Mapped
from dsubmod.sources.ids import (
    Ids,
    RowNumbers,
    is_known_rows,
    known_rows,
    match_ids,
    other_reading,
    rows_in_place,
    series_index,
    warn_if_reordered,
)
from dsubmod.stores.ground import GroundSet, as_text, check_range, is_instance, list_names

Spelling = tuple[str, str]  # how the user says "these are ids", and "these are row numbers"
_IN_PYTHON = ("dsubmod.Ids(...)", "dsubmod.RowNumbers(...)")


def resolve_items(
    spec: Any, ground: GroundSet | None, n_items: int, name: str, spelling: Spelling = _IN_PYTHON
) -> np.ndarray:
    """Sorted, distinct rows from row numbers, ids, a mask, a column, a file or a selection."""
    if spec is None:
        return np.empty(0, np.int64)
    if isinstance(spec, Ids):
        spec = _from_ids(spec.values, ground, name)
    elif isinstance(spec, RowNumbers):
        spec = known_rows(_listed(spec.values, "index", ground, name).copy())
    elif isinstance(spec, str) and ground is not None and spec in ground.column_names:
        blocks = open_mask(spec, ground, n_items, name).blocks()
        return known_rows(np.concatenate([start + np.flatnonzero(of) for start, of in blocks]))
    elif isinstance(spec, str | os.PathLike):
        spec = _from_file(spec, ground, name, spelling)
    elif hasattr(spec, "indices") and not callable(spec.indices):
        spec = _from_selection(spec, ground, name, spelling)
    elif not hasattr(spec, "__array__") and hasattr(spec, "__iter__"):
        spec = list(spec)
    items = np.atleast_1d(np.asarray(spec))
    if items.size == 0:
        return np.empty(0, np.int64)
    if items.dtype.kind == "b":
        if items.shape != (n_items,):
            raise ValueError(
                f"{name} is a mask of shape {items.shape}; give one value for each of the "
                f"{n_items:,} items"
            )
        warn_if_reordered(name, series_index(spec), ground)
        return known_rows(np.flatnonzero(items).astype(np.int64))

    may_be_ids = ground is not None and ground.has_ids and not is_known_rows(spec)
    hint = f"; for ids, use {spelling[0]}" if may_be_ids else ""
    if items.dtype.kind not in "iu" or items.ndim != 1:
        raise TypeError(
            f"{name} must be integer indices, a boolean mask, a column's name or an earlier "
            f"selection, not {items.dtype} values of shape {items.shape}{hint}"
        )
    try:
        check_range(items, n_items, name)
    except ValueError as error:
        raise ValueError(f"{error}{hint}") from None
    rows = union(items)
    if may_be_ids:
        _warn_if_ambiguous(rows, "row numbers", ground, name, spelling)
    return known_rows(rows)


def open_mask(
    spec: Any, ground: GroundSet | None, n_items: int, name: str, spelling: Spelling = _IN_PYTHON
) -> Column:
    """Like `resolve_items`, as true or false for each item. A mask or a column is not copied."""
    if isinstance(spec, Column):
        return spec
    if isinstance(spec, str) and ground is not None and spec in ground.column_names:
        column, where = KeptColumn(ground, spec), f"{name}: column {spec!r}"
        if column.read(0, 0).dtype == bool:
            return column
        for start, block in column.blocks():
            _mask(block, where, start)
        return Mapped(partial(_mask, name=where), column)
    is_array = type(spec) in (np.ndarray, np.memmap) or is_instance(spec, "zarr", "Array")
    if is_array and spec.dtype == bool and spec.shape == (n_items,):
        return ArrayColumn(spec)
    return Listed(resolve_items(spec, ground, n_items, name, spelling), n_items)


def any_of(masks: list[Column]) -> Column:
    return masks[0] if len(masks) == 1 else Mapped(_any, *masks)


def _any(*masks: np.ndarray) -> np.ndarray:
    return np.logical_or.reduce(masks)


def _warn_if_ambiguous(
    numbers: np.ndarray, taken_as: str, ground: GroundSet | None, name: str, spelling: Spelling
) -> None:
    if example := other_reading(numbers, ground):
        warn_user(
            f"{name}: the integers are taken as {taken_as}, but ids and row numbers differ in this "
            f"data ({example}); say which you mean, with {spelling[0]} or {spelling[1]}"
        )


def union(*item_lists: np.ndarray) -> np.ndarray:
    """As `np.unique` of them all, which hashes, and takes ten times as long on ascending lists."""
    items = np.concatenate([np.empty(0, np.int64), *item_lists], dtype=np.int64)
    items.sort()
    first = np.ones(len(items), bool)
    np.not_equal(items[1:], items[:-1], out=first[1:])
    return items[first]


def _mask(values: np.ndarray, name: str, first_row: int = 0) -> np.ndarray:
    """A column of true and false, 1 and 0, or yes and no; an empty cell is false."""
    if values.dtype.kind == "b":
        return values
    if values.dtype.kind in "iuf" and ((values == 0) | (values == 1)).all():
        return values == 1
    words = np.strings.lower(as_text(values).astype(np.dtypes.StringDType()))
    mask = np.isin(words, ["true", "yes", "1", "1.0"])
    unclear = ~mask & ~np.isin(words, ["false", "no", "0", "0.0", ""])
    if unclear.any():
        row = int(unclear.argmax())
        raise ValueError(
            f"{name} must hold true or false, but row {first_row + row} holds {words[row]!r}"
        )
    return mask


def _from_ids(values: Any, ground: GroundSet | None, name: str) -> np.ndarray:
    ids = _listed(values, "id", ground, name)
    if ground is not None and ground.has_ids:
        return known_rows(match_ids(ids, ground, name))
    if ids.size and ids.dtype.kind not in "iu":
        raise ValueError(
            f"{name} names items by id, but the data has no ids; give it an index or an id column"
        )
    return ids


def _from_picks(
    ids: np.ndarray, rows: np.ndarray | None, ground: GroundSet, name: str
) -> np.ndarray:
    in_place = rows is not None and rows_in_place(ids, rows, ground)
    return known_rows(np.array(rows) if in_place else match_ids(ids, ground, name))


def _from_saved(
    ids: np.ndarray, rows: np.ndarray | None, ground: GroundSet, name: str, spelling: Spelling
) -> np.ndarray:
    # Picks from data without ids have their row numbers in both columns.
    if rows is not None and np.array_equal(ids, rows):
        in_range = rows[(rows >= 0) & (rows < ground.n_items)]
        taken_as = "row numbers" if ground.implied_ids else "ids"
        _warn_if_ambiguous(in_range, taken_as, ground, name, spelling)
        if ground.implied_ids:
            return known_rows(rows.copy())
    return _from_picks(ids, rows, ground, name)


def _from_selection(selection: Any, ground: GroundSet | None, name: str, spelling: Spelling) -> Any:
    origin, has_ids = None, False
    if hasattr(selection, "__dsubmod_origin__"):
        origin, has_ids = selection.__dsubmod_origin__()
    if ground is not None and ground.has_ids and has_ids:
        if origin is None and ground.implied_ids:
            return _from_saved(selection.ids, selection.indices, ground, name, spelling)
        return _from_picks(selection.ids, selection.indices, ground, name)
    if origin is not None and origin.frame_index is not None and not origin.has_ids:
        # That frame's row numbers were its index too, which this data may have inherited.
        return selection.indices.copy()
    return selection.indices


def _listed(values: Any, column: str, ground: GroundSet | None, name: str) -> np.ndarray:
    """The values, or if they are a file its `column`, or the only one of the two that it has."""
    from dsubmod.sources.picks import read_picks

    if isinstance(values, np.ndarray):
        return values
    picks, _ = read_picks(_existing(values, ground, name), duplicates=name == "exclude")
    return next(picks[key] for key in (column, "index", "id") if key in picks)


def _existing(path: locations.PathLike, ground: GroundSet | None, name: str) -> str:
    url = locations.absolute(path)
    if not storage.exists(url):
        columns = list_names(ground.column_names) if ground and ground.column_names else "none"
        raise ValueError(
            f"{name}: {locations.hide_secrets(os.fspath(path))!r} is neither a file nor a column "
            f"(the columns: {columns}); check the name"
        )
    return url


def _from_file(
    path: locations.PathLike, ground: GroundSet | None, name: str, spelling: Spelling
) -> np.ndarray:
    from dsubmod.sources.picks import is_own_npy, read_picks

    url = _existing(path, ground, name)
    picks, _ = read_picks(url, duplicates=name == "exclude")
    ids, indices = picks.get("id"), picks.get("index")
    if ids is not None and ground is not None and ground.has_ids:
        return _from_saved(ids, indices, ground, name, spelling)
    if ids is not None and indices is None and ids.dtype.kind == "i":
        return ids
    if indices is None or (
        ground is not None and not np.array_equal(picks.get("id", indices), indices)
    ):
        raise ValueError(
            f"{name}: {url} names items by id, but the data has no ids; give --id-column, or "
            f"take its row numbers with {spelling[1]}"
        )
    return known_rows(indices) if is_own_npy(url) else indices

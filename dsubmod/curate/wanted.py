"""Which items to extract, from any of the ways to name them."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsubmod.curate.duplicates import Duplicates
from dsubmod.optimize.selection import Selection
from dsubmod.sources.ids import Ids, RowNumbers, is_known_rows
from dsubmod.sources.in_place import existing_url
from dsubmod.sources.origins import Origin, origin_of
from dsubmod.sources.picks import read_picks
from dsubmod.stores.ground import as_text


@dataclass(frozen=True)
class Wanted:
    """Items by their `rows`, their `ids` as text, or both; with `rest`, all but those."""

    rows: np.ndarray | None
    ids: list[str] | None = None
    rest: bool = False
    origin: Origin | None = None
    url: str | None = None  # of the file that named them
    unchecked: bool = False  # they are a result that has lost its origin
    maybe_ids: bool = False  # nothing says whether `rows` are row numbers or ids
    n_items: int | None = None  # of a mask


def read_wanted(picks: Any, origin: Origin | None) -> Wanted:
    """`origin` is that of the data that they were chosen from, if the user has named it."""
    if isinstance(picks, Ids | RowNumbers):
        return _as_stated(picks, origin)
    if isinstance(picks, str | os.PathLike):
        return _from_file(picks, origin)
    if isinstance(picks, Selection | Duplicates):
        ground, has_ids = picks.__dsubmod_origin__()
        origin = origin or (None if ground is None else origin_of(ground))
        ids = picks.ids if has_ids else None
        return _from_columns(picks.indices, ids, origin, isinstance(picks, Duplicates))
    values = np.asarray(picks if hasattr(picks, "__array__") else _as_list(picks))
    if values.dtype.kind == "b" and values.ndim == 1:
        return Wanted(np.flatnonzero(values), origin=origin, n_items=len(values))
    return Wanted(_row_numbers(values), origin=origin, maybe_ids=not is_known_rows(picks))


def _as_list(picks: Any) -> Any:
    return list(picks) if hasattr(picks, "__iter__") else picks


def _row_numbers(values: np.ndarray) -> np.ndarray:
    if values.ndim != 1 or (values.size and values.dtype.kind not in "iu"):
        raise TypeError(
            "picks must be a selection, duplicates, the file of either, row numbers or a mask, not "
            f"{values.dtype} values of shape {values.shape}; for ids, use dsubmod.Ids(...)"
        )
    return values.astype(np.int64)


def _as_stated(picks: Ids | RowNumbers, origin: Origin | None) -> Wanted:
    if isinstance(picks.values, np.ndarray):
        if isinstance(picks, Ids):
            return Wanted(None, _as_keys(picks.values), origin=origin)
        return Wanted(_row_numbers(picks.values), origin=origin)
    saved = replace(_from_file(picks.values, origin), maybe_ids=False)
    if isinstance(picks, Ids):
        ids = saved.ids if saved.rows is None or saved.ids else _as_keys(saved.rows)
        return replace(saved, rows=None, ids=ids)
    if saved.rows is None:
        raise ValueError(f"{saved.url} has no index column, so it names no rows")
    return replace(saved, ids=None)


def _from_file(path: Any, origin: Origin | None) -> Wanted:
    url = existing_url(path, "picks")
    table, manifest = read_picks(url, duplicates=True)
    origin, rest = origin or manifest.get("origin"), "duplicate_of" in table
    return replace(_from_columns(table.get("index"), table.get("id"), origin, rest), url=url)


def _from_columns(
    rows: np.ndarray | None, ids: np.ndarray | None, origin: Origin | None, rest: bool
) -> Wanted:
    if origin is not None and rows is not None:
        by_id = ids is not None and origin["has_ids"]
        return Wanted(rows, _as_keys(ids) if by_id else None, rest, origin)
    # Picks from data without ids have their row numbers in both columns.
    if ids is None or (rows is not None and np.array_equal(ids, rows)):
        return Wanted(rows, None, rest, origin, unchecked=origin is None, maybe_ids=True)
    return Wanted(rows, _as_keys(ids), rest, origin)


def _as_keys(ids: Any) -> list[str]:
    return as_text(ids).tolist()

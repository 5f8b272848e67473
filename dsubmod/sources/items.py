"""The ways to name a set of items, as `initial=` and `exclude=` take them."""

from __future__ import annotations

import os
import warnings
from typing import Any

import numpy as np

from dsubmod.runtime import locations, storage
from dsubmod.stores.ground import GroundSet, as_text, check_range, list_names


def resolve_items(spec: Any, ground: GroundSet | None, n_items: int, name: str) -> np.ndarray:
    """Sorted, distinct indices from indices, a mask, a column's name or an earlier selection."""
    if spec is None:
        return np.empty(0, np.int64)
    if isinstance(spec, str) and ground is not None and spec in ground.column_names:
        spec = _mask(ground.column(spec), f"{name}: column {spec!r}")
    elif isinstance(spec, str | os.PathLike):
        spec = _from_file(spec, ground, name)
    elif hasattr(spec, "indices") and not callable(spec.indices):
        by_id = ground is not None and ground.has_ids and getattr(spec, "_has_ids", False)
        spec = _match_ids(spec.ids, ground, name) if ground and by_id else spec.indices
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
        return np.flatnonzero(items).astype(np.int64)
    if items.dtype.kind not in "iu" or items.ndim != 1:
        raise TypeError(
            f"{name} must be integer indices, a boolean mask, a column's name or an earlier "
            f"selection, not {items.dtype} values of shape {items.shape}"
        )
    check_range(items, n_items, name)
    return union(items)


def union(*item_lists: np.ndarray) -> np.ndarray:
    """As `np.unique` of them all, which hashes, and takes ten times as long on ascending lists."""
    items = np.concatenate([np.empty(0, np.int64), *item_lists], dtype=np.int64)
    items.sort()
    first = np.ones(len(items), bool)
    np.not_equal(items[1:], items[:-1], out=first[1:])
    return items[first]


def _mask(values: np.ndarray, name: str) -> np.ndarray:
    """A column of true and false, 1 and 0, or yes and no; an empty cell is false."""
    if values.dtype.kind == "b":
        return values
    words = np.strings.lower(as_text(values).astype(np.dtypes.StringDType()))
    mask = np.isin(words, ["true", "yes", "1", "1.0"])
    unclear = ~mask & ~np.isin(words, ["false", "no", "0", "0.0", ""])
    if unclear.any():
        row = int(unclear.argmax())
        raise ValueError(f"{name} must hold true or false, but row {row} holds {words[row]!r}")
    return mask


def _from_file(path: locations.PathLike, ground: GroundSet | None, name: str) -> np.ndarray:
    from dsubmod.sources.picks import read_picks

    url = locations.absolute(path)
    if not storage.exists(url):
        columns = list_names(ground.column_names) if ground and ground.column_names else "none"
        raise ValueError(
            f"{name}: {os.fspath(path)!r} is neither a file nor a column (the columns: "
            f"{columns}); check the name"
        )
    picks, _ = read_picks(url)
    ids, indices = picks.get("id"), picks.get("index")
    if ids is not None and ground is not None and ground.has_ids:
        return _match_ids(ids, ground, name)
    if ids is not None and indices is None and ids.dtype.kind == "i":
        return ids
    if indices is None or (
        ground is not None and not np.array_equal(picks.get("id", indices), indices)
    ):
        raise ValueError(
            f"{name}: {url} names items by id, but the data has no ids; give --id-column, or "
            "pass the indices"
        )
    return indices


def _match_ids(ids: np.ndarray, ground: GroundSet, name: str) -> np.ndarray:
    """The rows that have these ids. Ids are compared as text, since CSV has no types."""
    wanted = dict.fromkeys(as_text(ids).tolist(), -1)
    for start in range(0, ground.n_items, 1 << 20):
        block = ground.ids(np.arange(start, min(start + (1 << 20), ground.n_items)))
        texts = block if block.dtype.kind == "O" else map(str, block.tolist())
        for row, text in enumerate(texts, start):
            if text in wanted:
                if wanted[text] >= 0:
                    raise ValueError(
                        f"{name}: rows {wanted[text]} and {row} both have the id {text!r}; make "
                        "the ids unique, or pass indices"
                    )
                wanted[text] = row
    absent = [text for text, row in wanted.items() if row < 0]
    if absent:
        message = (
            f"{name}: {len(absent):,} of {len(wanted):,} ids are not in {ground.name}, such as "
            f"{absent[0]!r}"
        )
        # An absent item cannot be picked anyway, but one that is held would change the gains.
        if name != "exclude" or len(absent) == len(wanted):
            raise ValueError(f"{message}; use a selection made from this data")
        warnings.warn(message, stacklevel=2)
    return np.array([row for row in wanted.values() if row >= 0], np.int64)

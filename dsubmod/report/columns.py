"""Values per item (labels, costs, what to show), read only where they are needed."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dsubmod.by_name import read_values
from dsubmod.optimize.values import number_column, open_column, per_item
from dsubmod.runtime import locations
from dsubmod.sources.columns import Column
from dsubmod.sources.ids import series_index, warn_if_reordered
from dsubmod.stores import GroundSet
from dsubmod.stores.ground import as_column, is_instance, list_names


class Lazy:
    """Stands for an array of a value per item, which stays in its store or file."""

    def __init__(self, take: Callable[[np.ndarray], np.ndarray], n_items: int) -> None:
        self._take, self._n_items = take, n_items

    def __len__(self) -> int:
        return self._n_items

    def __getitem__(self, items: np.ndarray) -> np.ndarray:
        return self._take(items)


class ShownColumn(NamedTuple):
    """What a report shows of each item."""

    cells: Callable[[np.ndarray], Iterator[Any]]  # at ascending rows
    folder: Callable[[int], str | None] = lambda row: None  # where a row's relative path starts
    is_text: bool = False  # known to be, even where it looks like a path


def open_labels(spec: Any, ground: GroundSet | None, n_items: int) -> np.ndarray | Lazy | None:
    if spec is None or isinstance(spec, Lazy):
        return spec
    if isinstance(spec, str | os.PathLike):
        return _open_named("labels", os.fspath(spec), ground, n_items)
    return as_column(per_item("labels", spec, ground, n_items))


def open_costs(spec: Any, ground: GroundSet | None, n_items: int) -> Column | Lazy | None:
    if not isinstance(spec, str | os.PathLike):
        return None if spec is None else number_column("costs", spec, ground, n_items, "positive")
    column = _open_named("costs", os.fspath(spec), ground, n_items)

    def take(items: np.ndarray) -> np.ndarray:
        values = column[items]
        try:
            costs = values.astype(np.float64)
        except ValueError:
            raise TypeError(f"costs must hold real numbers, and {spec} holds text") from None
        for place in np.flatnonzero(~(np.isfinite(costs) & (costs > 0)))[:1]:
            raise ValueError(
                f"costs must be finite and positive, but row {items[place]} holds {costs[place]}; "
                "repair it"
            )
        return costs

    return Lazy(take, n_items)


def open_shown(spec: Any, ground: GroundSet | None, n_items: int) -> ShownColumn | None:
    """Return the column that `spec` names or holds; by default the embedded one, if any."""
    if isinstance(spec, ShownColumn):
        return spec
    embedded = ground.embedding["column"] if ground is not None and ground.embedding else None
    spec = embedded if spec is None else spec
    if spec is None:
        return None
    if not isinstance(spec, str | os.PathLike):
        return _shown_values(spec, ground, n_items)
    name = os.fspath(spec)
    if locations.extension(name) == ".npy":
        return _shown_values(_open_npy("show", name), ground, n_items)
    if ground is None:
        raise ValueError(f"show: there is no data to hold a column {name!r}; pass values")
    if name == embedded:
        return ShownColumn(lambda rows: iter(ground.column(name, rows)), is_text=True)
    return _shown_column(name, ground)


def _shown_column(name: str, ground: GroundSet) -> ShownColumn:
    from dsubmod.sources.originals import Originals

    originals = Originals(ground)
    if name not in ground.column_names:
        if name in ("id", originals.id_column):
            return ShownColumn(lambda rows: iter(ground.ids(rows)), originals.folder, name == "id")
        try:
            if cells := originals.column(name):
                return ShownColumn(cells, originals.folder)
        except ValueError as error:
            kept = list_names(ground.column_names) or "none"
            raise ValueError(
                f"show: {ground.name} keeps no column {name!r} (it has: {kept}); {error}"
            ) from None
        if f"{name}.path" in ground.column_names:  # of images that are given by path alone
            name = f"{name}.path"
    column = _open_named("show", name, ground, ground.n_items)
    return ShownColumn(lambda rows: iter(column[rows]), originals.folder)


def _shown_values(values: Any, ground: GroundSet | None, n_items: int) -> ShownColumn:
    """Anything that has a value at each row. It is never converted whole."""
    if not (hasattr(values, "__len__") and hasattr(values, "__getitem__")) or isinstance(
        values, bytes | dict
    ):
        raise TypeError(f"show must be a column's name or a value per item, not {type(values)}")
    if len(values) != n_items:
        raise ValueError(f"show must have {n_items:,} entries, one per item, not {len(values):,}")
    warn_if_reordered("show", series_index(values), ground)
    by_row = getattr(values, "iloc", values)

    def cells(rows: np.ndarray) -> Iterator[Any]:
        for row in rows.tolist():
            cell = by_row[row]
            yield cell.as_py() if is_instance(cell, "pyarrow", "Scalar") else cell

    return ShownColumn(cells)


def _open_named(argument: str, name: str, ground: GroundSet | None, n_items: int) -> Lazy:
    if locations.extension(name) == ".npy":
        values = open_column(argument, read_values(name, None, argument), ground, n_items)
        return Lazy(lambda items: as_column(values[items]), n_items)
    if ground is None or name not in ground.column_names:
        per_item(argument, name, ground, n_items)  # which says what is wrong
    assert ground is not None
    return Lazy(partial(ground.column, name), n_items)


def _open_npy(argument: str, name: str) -> np.ndarray:
    url = locations.absolute(name)
    if not locations.is_remote(url):
        with suppress(OSError, ValueError, EOFError):
            if isinstance(mapped := np.load(url, mmap_mode="r"), np.ndarray) and mapped.ndim:
                return mapped
    return read_values(name, None, argument)  # which also says what is wrong with a file

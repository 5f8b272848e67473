"""One value per item, left where it lies and read a block at a time."""

from __future__ import annotations

import os
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from dsubmod.runtime.fingerprints import digest
from dsubmod.stores.chunks import group_by_block
from dsubmod.stores.ground import GroundSet, Rows

BLOCK_ROWS = 1 << 17  # a few MB, even as text
_MOST_SENT_ROWS = 1 << 17  # a longer list is staged once, rather than sent with every task


class Column(ABC):
    """Stands for an array: indexing reads some items, and `numpy.asarray` reads all."""

    n_items: int
    in_memory = False  # so it saves nothing to leave it unread
    portable = False  # a pickled copy is small, and a worker can read it
    url: str | None = None  # what such a copy reads

    @abstractmethod
    def read(self, start: int, stop: int) -> np.ndarray:
        """The values of a range of items, which may be a view."""

    def take(self, items: np.ndarray) -> np.ndarray:
        if not len(items):
            return self.read(0, 0)
        parts, order = [], []
        for _, positions in group_by_block(items, BLOCK_ROWS):
            rows = items[positions]
            parts.append(self.read(int(rows[0]), int(rows[-1]) + 1)[rows - rows[0]])
            order.append(positions)
        return np.concatenate(parts)[np.argsort(np.concatenate(order))]

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """All values, each block with its first item."""
        return ((start, self.read(start, stop)) for start, stop in spans(self.n_items))

    def __len__(self) -> int:
        return self.n_items

    def __iter__(self) -> Iterator[Any]:
        return chain.from_iterable(block.tolist() for _, block in self.blocks())

    def __getitem__(self, items: np.ndarray | slice) -> np.ndarray:
        if isinstance(items, slice):
            return self.read(*items.indices(self.n_items)[:2])
        return self.take(np.flatnonzero(items) if items.dtype == bool else items)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.read(0, self.n_items), dtype, copy=copy or None)


def spans(n_items: int) -> Iterator[tuple[int, int]]:
    return ((start, min(start + BLOCK_ROWS, n_items)) for start in range(0, n_items, BLOCK_ROWS))


class ArrayColumn(Column):
    """A NumPy or Zarr array."""

    def __init__(self, array: Any) -> None:
        self._array, self.n_items = array, array.shape[0]
        self.in_memory = isinstance(array, np.ndarray)

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._array[start:stop]

    def take(self, items: np.ndarray) -> np.ndarray:
        return self._array[items] if self.in_memory else super().take(items)


class KeptColumn(Column):
    """A column that a ground set keeps beside its features, or with None its ids."""

    def __init__(self, ground: GroundSet, name: str | None) -> None:
        self._ground, self._name, self.n_items = ground, name, ground.n_items
        self.url, self.portable = ground.url, ground.url is not None

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._ground.values_between(self._name, start, stop)

    def take(self, items: np.ndarray) -> np.ndarray:
        return self._ground.values_raw(self._name, items)


class FileColumn(Column):
    """Raw values in a local file. They are not mapped, so none stays resident."""

    def __init__(self, path: str, dtype: np.dtype, n_items: int, offset: int = 0) -> None:
        self._path, self._dtype, self.n_items, self._offset = path, dtype, n_items, offset

    @classmethod
    def of_npy(cls, path: str) -> FileColumn | None:
        """None unless this is a whole .npy file with one dimension."""
        with suppress(OSError, ValueError, EOFError):
            mapped = np.load(path, mmap_mode="r")
            if isinstance(mapped, np.memmap) and mapped.ndim == 1:
                return cls(path, mapped.dtype, len(mapped), mapped.offset)
        return None

    def read(self, start: int, stop: int) -> np.ndarray:
        offset = self._offset + start * self._dtype.itemsize
        values = np.fromfile(self._path, self._dtype, stop - start, offset=offset)
        if len(values) < stop - start:
            raise ValueError(f"{self._path} was cut short while in use; keep it as it is")
        return values

    def __reduce__(self) -> tuple:
        return ArrayColumn, (np.asarray(self),)  # a copy may outlive the file


def spill(blocks: Iterable[np.ndarray], dtype: Any) -> Column:
    """The values in a temporary file, which lasts as long as the result."""
    handle, path = tempfile.mkstemp(prefix="dsubmod-column-")
    column = FileColumn(path, np.dtype(dtype), 0)
    weakref.finalize(column, _remove, path, os.getpid())
    with open(handle, "wb") as file:
        for block in blocks:
            file.write(block.astype(dtype).data)
            column.n_items += len(block)
    return column


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # not a forked child
        with suppress(OSError):
            os.unlink(path)


class Listed(Column):
    """True for some ascending items."""

    in_memory = True

    def __init__(self, items: np.ndarray, n_items: int) -> None:
        self.items, self.n_items = items, n_items
        self.portable = len(items) <= _MOST_SENT_ROWS

    def read(self, start: int, stop: int) -> np.ndarray:
        first, last = np.searchsorted(self.items, [start, stop])
        mask = np.zeros(stop - start, bool)
        mask[self.items[first:last] - start] = True
        return mask

    def take(self, items: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.items, items) < np.searchsorted(self.items, items, "right")


class Mapped(Column):
    """A function of other columns' values, item by item. It may give each item a row."""

    def __init__(self, convert: Callable[..., np.ndarray], *columns: Column) -> None:
        self._convert, self._columns, self.n_items = convert, columns, columns[0].n_items
        self.in_memory = all(column.in_memory for column in columns)
        self.portable = all(column.portable for column in columns)
        if self.portable:
            self.url = next((column.url for column in columns if column.url), None)

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._convert(*(column.read(start, stop) for column in self._columns))

    def take(self, items: np.ndarray) -> np.ndarray:
        return self._convert(*(column.take(items) for column in self._columns))


class Remembered(Column):
    """Keeps the values that were looked up: scattered items cost a pass over a stored column."""

    def __init__(self, column: Column) -> None:
        self._column, self.n_items = column, column.n_items
        self.in_memory, self.portable, self.url = column.in_memory, column.portable, column.url
        self._known = np.empty(0, np.int64), column.read(0, 0)

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._column.read(start, stop)

    def take(self, items: np.ndarray) -> np.ndarray:
        starts = range(0, max(len(items), 1), BLOCK_ROWS)
        runs = [items[start : start + BLOCK_ROWS] for start in starts]  # for small temporaries
        new = np.concatenate([run[~self._knows(run)] for run in runs])
        if len(new):
            self.learn(new, self._column.take(new))
        known, values = self._known
        return np.concatenate([values[np.searchsorted(known, run)] for run in runs])

    def _knows(self, items: np.ndarray) -> np.ndarray:
        known = self._known[0]
        if not len(known):
            return np.zeros(len(items), bool)
        return known.take(np.searchsorted(known, items), mode="clip") == items

    def learn(self, items: np.ndarray, values: np.ndarray) -> None:
        """Keep values that were read elsewhere."""
        items, values = np.append(self._known[0], items), np.append(self._known[1], values)
        order = np.argsort(items, kind="stable")
        items, first = items[order], np.ones(len(items), bool)
        np.not_equal(items[1:], items[:-1], out=first[1:])
        self._known = items[first], values[order][first]

    def __reduce__(self) -> tuple:
        return Remembered, (self._column,)


class ColumnGround(GroundSet):
    """A column of numbers, or of rows of them, as an input that travels with the data."""

    def __init__(self, column: Column, name: str) -> None:
        first = column.read(0, 1)
        super().__init__(name, (column.n_items, first.size), first.dtype)
        self.source, self.url = column, column.url
        self.block_rows = min(self.block_rows, BLOCK_ROWS)

    def spans(self) -> Iterator[tuple[int, int]]:
        return spans(self.n_items)

    def fingerprint(self) -> str:
        return digest(*(digest(block) for _, block in self.source.blocks()))

    def copy_for_workers(self, runner: Any, scratch: Any) -> GroundSet:
        return self if self.source.portable else super().copy_for_workers(runner, scratch)

    def read_raw(self, start: int, stop: int) -> Rows:
        return self.source.read(start, stop).reshape(-1, self.n_features)

    def take_raw(self, indices: np.ndarray) -> Rows:
        return self.source.take(indices).reshape(-1, self.n_features)

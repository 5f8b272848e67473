"""Rows in scratch: how they are written, named and read back."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsubmod.runtime import Arrays, Scratch, heartbeat
from dsubmod.shuffle.items import contains
from dsubmod.stores import GroundSet, Rows
from dsubmod.stores.ground import stack_rows

Sources = Mapping[int, GroundSet]  # inputs with the same items, by slot
_FEWEST_LEFT_FEATURES = 64  # narrower rows are quicker to copy once than to gather each time


class Part(NamedTuple):
    """Some items, and their rows in each source."""

    items: np.ndarray
    rows: dict[int, Rows]

    def at(self, positions: np.ndarray | slice) -> Part:
        rows = {slot: take_rows(rows, positions) for slot, rows in self.rows.items()}
        return Part(self.items[positions], rows)

    @staticmethod
    def join(parts: Sequence[Part]) -> Part:
        rows = {slot: _stacked([part.rows[slot] for part in parts]) for slot in parts[0].rows}
        return Part(np.concatenate([part.items for part in parts]), rows)

    def sorted(self) -> Part:
        """In ascending order of items, without repeats."""
        if (np.diff(self.items) > 0).all():
            return self
        return self.at(np.unique(self.items, return_index=True)[1])


def take_rows(rows: Rows, positions: np.ndarray | slice) -> Rows:
    if isinstance(rows, np.ndarray) and isinstance(positions, np.ndarray):
        return rows.take(positions, axis=0)  # twice as fast as indexing
    return rows[positions]


class _Scattered:
    """Rows that are yet to be gathered from a block."""

    def __init__(self, block: np.ndarray, positions: np.ndarray) -> None:
        self.block, self.positions = block, positions

    def __getitem__(self, which: np.ndarray | slice) -> _Scattered:
        return _Scattered(self.block, self.positions[which])


def _stacked(runs: Sequence[Rows]) -> Rows:
    if not any(isinstance(run, _Scattered) for run in runs):
        return stack_rows(list(runs))
    runs = [r if isinstance(r, _Scattered) else _Scattered(r, np.arange(len(r))) for r in runs]
    block, sizes = runs[0].block, [len(run.positions) for run in runs]
    rows = np.empty((sum(sizes), block.shape[1]), block.dtype)
    for run, out in zip(runs, np.split(rows, np.cumsum(sizes)[:-1]), strict=True):
        run.block.take(run.positions, axis=0, out=out, mode="clip")  # "raise" would copy twice
    return rows


class Extent(NamedTuple):
    """A range of the rows of one file in scratch."""

    name: str
    start: int
    stop: int


Group = tuple[Extent, ...]  # rows that one task reads together


def group_size(group: Group) -> int:
    return sum(extent.stop - extent.start for extent in group)


@dataclass(frozen=True)
class PartStore:
    """Parts in scratch. `widths` holds each slot's number of features, negative if sparse."""

    scratch: Scratch
    widths: Mapping[int, int]

    @classmethod
    def of(cls, scratch: Scratch, sources: Sources) -> PartStore:
        widths = {slot: s.n_features * (-1 if s.sparse else 1) for slot, s in sources.items()}
        return cls(scratch, widths)

    def only(self, *slots: int) -> PartStore:
        return PartStore(self.scratch, {slot: self.widths[slot] for slot in slots})

    def write(self, name: str, part: Part) -> Extent:
        self.scratch.write(name, _arrays(part))
        return Extent(name, 0, len(part.items))

    def write_in_order(self, name: str, part: Part, order: np.ndarray) -> None:
        """Write `part.at(order)`. In memory, wide rows stay where they are, uncopied."""
        left = {
            slot: rows
            for slot, rows in part.rows.items()
            if self.scratch.url is None and self.widths.get(slot, 0) >= _FEWEST_LEFT_FEATURES
        }
        moved = {slot: rows for slot, rows in part.rows.items() if slot not in left}
        ordered = Part(part.items, moved).at(order)
        blocks = {f"{slot}.block": rows for slot, rows in left.items()}
        self.scratch.write(name, _arrays(ordered) | blocks | {str(slot): order for slot in left})

    def read(
        self, group: Iterable[Extent], keep: Callable[[Part], np.ndarray] | None = None
    ) -> Part:
        """The group's rows; with `keep`, only those that it marks, by items and narrow rows."""
        parts = []
        for extent in group:
            heartbeat()
            part = self._read_extent(extent)
            if keep is not None and not (kept := keep(part)).all():
                part = part.at(np.flatnonzero(kept))
            parts.append(part)
        return Part.join(parts)

    def pick(self, group: Iterable[Extent], items: np.ndarray) -> Part:
        """The group's rows for those of the sorted `items` that it holds, in that order."""
        return self.read(group, lambda part: contains(items, part.items)).sorted()

    def _read_extent(self, extent: Extent) -> Part:
        name, start, stop = extent
        ranges = {"items": (start, stop)}
        for slot, width in self.widths.items():
            ranges[str(slot) if width > 0 else f"{slot}.indptr"] = (start, stop + (width < 0))
        arrays = self.scratch.read(name, ranges)
        rows: dict[int, Rows] = {}
        for slot, width in self.widths.items():
            if width > 0:
                rows[slot] = arrays[str(slot)]
                if rows[slot].ndim == 1:  # positions, from `write_in_order`
                    (block,) = self.scratch.read(name, {f"{slot}.block": None}).values()
                    rows[slot] = _Scattered(block, rows[slot])
                continue
            import scipy.sparse

            starts = arrays[f"{slot}.indptr"]
            fields = (f"{slot}.data", f"{slot}.indices")
            entries = self.scratch.read(name, dict.fromkeys(fields, (starts[0], starts[-1])))
            rows[slot] = scipy.sparse.csr_array(
                (entries[fields[0]], entries[fields[1]], starts - starts[0]),
                shape=(stop - start, -width),
            )
        return Part(arrays["items"], rows)


def _arrays(part: Part) -> Arrays:
    arrays = {"items": part.items}
    for slot, rows in part.rows.items():
        if isinstance(rows, np.ndarray):
            arrays[str(slot)] = rows
        else:
            for field in ("data", "indices", "indptr"):
                arrays[f"{slot}.{field}"] = getattr(rows, field)
    return arrays

"""Regroups a ground set, so that a task can read a neighbourhood of it cheaply.

Each block of the input is sorted by route into one scratch file; a group is then a range of each
file. With many routes those ranges would be tiny, and their number quadratic. So blocks are then
sorted into runs of routes, and each run is sorted again. A group's rows come back in their original
order, so nothing depends on the levels or on how the input was chunked.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dsubmod.runtime import Arrays, Runner, Scratch
from dsubmod.shuffle.blocks import BLOCK_BYTES, block_bytes, block_spans, read_block, row_bytes
from dsubmod.shuffle.items import ROUTE_STREAM, members_by_label, uniform
from dsubmod.shuffle.parts import Extent, Group, Part, PartStore, Sources, group_size

Router = Callable[[Scratch, Part], np.ndarray]  # gives each row its route, a number from 0

# A typical group: enough work to hide a task's overhead, in little of a worker's memory.
_GROUP_BYTES, _FEWEST_GROUP_ROWS, _MOST_GROUP_ROWS = 16 << 20, 8192, 32768
LARGEST_GROUP = 3  # times the typical one; k-means makes uneven groups, and larger ones are cut
MOST_RANGES = 256  # of one file: a block of 200 MB is then read in ranges of about 1 MB or more
_SPARSE_ROW_BYTES = 2048  # a guess, for rows in scratch
_ROUTES = -2  # the slot in which rows carry their route between levels


def group_rows(sources: Sources) -> int:
    """The items of a typical group."""
    return int(np.clip(_GROUP_BYTES // row_bytes(sources), _FEWEST_GROUP_ROWS, _MOST_GROUP_ROWS))


@dataclass(frozen=True)
class AtRandom:
    n_groups: int
    seed: int

    def __call__(self, scratch: Scratch, part: Part) -> np.ndarray:
        draws = uniform(part.items, self.seed, ROUTE_STREAM)
        return (draws * self.n_groups).astype(np.int64)


@dataclass(frozen=True, eq=False)
class ByLabel:
    """Routes the label in a slot's first column through a table."""

    slot: int
    table: np.ndarray

    def __call__(self, scratch: Scratch, part: Part) -> np.ndarray:
        return self.table[part.rows[self.slot][:, 0].astype(np.int64)]


def n_levels(n_groups: int) -> int:
    """How many times `regroup` writes the rows. Scratch holds at most two copies at once."""
    return next(levels for levels in itertools.count(1) if MOST_RANGES**levels >= n_groups)


def regroup(
    runner: Runner, store: PartStore, name: str, sources: Sources, router: Router, n_groups: int
) -> list[Group]:
    """One group per route; an empty group has no extents."""
    spans = block_spans(sources, runner.task_memory)
    sorter = _Sorter(runner, store, n_groups, spans[0][1], block_bytes(sources, spans))
    return sorter.sort(name, partial(_read_span, sources), spans, router)


def regroup_stored(
    runner: Runner, store: PartStore, name: str, rows: Group, router: Router, n_groups: int
) -> list[Group]:
    """Like `regroup`, for rows that are in scratch already."""
    each = 8 + sum(4 * width if width > 0 else _SPARSE_ROW_BYTES for width in store.widths.values())
    sorter = _Sorter(runner, store, n_groups, max(BLOCK_BYTES // each, 1), 3 * BLOCK_BYTES)
    return sorter.sort(name, store.read, sorter.pieces(rows), router)


@dataclass(frozen=True)
class _Sorter:
    runner: Runner
    store: PartStore
    n_groups: int
    task_rows: int
    task_bytes: int

    def pieces(self, group: Group) -> list[Group]:
        return cut(group, math.ceil(group_size(group) / self.task_rows))

    def sort(
        self, name: str, read: Callable[[Any], Part], pieces: Sequence[Any], router: Router
    ) -> list[Group]:
        levels = n_levels(self.n_groups)
        fan = next(fan for fan in itertools.count(1) if fan**levels >= self.n_groups)
        carrying = PartStore(self.store.scratch, {**self.store.widths, _ROUTES: 1})
        groups = self._level(name, read, [pieces], router, fan, fan ** (levels - 1))
        for level in range(1, levels):
            earlier = {extent.name for group in groups for extent in group}
            runs, stride = list(map(self.pieces, groups)), fan ** (levels - 1 - level)
            groups = self._level(f"{name}-level-{level}", carrying.read, runs, None, fan, stride)
            self.runner.discard(self.store.scratch, earlier)
        return groups

    def _level(
        self,
        name: str,
        read: Callable[[Any], Part],
        runs: Sequence[Sequence[Any]],
        router: Router | None,
        fan: int,
        stride: int,
    ) -> list[Group]:
        """Split each run of routes, given in pieces, into `fan` runs of `stride` routes."""
        homes = [home for home, pieces in enumerate(runs) for _ in pieces]
        files = [f"{name}/{number}-of-{len(homes)}" for number in range(len(homes))]
        sort = partial(_sort, store=self.store, read=read, router=router, fan=fan, stride=stride)
        tasks = zip(files, itertools.chain.from_iterable(runs), strict=True)
        results = self.runner.map("partition", sort, tasks, name=name, n_bytes=self.task_bytes)
        groups: list[list[Extent]] = [[] for _ in range(math.ceil(self.n_groups / stride))]
        for home, file, result in zip(homes, files, results, strict=True):
            for at, (start, stop) in enumerate(itertools.pairwise(result["starts"].tolist())):
                if stop > start:
                    groups[home * fan + at].append(Extent(file, start, stop))
        return list(map(tuple, groups))


def _read_span(sources: Sources, span: tuple[int, int]) -> Part:
    return read_block(sources, *span)


def _sort(
    name: str,
    piece: Any,
    *,
    store: PartStore,
    read: Callable[[Any], Part],
    router: Router | None,
    fan: int,
    stride: int,
) -> Arrays:
    part = read(piece)
    routes = part.rows.pop(_ROUTES)[:, 0] if router is None else router(store.scratch, part)
    if stride > 1:
        part.rows[_ROUTES] = routes.astype(np.int32)[:, None]
    members = members_by_label(routes // stride % fan, fan)
    store.write_in_order(name, part, np.concatenate(members))
    return {"starts": np.cumsum([0, *map(len, members)])}


def between(group: Group, low: int, high: int) -> Group:
    """The group's rows from `low` up to `high`."""
    extents = []
    for name, start, stop in group:
        first, last = max(start, start + low), min(stop, start + high)
        if first < last:
            extents.append(Extent(name, first, last))
        low, high = low - (stop - start), high - (stop - start)
    return tuple(extents)


def cut(group: Group, n_parts: int) -> list[Group]:
    """The group as `n_parts` runs of nearly equal size."""
    size = group_size(group)
    return [
        between(group, size * at // n_parts, size * (at + 1) // n_parts) for at in range(n_parts)
    ]


def cut_oversized(group: Group, typical: int) -> list[Group]:
    """The group in runs of a size that a task can hold; an empty group gives none."""
    return cut(group, math.ceil(group_size(group) / (LARGEST_GROUP * typical)))

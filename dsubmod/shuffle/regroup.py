"""Regroups a ground set, so that a task can read a neighbourhood of it cheaply.

Each block of the input is sorted by route into one scratch file; a group is then a range of each
file. Its rows come back in their original order, so nothing depends on how the input was chunked.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dsubmod.runtime import Arrays, Runner, Scratch
from dsubmod.shuffle.blocks import block_bytes, block_spans, read_block, row_bytes
from dsubmod.shuffle.items import ROUTE_STREAM, members_by_label, uniform
from dsubmod.shuffle.parts import Extent, Group, Part, PartStore, Sources, group_size

Router = Callable[[Scratch, Part], np.ndarray]  # gives each row its route, a number from 0

# A typical group: enough work to hide a task's overhead, in little of a worker's memory.
_GROUP_BYTES, _FEWEST_GROUP_ROWS, _MOST_GROUP_ROWS = 16 << 20, 8192, 32768
LARGEST_GROUP = 3  # times the typical one; k-means makes uneven groups, and larger ones are cut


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


def regroup(
    runner: Runner, store: PartStore, name: str, sources: Sources, router: Router, n_groups: int
) -> list[Group]:
    """One group per route; an empty group has no extents."""
    spans = block_spans(sources, runner.task_memory)
    names = [f"{name}/{start}-{stop}" for start, stop in spans]
    regroup_block = partial(
        _regroup_block, store=store, sources=sources, router=router, n_groups=n_groups
    )
    tasks, n_bytes = zip(names, spans, strict=True), block_bytes(sources, spans)
    results = runner.map("partition", regroup_block, tasks, name=name, n_bytes=n_bytes)
    starts = [result["starts"].tolist() for result in results]
    return [
        tuple(
            Extent(extent, at[group], at[group + 1])
            for extent, at in zip(names, starts, strict=True)
            if at[group + 1] > at[group]
        )
        for group in range(n_groups)
    ]


def _regroup_block(
    name: str,
    span: tuple[int, int],
    *,
    store: PartStore,
    sources: Sources,
    router: Router,
    n_groups: int,
) -> Arrays:
    part = read_block(sources, *span)
    members = members_by_label(router(store.scratch, part), n_groups)
    store.write(name, part.at(np.concatenate(members)))
    return {"starts": np.cumsum([0, *map(len, members)])}


def cut(group: Group, n_parts: int) -> list[Group]:
    """The group as `n_parts` runs of nearly equal size."""
    size = group_size(group)
    parts = []
    for number in range(n_parts):
        low, high = size * number // n_parts, size * (number + 1) // n_parts
        extents = []
        for name, start, stop in group:
            first, last = max(start, start + low), min(stop, start + high)
            if first < last:
                extents.append(Extent(name, first, last))
            low, high = low - (stop - start), high - (stop - start)
        parts.append(tuple(extents))
    return parts


def cut_oversized(group: Group, typical: int) -> list[Group]:
    """The group in runs of a size that a task can hold; an empty group gives none."""
    return cut(group, math.ceil(group_size(group) / (LARGEST_GROUP * typical)))

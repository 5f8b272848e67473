"""Reading the input, a block of rows to a task."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dsubmod.runtime import Arrays, Runner, heartbeat
from dsubmod.shuffle.parts import Extent, Part, PartStore, Sources

BLOCK_BYTES = 64 << 20  # of input that one task reads, at least: each block adds a read per group
_BLOCKS = 32  # to aim for, until they are 16 times that size
_BLOCKS_IN_MEMORY = 5  # a task's memory holds so many: `block_bytes`, and room to work
_FEWEST_BLOCK_ROWS = 1024


def row_bytes(sources: Sources) -> int:
    return 8 + sum(math.ceil(source.nbytes / source.n_items) for source in sources.values())


def block_spans(sources: Sources, task_memory: int) -> list[tuple[int, int]]:
    """The row ranges that tasks read: few, aligned to the largest source's chunks."""
    lead = max(sources.values(), key=lambda source: source.nbytes)
    n_bytes = np.clip(lead.n_items * row_bytes(sources) // _BLOCKS, BLOCK_BYTES, 16 * BLOCK_BYTES)
    rows = max(
        _FEWEST_BLOCK_ROWS,
        int(min(n_bytes, task_memory // _BLOCKS_IN_MEMORY)) // row_bytes(sources),
    )
    step = rows // lead.block_rows * lead.block_rows or rows
    return [(start, min(start + step, lead.n_items)) for start in range(0, lead.n_items, step)]


def block_bytes(sources: Sources, spans: Sequence[tuple[int, int]]) -> int:
    """The memory of a task that holds one of the `spans`: as read, converted and reordered."""
    return 3 * spans[0][1] * row_bytes(sources)


def read_block(sources: Sources, start: int, stop: int) -> Part:
    heartbeat()
    rows = {slot: source.read(start, stop) for slot, source in sources.items()}
    return Part(np.arange(start, stop), rows)


def gather(
    runner: Runner, phase: str, store: PartStore, name: str, sources: Sources, items: np.ndarray
) -> list[tuple[Extent, np.ndarray]]:
    """Copy the rows of some ascending items to scratch. Returns each extent with its items."""
    if not len(items):
        return []
    borders = [stop for _, stop in block_spans(sources, runner.task_memory)]
    runs = [run for run in np.split(items, np.searchsorted(items, borders)) if len(run)]
    extents = [Extent(f"{name}/{run[0]}-{run[-1]}", 0, len(run)) for run in runs]
    tasks = [(store, extent.name, sources, run) for extent, run in zip(extents, runs, strict=True)]
    runner.map(phase, _gather_block, tasks, name=name)
    return list(zip(extents, runs, strict=True))


def _gather_block(store: PartStore, name: str, sources: Sources, items: np.ndarray) -> Arrays:
    store.write(name, Part(items, {slot: source.take(items) for slot, source in sources.items()}))
    return {}

"""Regroups a ground set on Dask, so that a task can read a neighbourhood of it cheaply.

Each block of the input is sorted by group into one scratch file; a group is then a range of each
file. Its rows come back in their original order, so nothing depends on how the input was chunked.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsubmod.kernels import kmeans
from dsubmod.kernels.metric import Metric
from dsubmod.kernels.search import nearest
from dsubmod.runtime import Arrays, Runner, Scratch, heartbeat
from dsubmod.stores import GroundSet, Rows
from dsubmod.stores.ground import stack_rows

Sources = Mapping[int, GroundSet]  # inputs with the same items, by slot
BLOCK_BYTES = 64 << 20  # of input that one task reads, at least
SAMPLE_STREAM, ROUTE_STREAM, MEASURE_STREAM = range(3)  # independent uses of one seed


class Part(NamedTuple):
    """Some items, and their rows in each source."""

    items: np.ndarray
    rows: dict[int, Rows]

    def at(self, positions: np.ndarray | slice) -> Part:
        rows = {slot: take_rows(rows, positions) for slot, rows in self.rows.items()}
        return Part(self.items[positions], rows)

    @staticmethod
    def join(parts: Sequence[Part]) -> Part:
        rows = {slot: stack_rows([part.rows[slot] for part in parts]) for slot in parts[0].rows}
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


class Piece(NamedTuple):
    name: str
    start: int
    stop: int


Group = tuple[Piece, ...]
Router = Callable[[Scratch, Part], np.ndarray]


def group_size(group: Group) -> int:
    return sum(piece.stop - piece.start for piece in group)


def group_rows(sources: Sources) -> int:
    """The items of a typical group: 16 MB of rows, within limits."""
    return int(np.clip((16 << 20) // row_bytes(sources), 8192, 32768))


def row_bytes(sources: Sources) -> int:
    return 8 + sum(math.ceil(source.nbytes / source.n_items) for source in sources.values())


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

    def write(self, name: str, part: Part) -> Piece:
        arrays = {"items": part.items}
        for slot, rows in part.rows.items():
            if isinstance(rows, np.ndarray):
                arrays[str(slot)] = rows
            else:
                for field in ("data", "indices", "indptr"):
                    arrays[f"{slot}.{field}"] = getattr(rows, field)
        self.scratch.write(name, arrays)
        return Piece(name, 0, len(part.items))

    def read(
        self, group: Iterable[Piece], keep: Callable[[Part], np.ndarray] | None = None
    ) -> Part:
        """The group's rows; with `keep`, only those that it marks in each piece."""
        parts = []
        for piece in group:
            heartbeat()
            part = self._read_piece(piece)
            if keep is not None and not (kept := keep(part)).all():
                part = part.at(np.flatnonzero(kept))
            parts.append(part)
        return Part.join(parts)

    def pick(self, group: Iterable[Piece], items: np.ndarray) -> Part:
        """The group's rows for those of the sorted `items` that it holds, in that order."""
        return self.read(group, lambda part: contains(items, part.items)).sorted()

    def _read_piece(self, piece: Piece) -> Part:
        name, start, stop = piece
        ranges = {"items": (start, stop)}
        for slot, width in self.widths.items():
            ranges[str(slot) if width > 0 else f"{slot}.indptr"] = (start, stop + (width < 0))
        arrays = self.scratch.read(name, ranges)
        rows = {}
        for slot, width in self.widths.items():
            if width > 0:
                rows[slot] = arrays[str(slot)]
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


def contains(sorted_items: np.ndarray, items: np.ndarray) -> np.ndarray:
    if not len(sorted_items):
        return np.zeros(len(items), bool)
    if sorted_items[-1] - sorted_items[0] < 256 * len(items):  # a table beats so many searches
        return np.isin(items, sorted_items, kind="table")
    return sorted_items.take(np.searchsorted(sorted_items, items), mode="clip") == items


def block_spans(sources: Sources, task_memory: int) -> list[tuple[int, int]]:
    """The row ranges that tasks read: few, aligned to the largest source's chunks."""
    lead = max(sources.values(), key=lambda source: source.nbytes)
    n_bytes = np.clip(lead.n_items * row_bytes(sources) // 32, BLOCK_BYTES, 16 * BLOCK_BYTES)
    rows = max(1024, int(min(n_bytes, task_memory // 5)) // row_bytes(sources))
    step = rows // lead.block_rows * lead.block_rows or rows
    return [(start, min(start + step, lead.n_items)) for start in range(0, lead.n_items, step)]


def block_bytes(sources: Sources, spans: Sequence[tuple[int, int]]) -> int:
    """The memory of a task that holds one of the `spans`: as read, converted and reordered."""
    return 3 * spans[0][1] * row_bytes(sources)


def read_block(sources: Sources, start: int, stop: int) -> Part:
    heartbeat()
    rows = {slot: source.read(start, stop) for slot, source in sources.items()}
    return Part(np.arange(start, stop), rows)


class Survey(NamedTuple):
    """What one pass learns: a uniform sample, and the mean prepared row for each (slot, metric)."""

    sample: Group
    means: list[np.ndarray]


def survey(
    runner: Runner,
    store: PartStore,
    name: str,
    sources: Sources,
    n_samples: int,
    seed: int,
    averaged: Sequence[tuple[int, Metric]] = (),
) -> Survey:
    """Read everything once, which also finds bad values before the long work starts."""
    n_items = next(iter(sources.values())).n_items
    spans = block_spans(sources, runner.task_memory)
    names = [f"{name}/{start}-{stop}" for start, stop in spans]
    tasks = [
        (store, piece, sources, *span, n_samples / n_items, seed, averaged)
        for piece, span in zip(names, spans, strict=True)
    ]
    results = runner.map("partition", _survey_block, tasks, name=name)
    sample = tuple(
        Piece(piece, 0, int(result["size"][0]))
        for piece, result in zip(names, results, strict=True)
    )
    # Rounding to float32 erases what the blocks' borders did to the float64 sums.
    totals = [sum(result[str(n)] for result in results) for n in range(len(averaged))]
    return Survey(sample, [np.asarray(total / n_items, np.float32) for total in totals])


def _survey_block(
    store: PartStore,
    name: str,
    sources: Sources,
    start: int,
    stop: int,
    rate: float,
    seed: int,
    averaged: Sequence[tuple[int, Metric]],
) -> Arrays:
    step = max(source.block_rows for source in sources.values())
    parts, totals = [], {str(n): np.zeros(1) for n in range(len(averaged))}
    for first in range(start, stop, step):
        part = read_block(sources, first, min(first + step, stop))
        draws = kmeans.uniform(part.items, seed, SAMPLE_STREAM)
        parts.append(part.at(np.flatnonzero(draws < rate)))
        for n, (slot, metric) in enumerate(averaged):
            rows = metric.prepare(part.rows[slot]).astype(np.float64)
            totals[str(n)] = totals[str(n)] + rows.sum(axis=0)
    return {"size": np.array([store.write(name, Part.join(parts)).stop]), **totals}


def gather(
    runner: Runner, phase: str, store: PartStore, name: str, sources: Sources, items: np.ndarray
) -> list[tuple[Piece, np.ndarray]]:
    """Copy the rows of some ascending items to scratch. Returns each piece with its items."""
    if not len(items):
        return []
    borders = [stop for _, stop in block_spans(sources, runner.task_memory)]
    runs = [run for run in np.split(items, np.searchsorted(items, borders)) if len(run)]
    pieces = [Piece(f"{name}/{run[0]}-{run[-1]}", 0, len(run)) for run in runs]
    tasks = [(store, piece.name, sources, run) for piece, run in zip(pieces, runs, strict=True)]
    runner.map(phase, _gather_block, tasks, name=name)
    return list(zip(pieces, runs, strict=True))


def _gather_block(store: PartStore, name: str, sources: Sources, items: np.ndarray) -> Arrays:
    store.write(name, Part(items, {slot: source.take(items) for slot, source in sources.items()}))
    return {}


def read_sample(store: PartStore, sample: Group, size: int, seed: int) -> Part:
    """A uniform sample of at most `size` of a survey's sample."""
    items = store.only().read(sample).items
    draws = kmeans.uniform(items, seed, SAMPLE_STREAM)
    return store.pick(sample, np.sort(items[np.argsort(draws, kind="stable")[:size]]))


@dataclass(frozen=True)
class NearestCentre:
    """Routes a row to its nearest centre, or with `second` to its second nearest."""

    centres: str
    slot: int
    metric: Metric
    second: bool = False

    @classmethod
    def fit(
        cls,
        runner: Runner,
        store: PartStore,
        name: str,
        sample: Group,
        slot: int,
        metric: Metric,
        k: int,
        seed: int,
    ) -> NearestCentre:
        router = cls(name, slot, metric)
        task = (router, store.only(slot), sample, k, seed)
        runner.map("partition", cls._fit, [task], name=router.centres)
        return router

    def _fit(self, store: PartStore, sample: Group, k: int, seed: int) -> Arrays:
        points = self._points(read_sample(store, sample, kmeans.SAMPLE_PER_CENTRE * k, seed))
        rng = np.random.default_rng(seed)
        centres = kmeans.kmeans(kmeans.geometry(self.metric), points, k, rng, n_iterations=10)
        store.scratch.write(self.centres, {"centres": centres[kmeans.tour(centres)]})
        return {}

    def _points(self, part: Part) -> np.ndarray:
        return kmeans.points(self.metric, self.metric.prepare(part.rows[self.slot]))

    def __call__(self, scratch: Scratch, part: Part) -> np.ndarray:
        centres, geometry = scratch.read(self.centres)["centres"], kmeans.geometry(self.metric)
        k, step = min(1 + self.second, len(centres)), 4096  # prepared rows stay in the cache
        blocks = (part.at(slice(at, at + step)) for at in range(0, len(part.items), step))
        return np.concatenate(
            [nearest(geometry, self._points(block), centres, k)[:, -1] for block in blocks]
        )


@dataclass(frozen=True)
class AtRandom:
    n_groups: int
    seed: int

    def __call__(self, scratch: Scratch, part: Part) -> np.ndarray:
        draws = kmeans.uniform(part.items, self.seed, ROUTE_STREAM)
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
    """One group per route; an empty group has no pieces."""
    spans = block_spans(sources, runner.task_memory)
    names = [f"{name}/{start}-{stop}" for start, stop in spans]
    tasks = [
        (store, piece, sources, *span, router, n_groups)
        for piece, span in zip(names, spans, strict=True)
    ]
    results = runner.map(
        "partition", _regroup_block, tasks, name=name, n_bytes=block_bytes(sources, spans)
    )
    starts = [result["starts"].tolist() for result in results]
    return [
        tuple(
            Piece(piece, at[group], at[group + 1])
            for piece, at in zip(names, starts, strict=True)
            if at[group + 1] > at[group]
        )
        for group in range(n_groups)
    ]


def _regroup_block(
    store: PartStore,
    name: str,
    sources: Sources,
    start: int,
    stop: int,
    router: Router,
    n_groups: int,
) -> Arrays:
    part = read_block(sources, start, stop)
    members = kmeans.members_by_label(router(store.scratch, part), n_groups)
    store.write(name, part.at(np.concatenate(members)))
    return {"starts": np.cumsum([0, *map(len, members)])}


def cut(group: Group, n_parts: int) -> list[Group]:
    """The group as `n_parts` runs of nearly equal size."""
    size = group_size(group)
    parts = []
    for number in range(n_parts):
        low, high = size * number // n_parts, size * (number + 1) // n_parts
        pieces = []
        for name, start, stop in group:
            first, last = max(start, start + low), min(stop, start + high)
            if first < last:
                pieces.append(Piece(name, first, last))
            low, high = low - (stop - start), high - (stop - start)
        parts.append(tuple(pieces))
    return parts


def spread_sample(group: Group, size: int) -> Group:
    """About `size` of the group's rows, as evenly spaced runs of four: each is a read."""
    ends = np.cumsum([piece.stop - piece.start for piece in group])
    n_runs = math.ceil(min(size, ends[-1]) / 4)
    runs = np.arange(n_runs)[:, None] * ends[-1] // n_runs + np.arange(4)
    rows = np.unique(runs[runs < ends[-1]])
    homes = np.searchsorted(ends, rows, side="right")
    breaks = np.flatnonzero((np.diff(rows) > 1) | (np.diff(homes) > 0)) + 1
    pieces = []
    for run, home in zip(np.split(rows, breaks), homes[[0, *breaks]], strict=True):
        start = int(group[home].stop - (ends[home] - run[0]))
        pieces.append(Piece(group[home].name, start, start + len(run)))
    return tuple(pieces)


def cut_oversized(group: Group, typical: int) -> list[Group]:
    """No part has over three times the `typical` size; an empty group gives none."""
    return cut(group, math.ceil(group_size(group) / (3 * typical)))


def batches(sizes: Sequence[int], limit: float) -> list[range]:
    """Runs of consecutive positions whose sizes add up to at most `limit`, or else single ones."""
    runs, start, total = [], 0, 0
    for position, size in enumerate(sizes):
        if total + size > limit and position > start:
            runs.append(range(start, position))
            start, total = position, 0
        total += size
    return [*runs, range(start, len(sizes))] if len(sizes) else []

"""Giving each represented item to its most similar pick, as tasks that each read their own rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsubmod.optimize.model import Model
from dsubmod.optimize.scope import Scope, Similarity
from dsubmod.optimize.similarity import Vectors
from dsubmod.runtime import Runner, heartbeat, in_threads, locations
from dsubmod.stores import GroundSet, Rows
from dsubmod.stores.assignment_store import new_assignment
from dsubmod.stores.chunks import ChunkedArray

BLOCK_ROWS = 1 << 15  # at most, and so many make a chunk of a stored assignment
_BLOCK_BYTES = 1 << 26
_FEWEST_TASKS, _MOST_TASKS = 16, 1024
_RETURNED_WEIGHTS = 1 << 22  # of all tasks together, unless that would leave too few tasks
_FEW_PAIRS = 1 << 24  # are done before a task could start


class _WithPicks(GroundSet):
    """A ground set that keeps the picks' rows at hand: they lie in nearly all of its chunks."""

    def __init__(self, source: GroundSet, picks: np.ndarray, rows: Rows) -> None:
        super().__init__(source.name, (source.n_items, source.n_features), np.float32)
        self.sparse, self._source, self._picks, self._rows = source.sparse, source, picks, rows

    def read_raw(self, start: int, stop: int) -> Rows:
        return self._source.read_raw(start, stop)

    def take_raw(self, indices: np.ndarray) -> Rows:
        places = np.searchsorted(self._picks, indices)
        if np.array_equal(np.append(self._picks, -1)[places], indices):
            return self._rows[places]
        return self._source.take_raw(indices)


class _ForBlock(Scope):
    """The picks, with a block of the items to represent. Its cache is that of all blocks."""

    def __init__(self, picks: Scope, block: Scope) -> None:
        super().__init__(picks.items)
        self._cache, self._block = picks._cache, block

    def represented(self, similarity: Similarity, nearby: bool = False) -> Scope:
        return self._block


@dataclass
class _Job:
    """What all tasks share. Each worker builds the search among the picks once."""

    model: Model
    picks: Scope
    block_rows: int

    def blocks(self, start: int, stop: int) -> Iterator[tuple[Scope, np.ndarray]]:
        """Each block of these items, with their nearest picks."""
        for first in range(start, stop, self.block_rows):
            heartbeat()
            block = Scope(np.arange(first, min(first + self.block_rows, stop)))
            yield block, self.model.nearest_picks(_ForBlock(self.picks, block))


@dataclass(frozen=True, kw_only=True)
class Assigner:
    """The assignment to some ascending picks. `client` is as for `Runner`."""

    model: Model
    picks: np.ndarray
    client: Any
    scratch: Any
    approximate: bool

    def assignment(self) -> np.ndarray:
        return np.concatenate(self._map(_assign))

    def weights(self) -> np.ndarray:
        return np.sum(self._map(_weigh), axis=0)

    def store(self, path: locations.PathLike, overwrite: bool) -> str:
        url = locations.absolute(path)
        with new_assignment(url, self._lead().n_represented, BLOCK_ROWS, overwrite) as array:
            self._map(_write, array, written=locations.parent(array.url))
        return str(url)

    def _lead(self) -> Similarity:
        if self.model.lead is None:
            self.model.nearest_picks(Scope(self.picks))  # which says why there are none
        assert self.model.lead is not None
        return self.model.lead

    def _map(self, task: Callable[..., Any], *arguments: Any, written: str | None = None) -> list:
        lead, n_picks = self._lead(), max(len(self.picks), 1)
        self.model.prepare(client=self.client, scratch=self.scratch)
        n_items, n_blocks = lead.n_represented, -(-lead.n_represented // BLOCK_ROWS)
        n_tasks = int(np.clip(_RETURNED_WEIGHTS // n_picks, _FEWEST_TASKS, _MOST_TASKS))
        step = BLOCK_ROWS * -(-n_blocks // n_tasks)
        spans = [(start, min(start + step, n_items)) for start in range(0, n_items, step)]
        # A given kernel is here already, and using it is quicker than sending it anywhere.
        local = not isinstance(lead, Vectors) or n_items * n_picks < _FEW_PAIRS
        with ExitStack() as stack:
            runner = stack.enter_context(Runner(False if local else self.client))
            job = self._job(lead, runner, stack, written)
            if not runner.distributed and (local or len(spans) == 1):
                return in_threads(lambda span: task(job, *span, *arguments), spans)
            shared = runner.share(job)
            tasks = [(shared, *span, *arguments) for span in spans]
            return runner.map("assign", task, tasks, n_bytes=4 * _BLOCK_BYTES)

    def _job(self, lead: Similarity, runner: Runner, stack: ExitStack, written: str | None) -> _Job:
        if not isinstance(lead, Vectors):
            size = BLOCK_ROWS if lead.sparse else _BLOCK_BYTES // (8 * max(len(self.picks), 1))
            return _Job(self.model, Scope(self.picks), max(size, 1))
        scratch = None
        if runner.distributed:
            runner.check_workers([lead.ground.url, lead.others.url, written])
            n_bytes = sum(of.nbytes for of in {lead.ground, lead.others} if of.url is None)
            place = runner.scratch(self.scratch, n_bytes=n_bytes, near=lead.ground.url)
            scratch = stack.enter_context(place)

        def for_tasks(source: GroundSet) -> GroundSet:
            staged = source.staged(runner, scratch)
            if source is not lead.ground:
                return staged
            return _WithPicks(staged, self.picks, source.take(self.picks))

        model = self.model.with_inputs(for_tasks, {})
        assert isinstance(model.lead, Vectors)
        model.lead.approximate = self.approximate
        fitting = _BLOCK_BYTES * lead.n_represented // max(lead.others.nbytes, 1)
        return _Job(model, Scope(self.picks), max(min(fitting, BLOCK_ROWS), 1))


def add_up(picks: np.ndarray, nearest: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """For each of the ascending picks, the weight of the items that are assigned to it."""
    places = np.searchsorted(picks, nearest, side="right")  # 0 for none
    return np.bincount(places, weights, len(picks) + 1)[1:].astype(np.float64)


def _assign(job: _Job, start: int, stop: int) -> np.ndarray:
    return np.concatenate([nearest for _, nearest in job.blocks(start, stop)])


def _weigh(job: _Job, start: int, stop: int) -> np.ndarray:
    picks = job.picks.indices(job.model.n_items)
    totals = np.zeros(len(picks))
    for block, nearest in job.blocks(start, stop):
        totals += add_up(picks, nearest, job.model.item_weights(block))
    return totals


def _write(job: _Job, start: int, stop: int, array: ChunkedArray) -> None:
    for first in range(start, stop, BLOCK_ROWS):
        array.write_chunk(first // BLOCK_ROWS, _assign(job, first, min(first + BLOCK_ROWS, stop)))

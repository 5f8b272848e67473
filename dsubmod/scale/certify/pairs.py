"""What a task asks of some items' similarities to some candidates, from vectors or a kernel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsubmod.kernels.dense import dense_kernel
from dsubmod.kernels.exact import ExactSearch
from dsubmod.kernels.metric import Metric
from dsubmod.optimize.scope import Edges, Scope, Similarity
from dsubmod.runtime import heartbeat
from dsubmod.stores import GroundSet, Rows

_QUERY_ROWS, _SEARCHED_ROWS, _BLOCK_BYTES = 2048, 16384, 1 << 25  # at most, at a time
_KERNEL_ENTRIES = 1 << 22


class Found(NamedTuple):
    """Pairs, by their positions among the items and the candidates that were asked about."""

    items: np.ndarray
    candidates: np.ndarray
    similarities: np.ndarray

    def where(self, kept: np.ndarray) -> Found:
        return Found(*(values[kept] for values in self))

    def mirrored(self) -> Found:
        return Found(self.candidates, self.items, self.similarities)


@dataclass
class VectorPairs:
    metric: Metric
    ground: GroundSet
    represented: GroundSet

    def ranked(self, items: np.ndarray, candidates: np.ndarray, rank: int) -> np.ndarray:
        """Each item's similarity to its `rank`-th nearest candidate; -inf if there are too few."""
        scores = np.full((len(items), rank), -np.inf, np.float32)
        for run in self._runs(len(candidates), _SEARCHED_ROWS):
            search = ExactSearch(self.metric, self._rows(self.ground, candidates[run]))
            for block in self._runs(len(items), _QUERY_ROWS):
                queries, floors = self._rows(self.represented, items[block]), scores[block, 0]
                found = search.nearest(queries, rank, floors.copy())[1]
                scores[block] = np.sort(np.hstack([scores[block], found]))[:, -rank:]
        return np.where(
            scores[:, 0] > -np.inf, self.metric.from_scores(scores[:, 0].copy()), -np.inf
        )

    def above(
        self, items: np.ndarray, candidates: np.ndarray, floors: np.ndarray, mirror: np.ndarray
    ) -> Iterator[Found]:
        """The pairs above the item's entry in `floors`, or the candidate's in `mirror`."""
        for run in self._runs(len(candidates), _SEARCHED_ROWS):
            order = np.argsort(mirror[run], kind="stable")
            search = ExactSearch(self.metric, self._rows(self.ground, candidates[run])[order])
            order += run.start
            for block in self._runs(len(items), _QUERY_ROWS):
                queries = self._rows(self.represented, items[block])
                for found in self._search(search, queries, floors[block], mirror[order]):
                    yield Found(found.items + block.start, order[found.candidates], found[2])

    def _search(
        self, search: ExactSearch, queries: Rows, floors: np.ndarray, mirror: np.ndarray
    ) -> Iterator[Found]:
        found = search.above(queries, self._scores(floors), self._scores(mirror))
        if found is not None:
            yield Found(*found[:2], self.metric.from_scores(found[2]))
            return
        for part in runs(len(floors), _KERNEL_ENTRIES // search.n_rows):
            kernel = dense_kernel(self.metric, queries[part], search.rows)
            rows, columns = _true_entries((kernel > floors[part, None]) | (kernel > mirror))
            yield Found(rows + part.start, columns, kernel[rows, columns])

    def _scores(self, similarities: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            scores = self.metric.to_scores(similarities.astype(np.float64)).astype(np.float32)
        return np.where(similarities == np.inf, similarities, scores)

    def _rows(self, source: GroundSet, items: np.ndarray) -> Rows:
        heartbeat()
        return self.metric.prepare(Scope(items).rows(source))

    def _runs(self, count: int, most: int) -> list[slice]:
        fitting = _BLOCK_BYTES * self.ground.n_items // max(self.ground.nbytes, 1)
        return runs(count, min(fitting, most))


@dataclass
class KernelPairs:
    """As `VectorPairs`, from a given kernel. No pair stands for its mirror image."""

    similarity: Similarity

    def ranked(self, items: np.ndarray, candidates: np.ndarray, rank: int) -> np.ndarray:
        ranked = np.full(len(items), -np.inf, np.float32)
        for block, kernel in self._kernels(items, candidates):
            if isinstance(kernel, Edges):
                counts = np.diff(kernel.indptr)
                rows = np.repeat(np.arange(len(counts)), counts)
                ordered = kernel.similarities[np.lexsort((kernel.similarities, rows))]
                ranked[block][counts >= rank] = ordered[kernel.indptr[1:][counts >= rank] - rank]
            elif rank <= len(kernel):
                ranked[block] = np.partition(kernel, -rank, axis=0)[-rank]
        return ranked

    def above(
        self, items: np.ndarray, candidates: np.ndarray, floors: np.ndarray, mirror: np.ndarray
    ) -> Iterator[Found]:
        for block, kernel in self._kernels(items, candidates):
            if isinstance(kernel, Edges):
                rows = np.repeat(np.arange(block.start, block.stop), np.diff(kernel.indptr))
                found = Found(rows, kernel.indices, kernel.similarities)
                yield found.where(kernel.similarities > floors[rows])
            else:
                columns, rows = _true_entries(kernel > floors[block])
                yield Found(rows + block.start, columns, kernel[columns, rows])

    def _kernels(
        self, items: np.ndarray, candidates: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray | Edges]]:
        size = len(items) if self.similarity.sparse else _KERNEL_ENTRIES // len(candidates)
        for block in runs(len(items), size):
            heartbeat()
            yield block, self.similarity.kernel(Scope(candidates), Scope(items[block]))


def runs(count: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def _true_entries(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.nonzero`, which is several times slower in two dimensions."""
    return np.divmod(np.flatnonzero(mask), mask.shape[1])

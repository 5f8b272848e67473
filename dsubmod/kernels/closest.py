"""Each query's most similar row, exactly, skipping the cells of rows that a bound rules out."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dsubmod import core
from dsubmod.kernels import kmeans
from dsubmod.kernels.dense import dense_kernel
from dsubmod.kernels.metric import Metric, squared_norms
from dsubmod.kernels.search import Index
from dsubmod.runtime import heartbeat
from dsubmod.stores import Rows

_FEWEST_ROWS, _MOST_FEATURES = 768, 16384  # else the cells or the bytes do not pay
_SMALL_CELL, _LARGE_CELL = 64, 150  # small ones rule out more, and large ones are scanned faster
_TRIAL_ROWS, _MOST_VISITED = 128, 0.75
_PAIRS_PER_SCORE = 8  # of a float32 product, which take as long as scoring one pair alone
_QUERY_ROWS, _MOST_CEILINGS = 4096, 1 << 21
_FEWEST_PROBES, _CELLS_PER_PROBE = 8, 6  # of an approximate search


class Cells:
    """Runs of like rows, each within a cone under the cosine, and else within a ball."""

    def __init__(self, metric: Metric, rows: np.ndarray, size: int) -> None:
        geometry, self.name = kmeans.geometry(metric), metric.name
        clusters = kmeans.split(geometry, rows, size, np.random.default_rng(0))
        self.members = [
            part
            for cluster in clusters
            for part in np.array_split(cluster, -(-len(cluster) // core.STRIP_ROWS))
        ]
        labels = np.empty(len(rows), np.int32)
        for label, members in enumerate(self.members):
            labels[members] = label
        self.centres = kmeans.centres_of(geometry, rows, labels, len(self.members))
        self.error = np.float32((rows.shape[1] + 32) * 2.0**-22)  # of a product, with room to spare
        self._squares = squared_norms(self.centres)[:, None]
        reaches = []  # the cosine of each cone's half-angle, or each ball's radius
        for centre, members in zip(self.centres.astype(np.float64), self.members, strict=True):
            if self.name == "cosine":
                reaches.append(max(np.vecdot(rows[members], centre).min() - self.error, -1))
            else:
                reaches.append(np.linalg.norm(rows[members] - centre, axis=1).max() + 1e-18)
        self._reaches = np.array(reaches, np.float32)[:, None]

    def bounds(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each cell and query: the centre's nearness, and what no score in the cell exceeds."""
        products = dense_kernel(Metric("dot"), self.centres, queries)
        error, reaches = self.error, self._reaches
        if self.name == "cosine":
            # The cosine of the angle to the centre less the cone's half-angle, or 1 within it.
            cosines = np.clip(products + error, -1, reaches)
            sines = np.sqrt((1 - cosines) * (1 + cosines)) * np.sqrt((1 - reaches) * (1 + reaches))
            return products, cosines * reaches + sines + (error - 1)
        squares = squared_norms(queries)
        if self.name == "dot":
            spread = reaches + error * (reaches + np.sqrt(self._squares)) + 1e-18
            return products, products + spread * (np.sqrt(squares) + np.float32(1e-18))
        apart = (self._squares + squares) * (1 - error) - 2 * products - np.float32(1e-36)
        gaps = (np.sqrt(apart.clip(0)) - reaches * (1 + error)).clip(0)
        return -apart, gaps * gaps * ((error - 1) / 2)


class ClosestSearch:
    """Prepared rows to search among. A query's result does not depend on the other queries."""

    def __init__(self, metric: Metric, rows: Rows) -> None:
        self.metric, self.rows, self._screen = metric, rows, None
        if not metric.sparse and len(rows) >= _FEWEST_ROWS and rows.shape[1] < _MOST_FEATURES:
            self._cells = Cells(metric, rows, _SMALL_CELL)
            if self._share_visited() > _MOST_VISITED:
                self._cells = Cells(metric, rows, _LARGE_CELL)
            self._screen = core.Screen(rows, metric.kind(), self._cells.members)

    @cached_property
    def _index(self) -> Index:
        return Index.exhaustive(self.metric, self.rows)

    def _share_visited(self) -> float:
        """Of the cells, by some rows in search of their nearest other row."""
        queries = self.rows[:: len(self.rows) // _TRIAL_ROWS].copy()
        scores = self._index.scores(queries, 2)[2].min(axis=1)
        return float(np.mean(self._cells.bounds(queries)[1] >= scores))

    def find(self, queries: Rows, approximate: bool = False) -> np.ndarray:
        """Positions, the lowest of equals. `approximate` searches only the nearest cells."""
        if self._screen is None:
            return self._in_float32(queries)
        n_cells, found = len(self._cells.members), np.empty(len(queries), np.int64)
        n_probes = max(_FEWEST_PROBES, n_cells // _CELLS_PER_PROBE)
        step = int(np.clip(_MOST_CEILINGS // n_cells, 256, _QUERY_ROWS))
        for start in range(0, len(queries), step):
            block = queries[start : start + step]
            nearness, ceilings = self._cells.bounds(block)
            if approximate and n_probes < n_cells:
                ceilings[nearness < np.partition(nearness, -n_probes, axis=0)[-n_probes]] = -np.inf
            most = len(self.rows) // _PAIRS_PER_SCORE
            own = self._screen.closest(block, nearness.argmax(axis=0), ceilings, most, _beat)
            if (own < 0).any():  # bytes were too coarse for these
                own[own < 0] = self._in_float32(block[own < 0])
            found[start : start + step] = own
        return found

    def _in_float32(self, queries: Rows) -> np.ndarray:
        return self._index.scores(queries, 1)[1][:, 0].astype(np.int64)


def _beat(_: int) -> None:
    heartbeat()

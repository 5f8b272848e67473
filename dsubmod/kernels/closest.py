"""Each query's most similar row, exactly, skipping the cells of rows that a bound rules out."""

from __future__ import annotations

from functools import cached_property
from itertools import chain

import numpy as np

from dsubmod import core
from dsubmod.kernels import kmeans
from dsubmod.kernels.dense import dense_kernel
from dsubmod.kernels.metric import Metric, squared_norms
from dsubmod.kernels.search import Index
from dsubmod.runtime import heartbeat
from dsubmod.stores import Rows

_FEWEST_ROWS, _MOST_FEATURES = 768, 16384  # else the cells or the bytes do not pay
_CELL_ROWS = 150  # smaller ones rule out more, but are scanned more slowly
_MOST_CELLS = 1024  # roughly; every pair of them has a plane
_TINY = np.float32(1e-18)  # a length whose square is more than underflow can hide
_PAIRS_PER_SCORE = 8  # of a float32 product, which take as long as scoring one pair alone
_QUERY_ROWS, _MOST_CEILINGS = 4096, 1 << 21
_FEWEST_PROBES, _CELLS_PER_PROBE = 8, 6  # of an approximate search


class Cells:
    """Runs of like rows, with a bound on each one's scores.

    Along the line from a query's nearest centre to a cell's, the cell's rows begin at some plane,
    and none is nearer to the query than that plane. On a million images this left a third of the
    rows that a ball around each cell did. Products are no distances, so they get the ball.
    """

    def __init__(self, metric: Metric, rows: np.ndarray, size: int) -> None:
        geometry, self.name = kmeans.geometry(metric), metric.name
        self.members = kmeans.split(geometry, rows, size, np.random.default_rng(0))
        labels = np.empty(len(rows), np.int32)
        for label, members in enumerate(self.members):
            labels[members] = label
        self.centres = kmeans.centres_of(geometry, rows, labels, len(self.members))
        self._error = np.float32((rows.shape[1] + 32) * 2.0**-22)  # of a product, with room
        self._lengths = _lengths(self.centres)[:, None]
        if self.name == "dot":
            cells = zip(self.members, self.centres, strict=True)
            radii = [_lengths(rows[members] - centre).max() for members, centre in cells]
            self._radii = np.array(radii)[:, None]
        else:
            self._planes = np.array([self._planes_of(at, rows) for at in range(len(self.members))])
            self._scales = _inverse_distances(self.centres)

    def _planes_of(self, cell: int, rows: np.ndarray) -> np.ndarray:
        """For each centre, the least product of the cell's rows with its own centre less that."""
        own = rows[self.members[cell]]
        products = dense_kernel(Metric("dot"), self.centres, own)
        return (products[cell] - products).min(axis=1) - self._slack(own).max()

    def _slack(self, rows: np.ndarray) -> np.ndarray:
        """What rounding may change each row's product with a difference of centres by."""
        return 2 * self._error * self._lengths.max() * _lengths(rows) + _TINY**2

    def bounds(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each cell and query: the centre's nearness, and what no score in the cell exceeds."""
        products, error = dense_kernel(Metric("dot"), self.centres, queries), self._error
        if self.name == "dot":
            spread = self._radii + error * (self._radii + self._lengths)
            return products, products + spread * _lengths(queries)
        nearness = products if self.name == "cosine" else products - self._lengths**2 / 2
        homes = nearness.argmax(axis=0)
        at_home = products[homes, np.arange(len(queries))] - self._slack(queries)
        gaps = (self._planes.take(homes, axis=1) - products + at_home).clip(0)
        gaps *= self._scales.take(homes, axis=1)
        # Unit rows are so only to within rounding.
        allowance = error if self.name == "cosine" else _TINY**2
        return nearness, gaps * gaps * ((error - 1) / 2) + allowance


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(squared_norms(rows)) + _TINY


def _inverse_distances(centres: np.ndarray) -> np.ndarray:
    """Between all centres, erring low."""
    wide = centres.astype(np.float64)
    squares = (1 + 1e-9) * np.vecdot(wide, wide)
    distances = np.sqrt(squares[:, None] + squares - 2 * wide @ wide.T)
    return (1 / (distances + _TINY)).astype(np.float32)


class ClosestSearch:
    """Prepared rows to search among. A query's result does not depend on the other queries."""

    def __init__(self, metric: Metric, rows: Rows) -> None:
        self.metric, self.rows, self._screen = metric, rows, None
        if not metric.sparse and len(rows) >= _FEWEST_ROWS and rows.shape[1] < _MOST_FEATURES:
            self._cells = Cells(metric, rows, max(_CELL_ROWS, len(rows) // _MOST_CELLS))
            counts = [-(-len(members) // core.STRIP_ROWS) for members in self._cells.members]
            by_cell = map(np.array_split, self._cells.members, counts)
            self._screen = core.Screen(rows, metric.kind(), list(chain.from_iterable(by_cell)))
            self._cell_of = np.repeat(np.arange(len(counts)), counts)  # each strip of the screen

    @cached_property
    def _index(self) -> Index:
        return Index.exhaustive(self.metric, self.rows)

    def find(self, queries: Rows, approximate: bool = False) -> np.ndarray:
        """Positions, the lowest of equals. `approximate` searches only the nearest cells."""
        if self._screen is None:
            return self._in_float32(queries)
        n_cells, found = len(self._cells.members), np.empty(len(queries), np.int64)
        n_probes = max(_FEWEST_PROBES, n_cells // _CELLS_PER_PROBE)
        step = int(np.clip(_MOST_CEILINGS // len(self._cell_of), 256, _QUERY_ROWS))
        for start in range(0, len(queries), step):
            block = queries[start : start + step]
            nearness, ceilings = self._cells.bounds(block)
            if approximate and n_probes < n_cells:
                ceilings[nearness < np.partition(nearness, -n_probes, axis=0)[-n_probes]] = -np.inf
            most = len(self.rows) // _PAIRS_PER_SCORE
            homes = np.searchsorted(self._cell_of, nearness.argmax(axis=0))
            own = self._screen.closest(block, homes, ceilings[self._cell_of], most, _beat)
            if (own < 0).any():  # bytes were too coarse for these
                own[own < 0] = self._in_float32(block[own < 0])
            found[start : start + step] = own
        return found

    def _in_float32(self, queries: Rows) -> np.ndarray:
        return self._index.scores(queries, 1)[1][:, 0].astype(np.int64)


def _beat(_: int) -> None:
    heartbeat()

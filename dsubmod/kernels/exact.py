"""Exact searches: through a screen of bytes where that rules out most pairs, else in float32."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dsubmod import core
from dsubmod.kernels.metric import Metric
from dsubmod.kernels.search import Index
from dsubmod.runtime import heartbeat
from dsubmod.stores import Rows

_SCREENED_FEATURES = range(32, 16384)  # fewer multiply as fast in float32; more do not fit bytes
_FEWEST_SCREENED_ROWS = 512  # else coding the queries costs more than it saves
# Scoring one pair alone takes as long as this many pairs of a float32 product.
_PAIRS_PER_SCORE = 8
_SCORES_PER_NEIGHBOR = 8  # that a search needs before its threshold has risen


class ExactSearch:
    """Prepared rows to search among. A query's results do not depend on the other queries."""

    def __init__(self, metric: Metric, rows: Rows) -> None:
        self.metric, self.rows, self.n_rows = metric, rows, rows.shape[0]
        self._screen = None
        large = self.n_rows >= _FEWEST_SCREENED_ROWS and rows.shape[1] in _SCREENED_FEATURES
        if large and not metric.sparse:
            self._screen = core.Screen(rows, metric.kind())

    @cached_property
    def _index(self) -> Index:
        return Index.exhaustive(self.metric, self.rows)

    def nearest(
        self, queries: Rows, k: int, floors: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """(positions, scores) of each query's k nearest above its floor; -1 and -inf for none."""
        if floors is None:
            floors = np.full(queries.shape[0], -np.inf, np.float32)
        most = self.n_rows // _PAIRS_PER_SCORE
        if self._screen is None or most < k * _SCORES_PER_NEIGHBOR:
            return self._index.scores(queries, k, floors)[1:]
        found, scores, abandoned = self._screen.nearest(queries, k, floors, most, _beat)
        if abandoned.any():
            again = self._index.scores(queries[abandoned], k, floors[abandoned])
            found[abandoned], scores[abandoned] = again[1:]
        return found, scores

    def above(
        self, queries: Rows, floors: np.ndarray, row_floors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """(queries, rows, scores) of the pairs above either's floor; None if a kernel is faster."""
        if self._screen is None:
            return None
        most = queries.shape[0] * self.n_rows // _PAIRS_PER_SCORE
        return self._screen.above(queries, floors, row_floors, most, _beat)


def _beat(_: int) -> None:
    heartbeat()

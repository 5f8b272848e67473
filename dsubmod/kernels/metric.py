"""How two rows are compared."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dsubmod import core
from dsubmod.core import products
from dsubmod.kernels.checks import check_choice, check_number
from dsubmod.stores import GroundSet, Rows

METRICS = ("cosine", "euclidean", "dot")
_LARGEST_SQUARED_NORM = 1e36  # a few of these still add up within float32


def check_metric(name: Any, gamma: Any) -> None:
    check_choice("metric", name, METRICS)
    if gamma is not None:
        if check_number("gamma", gamma, 0, above=True) > 1e38:
            raise ValueError(f"gamma must be below 1e38 to fit float32, not {gamma}")
        if name != "euclidean":
            raise ValueError(f"gamma applies to metric='euclidean', not {name!r}; leave it out")


@dataclass(frozen=True, eq=False)
class Metric:
    """A metric fitted to a ground set. Everything below works on `prepare`d rows."""

    name: str
    sparse: bool = False
    gamma: float = 1.0
    centre: np.ndarray | None = None  # taken off the rows, so that products keep their digits

    @classmethod
    def fit(cls, name: str, gamma: float | None, ground: GroundSet) -> Metric:
        metric = cls(name, ground.sparse)
        if name != "euclidean":
            return metric
        rows = scale_sample(ground)
        if ground.sparse:
            rows = rows.astype(np.float64)
            mean = np.asarray(rows.mean(axis=0)).ravel()
            squares = rows.multiply(rows).sum(axis=1) - 2 * (rows @ mean) + mean @ mean
        else:
            squares = np.square(rows - rows.mean(axis=0, dtype=np.float64)).sum(axis=1)
            metric = replace(metric, centre=_centre(rows))
            _warn_if_rounded(ground, rows)
        # The root-mean-square distance between two rows gets the similarity 1 / e.
        typical = float(np.sqrt(2 * max(squares.mean(), 0)))
        return replace(metric, gamma=float(gamma or (1 / typical if typical > 1e-30 else 1)))

    @property
    def euclidean(self) -> bool:
        return self.name == "euclidean"

    def kind(self, distance: bool = False) -> int:
        """The core's name for this metric's similarity, or its distance."""
        if self.euclidean:
            return core.EUCLIDEAN_DISTANCE if distance else core.EUCLIDEAN
        if self.name == "cosine":
            return core.COSINE_DISTANCE if distance else core.COSINE
        return core.DOT

    def prepare(self, rows: Rows) -> Rows:
        if self.sparse:
            rows = _as_sparse(rows)
        elif not isinstance(rows, np.ndarray):
            rows = rows.toarray()
        if self.name == "cosine":
            return unit_rows(rows)
        if self.centre is not None:
            with np.errstate(over="ignore"):
                rows = rows - self.centre
        if not squared_norms(rows).max(initial=0) < _LARGEST_SQUARED_NORM:
            raise ValueError(
                f"rows longer than 1e18 overflow under metric={self.name!r}; scale the data down"
            )
        return rows

    def bias(self, rows: Rows) -> np.ndarray:
        """What to add to a product with each row, so that the sums rank as similarities do."""
        if self.euclidean:
            return (-0.5 * squared_norms(rows)).astype(np.float32)
        return np.zeros(rows.shape[0], np.float32)

    def from_scores(self, scores: np.ndarray) -> np.ndarray:
        """Similarities from a search's scores (see `core/top_k.pxi`), which are overwritten."""
        if self.name != "dot":
            np.minimum(scores, 0, out=scores)
        if self.euclidean:
            scores *= -2
        elif self.name == "cosine":
            scores += 1
        return self.finish(scores)

    def to_scores(self, similarities: np.ndarray) -> np.ndarray:
        """The inverse of `from_scores`."""
        if self.euclidean:
            with np.errstate(divide="ignore", over="ignore"):
                return -((np.log(similarities) / self.gamma) ** 2) / 2
        return 2 * similarities - 2 if self.name == "cosine" else similarities

    def finish(self, values: np.ndarray, distance: bool = False) -> np.ndarray:
        """Similarities from products, or if euclidean from squared distances."""
        values = np.ascontiguousarray(values, np.float32)
        products.finish(values.reshape(-1), self.kind(distance), self.gamma)
        return values

    def between(self, left: Rows, right: Rows) -> np.ndarray:
        """The similarity of each left row to the right row beside it; exact for near copies."""
        if self.name != "dot":
            squares = squared_norms(left - right)
            if self.euclidean:
                return self.finish(squares)
        dots = left.multiply(right).sum(axis=1) if self.sparse else np.vecdot(left, right)
        if self.name == "cosine":
            dots = np.where(dots > 0.9999, 1 - squares / 2, dots)
        return self.finish(dots)

    def with_itself(self, rows: Rows) -> np.ndarray:
        norms = squared_norms(rows)
        return self.finish(norms if self.name == "dot" else (norms > 0) * (not self.euclidean))


def _centre(rows: np.ndarray) -> np.ndarray:
    """Each column's median, or 0 where taking that off would round away values near 0."""
    medians = np.sort(rows, axis=0)[len(rows) // 2]
    rounded = (rows != 0) & (np.abs(rows) < np.abs(medians) / 1024)
    return np.where(rounded.any(axis=0), np.float32(0), medians)


def _warn_if_rounded(ground: GroundSet, sample: np.ndarray) -> None:
    """Where reading the rows as float32 moves them by a fair part of the way to a neighbour."""
    given = scale_sample(ground, np.float64)
    errors = np.abs(given - sample)
    error = np.median(np.linalg.norm(errors, axis=1))
    if not error or len(sample) < 16:
        return
    differences = (given - probe for probe in given[:: len(given) // 16])
    table = np.sort([np.vecdot(apart, apart) for apart in differences], axis=1)
    first, eighth = np.sqrt(np.median(table[:, [1, 8]], axis=0))
    if not first:  # mostly copies, which rounding keeps together
        return
    # Eight times as many rows lie closer together by about first / eighth.
    spacing = first * (first / eighth) ** math.log(ground.n_items / len(given), 8)
    if error > 0.05 * spacing:
        column = int(errors.mean(axis=0).argmax())
        warnings.warn(
            f"{ground.name}: rows are compared in float32, which moves feature {column} by up to "
            f"{errors[:, column].max():.2g}, while neighbours are only about {spacing:.2g} apart; "
            "subtract that feature's mean, or scale the features to a like spread",
            stacklevel=2,
        )


def scale_sample(ground: GroundSet, dtype: DTypeLike = np.float32) -> Rows:
    """A fixed sample that shows the data's scale. It is a few runs of rows, so cheap to read."""
    if ground.n_items <= 2048:
        return ground.read(0, ground.n_items, dtype)
    starts = np.linspace(0, ground.n_items - 64, 16).astype(np.int64)
    return ground.take((starts[:, None] + np.arange(64)).ravel(), dtype)


def squared_norms(rows: Rows) -> np.ndarray:
    if isinstance(rows, np.ndarray):
        return products.squared_norms(np.ascontiguousarray(rows))
    return rows.astype(np.float64).power(2).sum(axis=1)


def unit_rows(rows: Rows) -> Rows:
    if isinstance(rows, np.ndarray):
        return products.unit_rows(rows)
    norms = np.repeat(np.sqrt(squared_norms(rows)), np.diff(rows.indptr))
    values = (rows.data / np.where(norms > 0, norms, 1)).astype(np.float32)
    return type(rows)((values, rows.indices, rows.indptr), shape=rows.shape)


def _as_sparse(rows: Rows) -> Rows:
    import scipy.sparse

    return scipy.sparse.csr_array(rows)

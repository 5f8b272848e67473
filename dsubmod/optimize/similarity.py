"""Where a kernel function's similarities come from: rows and a metric, or a given kernel."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from dsubmod import core
from dsubmod.kernels.checks import check_count
from dsubmod.kernels.closest import ClosestSearch
from dsubmod.kernels.dense import candidate_columns, dense_kernel, is_symmetric, rough_kernel
from dsubmod.kernels.distances import warn_if_distances
from dsubmod.kernels.metric import Metric, check_metric
from dsubmod.kernels.search import Index
from dsubmod.optimize.cost import Cost, SampleSize
from dsubmod.optimize.node import lazy
from dsubmod.optimize.scope import BLOCK_ENTRIES, Edges, Scope, Similarity
from dsubmod.runtime import in_threads
from dsubmod.sources import open_ground_set
from dsubmod.sources.embedding.queries import embed_query
from dsubmod.sources.given_kernels import open_kernel
from dsubmod.stores import GroundSet, Rows
from dsubmod.stores.ground import finite_rows

_FLOPS = 6e10  # of one core's products; only plans depend on it, so it is fixed, not measured


def make_similarity(
    data: Any,
    metric: str,
    gamma: float | None,
    kernel: Any = None,
    n_neighbors: int | None = None,
    represented: Any = None,
) -> Similarity:
    check_metric(metric, gamma)
    if isinstance(kernel, Table):
        return kernel
    if data is None and kernel is None:
        raise ValueError("give the data, or its similarities as kernel=")
    if kernel is not None and (n_neighbors is not None or represented is not None):
        other = "represented" if n_neighbors is None else "n_neighbors"
        raise ValueError(f"kernel= already fixes the similarities; leave out {other}=")
    vectors = None if data is None else Vectors(open_ground_set(data), metric, gamma, represented)
    if kernel is not None:
        return Table(kernel, vectors)
    assert vectors is not None
    return vectors if n_neighbors is None else NeighborTable(vectors, n_neighbors)


_SEARCHED_ROWS = 4096  # queries per block: enough to share the reading of the picks


class Vectors(Similarity):
    sparse = False
    approximate = False  # `most_similar` may miss

    def __init__(
        self, ground: GroundSet, metric: str, gamma: float | None, represented: Any = None
    ) -> None:
        self.ground, self.name, self._gamma = ground, metric, gamma
        self.separate, self.signed = represented is not None, metric == "dot"
        self.others = ground if represented is None else self.open_alike(represented, "represented")
        self.n_items, self.n_represented = ground.n_items, self.others.n_items
        self.symmetric = not self.separate

    @property
    def vectors(self) -> Vectors:
        return self

    @cached_property
    def metric(self) -> Metric:
        return Metric.fit(self.name, self._gamma, self.ground)

    @property
    def linear(self) -> bool:
        """Whether a sum of similarities is a product with the sum of the rows."""
        return self.name != "euclidean"

    def open_alike(self, vectors: Any, name: str) -> GroundSet:
        """Further vectors in the data's space; one may be given as a 1-D array, a query as text."""
        if name != "represented":
            vectors = embed_query(vectors, self.ground, name)
        if isinstance(vectors, list | tuple) and vectors and isinstance(vectors[0], Real):
            vectors = [vectors]
        elif getattr(vectors, "ndim", None) == 1:
            vectors = _as_rows(vectors)
        other = open_ground_set(vectors, name)
        if other.n_features != self.ground.n_features:
            raise ValueError(
                f"{name} has {other.n_features:,} features but the data has "
                f"{self.ground.n_features:,}; give vectors of the same kind, one per row"
            )
        return other

    def inputs(self) -> list[GroundSet]:
        return [self.ground]

    def prepare(self, **options: Any) -> None:
        self.metric  # noqa: B018 - fitted on first use

    def prepared(self, scope: Scope, represented: bool = False) -> Rows:
        source = self.others if represented else self.ground
        key = ("prepared", id(source), id(self))
        return scope.cached(key, lambda: self.metric.prepare(scope.rows(source)))

    def kernel(self, scope: Scope, represented: Scope) -> np.ndarray:
        def build() -> np.ndarray:
            others = None if represented is scope else self.prepared(represented, True)
            return dense_kernel(self.metric, self.prepared(scope), others, advance=scope.advance)

        return scope.cached(("kernel", id(self)), build) if represented is scope else build()

    def rough_kernel(self, scope: Scope, represented: Scope) -> np.ndarray:
        """`kernel` to about three digits, sooner, for candidates that lie close together."""
        others = None if represented is scope else self.prepared(represented, True)
        return rough_kernel(self.metric, self.prepared(scope), others)

    def map_kernel(
        self, scope: Scope, represented: Scope, reduce: Callable[[Any, Scope], Any]
    ) -> list[Any]:
        # A block's rows and kernel go when it is done, and the candidates' rows are read once.
        candidates, metric = self.prepared(scope), self.metric
        count = represented.count(self.n_represented)
        size = max(16, BLOCK_ENTRIES // max(candidates.shape[0], 256))

        def run(start: int) -> Any:
            block = represented.subset(np.arange(start, min(start + size, count)))
            rows = self.prepared(block, True)
            return reduce(dense_kernel(metric, candidates, rows), block)

        return in_threads(run, range(0, max(count, 1), size))

    def pairs(self, scope: Scope, distance: bool = False) -> core.Pairs:
        rows, metric = self.prepared(scope), self.metric
        if metric.sparse:
            return core.DensePairs(dense_kernel(metric, rows, distance=distance))
        return core.RowPairs(rows, metric.kind(distance), metric.gamma)

    def totals(self, scope: Scope) -> np.ndarray:
        if self.linear:
            return self._linear_totals(self.prepared(scope), scope, scope.represented(self))
        return self._positive_totals(scope, scope.represented(self))

    def _positive_totals(self, scope: Scope, represented: Scope) -> np.ndarray:
        def add_up(kernel: np.ndarray, block: Scope) -> np.ndarray:
            if self.signed:
                np.maximum(kernel, 0, out=kernel)
            if block.weights is not None:
                kernel *= block.weights
            return kernel.sum(axis=1, dtype=np.float64)

        return np.sum(self.map_kernel(scope, represented, add_up), axis=0)

    def _linear_totals(self, rows: Rows, scope: Scope, represented: Scope) -> np.ndarray:
        mean = scope.mean_row(self)
        if mean is not None:
            count, total = float(self.n_represented), self.n_represented * mean.astype(np.float64)
        else:
            count, total = represented.cached(("sum", id(self)), lambda: self._sum(represented))
        products = np.concatenate(
            [
                _times(rows[start : start + 8192].astype(np.float64), total)
                for start in range(0, max(rows.shape[0], 1), 8192)
            ]
        )
        return (count + products) / 2 if self.name == "cosine" else products

    def _sum(self, represented: Scope) -> tuple[float, np.ndarray]:
        count, total = 0.0, np.zeros(self.ground.n_features)
        for block in represented.blocks(self.n_represented, 32768):
            rows = self.prepared(block, True).astype(np.float64)
            weights = np.ones(rows.shape[0]) if block.weights is None else block.weights
            count, total = count + weights.sum(dtype=float), total + _times(rows.T, weights)
        return count, total

    def supplies(self, scope: Scope, represented: Scope) -> np.ndarray:
        if self.linear and not self.signed:
            return self._linear_totals(self.prepared(represented), scope, scope.represented(self))
        return self._positive_totals(represented, scope.represented(self))

    def most_similar(self, scope: Scope, represented: Scope) -> np.ndarray:
        # A search ranks by distance, which holds where similarities round to 0 or to 1.
        closest = scope.cached(
            ("closest", id(self)), lambda: ClosestSearch(self.metric, self.prepared(scope))
        )

        def search(start: int) -> np.ndarray:
            block = represented.subset(np.arange(start, min(start + _SEARCHED_ROWS, count)))
            return closest.find(self.prepared(block, True), self.approximate)

        count = represented.count(self.n_represented)
        return np.concatenate(in_threads(search, range(0, max(count, 1), _SEARCHED_ROWS)))

    def _row_bytes(self) -> float:
        return self.ground.nbytes / self.ground.n_items

    def kernel_cost(self, n_candidates: int, n_represented: int) -> Cost:
        if self.separate:
            most = n_represented if isinstance(n_represented, SampleSize) else self.n_represented
            n_represented = min(self.n_represented, most)
        entries = n_candidates * n_represented
        per_entry = 1e-8 + self._row_bytes() / 2 / _FLOPS
        return Cost(4 * entries + 3 * n_candidates * self._row_bytes(), entries * per_entry)

    def column_cost(self, n_candidates: int, n_columns: float) -> Cost:
        if self.ground.sparse:
            return Cost(4.0 * n_candidates**2, 2e-8 * n_candidates**2)
        n_bytes = n_candidates * (self._row_bytes() + 32)
        return Cost(2 * n_bytes, n_bytes * n_columns / 1e10)

    def totals_cost(self, n_candidates: int, n_represented: int) -> Cost:
        seconds = 0 if self.linear else self.kernel_cost(n_candidates, n_represented).seconds / 3
        return Cost(0, seconds)


def _as_rows(vector: Any) -> Any:
    """A 1-D array, tensor or Series of numbers as one row; a Series of vectors as it is."""
    vector = vector.to_numpy() if hasattr(vector, "to_numpy") else vector
    return vector.tolist() if vector.dtype == object else vector.reshape(1, -1)


def _times(rows: Rows, vector: np.ndarray) -> np.ndarray:
    # Not BLAS: its rounding depends on a row's position and on the number of threads.
    return np.einsum("ij,j->i", rows, vector) if isinstance(rows, np.ndarray) else rows @ vector


class Table(Similarity):
    """A given kernel, dense or CSR, with a row per represented item."""

    def __init__(self, kernel: Any, vectors: Vectors | None) -> None:
        self.vectors, self._stored = vectors, None
        if isinstance(kernel, str | os.PathLike):
            self._stored = kernel
        else:
            self.matrix = self._checked(kernel)

    @cached_property
    def matrix(self) -> Any:
        return self._checked(self._stored)

    def _checked(self, kernel: Any) -> Any:
        matrix = open_kernel(kernel)
        if self.vectors is not None and self.vectors.n_items != matrix.shape[1]:
            raise ValueError(
                f"kernel has {matrix.shape[1]:,} columns but the data has "
                f"{self.vectors.n_items:,} items; give the kernel of this data"
            )
        warn_if_distances("kernel", matrix)
        return matrix

    @lazy
    def n_items(self) -> int:
        return self.matrix.shape[1] if self.vectors is None else self.vectors.n_items

    @lazy
    def n_represented(self) -> int:
        return self.matrix.shape[0]

    @lazy
    def separate(self) -> bool:
        return self.n_items != self.n_represented

    @lazy
    def sparse(self) -> bool:
        return not isinstance(self.matrix, np.ndarray)

    @lazy
    def signed(self) -> bool:
        return bool((self.matrix.data if self.sparse else self.matrix).min(initial=0) < 0)

    @lazy
    def symmetric(self) -> bool:
        matrix = self.matrix
        if self.separate or self.sparse:
            return not self.separate and not (matrix != matrix.T).nnz
        blocks = (slice(start, start + 256) for start in range(0, self.n_items, 256))
        return all(np.array_equal(matrix[block], matrix[:, block].T) for block in blocks)

    def prepare(self, **options: Any) -> None:
        self.matrix  # noqa: B018 - read on first use

    def restricted(self, scope: Scope, represented: Scope) -> Any:
        """Rows are represented items and columns candidates, as given. Dense is unchecked."""
        matrix, rows, columns = self.matrix, represented.items, scope.items
        if rows is not None and columns is not None and not self.sparse:
            return matrix[np.ix_(rows, columns)]
        matrix = matrix if rows is None else matrix[rows]
        return matrix if columns is None else matrix[:, columns]

    def kernel(self, scope: Scope, represented: Scope) -> np.ndarray | Edges:
        matrix = self.restricted(scope, represented)
        if self.sparse:
            indices = matrix.indices.astype(np.int32, copy=False)
            return Edges(matrix.indptr.astype(np.int64), indices, matrix.data)
        try:
            return candidate_columns(matrix, "kernel")
        except ValueError:
            finite_rows(self.matrix, np.float32, "kernel", range(self.n_represented))
            raise

    def pairs(self, scope: Scope, distance: bool = False) -> core.Pairs:
        if self.sparse:
            matrix = self.restricted(scope, scope)
            matrix = ((matrix + matrix.T) / 2).astype(np.float32).tocsr()
            matrix.sort_indices()
            return core.SparsePairs(matrix, distance)
        columns: Any = self.kernel(scope, scope)
        symmetric = columns if is_symmetric(columns) else columns / 2 + columns.T / 2
        return core.DensePairs(np.ascontiguousarray(symmetric), distance)

    def totals(self, scope: Scope) -> np.ndarray:
        matrix = self.restricted(scope, scope.represented(self))
        return self._finite(matrix.astype(float) if self.sparse else matrix, axis=0)

    def supplies(self, scope: Scope, represented: Scope) -> np.ndarray:
        matrix = self.matrix if self.separate else self.restricted(represented, represented)
        return self._finite(matrix.astype(float).maximum(0) if self.sparse else matrix.clip(0), 1)

    def _finite(self, matrix: Any, axis: int) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            sums = matrix.sum(axis=axis, dtype=np.float64)
        if not np.isfinite(sums).all():
            finite_rows(self.matrix, np.float32, "kernel", range(self.n_represented))
        return sums

    def most_similar(self, scope: Scope, represented: Scope) -> np.ndarray:
        if not self.sparse:
            return self.restricted(scope, represented).argmax(axis=1)
        matrix = self.restricted(scope, represented).tocoo()
        order = np.lexsort((-matrix.col, matrix.data))
        best = np.full(matrix.shape[0], -1)
        best[matrix.row[order]] = matrix.col[order]  # the last write, the best, stays
        return best

    def kernel_cost(self, n_candidates: int, n_represented: int) -> Cost:
        # The kernel is here already, and using it is quicker than sending it anywhere.
        share = n_candidates / self.n_items * (1 if self.separate else n_represented / self.n_items)
        return Cost(0, 0, share * (12 * self.matrix.nnz if self.sparse else 4 * self.matrix.size))

    def column_cost(self, n_candidates: int, n_columns: float) -> Cost:
        return self.kernel_cost(n_candidates, n_candidates)


class NeighborTable(Table):
    """The kNN kernel of some vectors, built on first use."""

    vectors: Vectors
    sparse = True

    def __init__(self, vectors: Vectors, n_neighbors: int) -> None:
        self.vectors, self.n_neighbors = vectors, check_count("n_neighbors", n_neighbors, 1)
        self.separate, self.n_represented = vectors.separate, vectors.n_represented
        self.signed, self.symmetric = vectors.signed, False  # asking must not build the kernel

    @cached_property
    def matrix(self) -> Any:
        return self._build(client=False)

    def prepare(self, **options: Any) -> None:
        self.vectors.prepare()
        if "matrix" not in vars(self):
            self.matrix = self._build(**options)

    def _build(self, **options: Any) -> Any:
        from dsubmod.kernels.knn import knn_kernel
        from dsubmod.stores.kernel_store import csr_from_neighbors

        vectors, k = self.vectors, min(self.n_neighbors, self.n_items)
        if not self.separate:
            gamma = vectors.metric.gamma if vectors.metric.euclidean else None
            return knn_kernel(vectors.ground, k, metric=vectors.name, gamma=gamma, **options)
        index = Index.exhaustive(vectors.metric, vectors.prepared(Scope()))
        found = in_threads(
            lambda block: index.search(vectors.prepared(block, True), k)[1:],
            Scope().blocks(self.n_represented, _SEARCHED_ROWS),
        )
        labels, similarities = map(np.concatenate, zip(*found, strict=True))
        return csr_from_neighbors(labels, similarities, self.n_items)

    def kernel_cost(self, n_candidates: int, n_represented: int) -> Cost:
        return Cost(0, 0, 20.0 * self.n_neighbors * min(n_candidates, n_represented))

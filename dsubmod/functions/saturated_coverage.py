"""Saturated coverage."""

from __future__ import annotations

from typing import Any

import numpy as np

from dsubmod import core
from dsubmod.functions.base import Cost
from dsubmod.functions.kernel_function import KernelFunction
from dsubmod.kernels.checks import check_number
from dsubmod.optimize.scope import ClusterScope, Edges, Scope
from dsubmod.optimize.similarity import Vectors, make_similarity


class SaturatedCoverage(KernelFunction):
    """Rewards similarity to each item until it has had its share. Monotone and submodular.

    ``f(A) = sum_i min(sum_{j in A} s_ij, alpha * sum_j s_ij)``, with `alpha` above 0 and at most 1.
    Negative similarities count as 0. The other arguments are those of `FacilityLocation`.
    """

    monotone = submodular = True
    _needs_square = False

    def __init__(
        self,
        data: Any = None,
        *,
        alpha: float = 0.1,
        metric: str = "cosine",
        gamma: float | None = None,
        kernel: Any = None,
        n_neighbors: int | None = None,
    ) -> None:
        self._alpha = check_number("alpha", alpha, 0, above=True)
        if alpha > 1:
            raise ValueError(f"alpha is a share, so it must be at most 1, not {alpha}")
        super().__init__(make_similarity(data, metric, gamma, kernel, n_neighbors))

    def _caps(self, scope: Scope, represented: Scope) -> np.ndarray:
        if self._similarity.separate and isinstance(scope, ClusterScope):
            raise ValueError(
                "Clustered(SaturatedCoverage) needs a square kernel, so that each represented "
                "item has a cluster to take its share from; give one, or the data"
            )

        def supplies() -> np.ndarray:
            return self._similarity.supplies(scope, represented)

        return self._alpha * represented.cached(("supplies", id(self._similarity)), supplies)

    def _objective(self, scope: Scope) -> core.Objective:
        represented = scope.represented(self._similarity)
        caps = self._caps(scope, represented)
        kernel: Any = self._similarity.kernel(scope, represented)
        if isinstance(kernel, Edges):
            import scipy.sparse

            shape = (scope.count(self.n_items), len(caps))
            values = kernel.similarities.clip(0)
            kernel = scipy.sparse.csc_array((values, kernel.indices, kernel.indptr), shape).tocsr()
        elif self._similarity.signed:
            kernel = kernel.clip(0)
        elif represented.weights is not None and scope.mean_row(self._similarity) is not None:
            # Until items saturate, a gain is the candidate's total. Totals differ by less than a
            # sample's noise but are known exactly, so scale the sample to them.
            sampled = np.einsum("ij,j->i", kernel, represented.weights, dtype=np.float64)
            factors = self._similarity.totals(scope) / np.maximum(sampled, 1e-30)
            kernel *= np.minimum(factors, 2).astype(np.float32)[:, None]
        weights = np.ones(len(caps)) if represented.weights is None else represented.weights
        return core.ConcaveSum(kernel, weights.astype(np.float64), core.CAPPED, caps)

    def _value(self, scope: Scope) -> float:
        if self._by_index():
            return super()._value(scope)
        represented = scope.represented(self._similarity)
        sums = self._similarity.map_kernel(
            scope, represented, lambda kernel, _: kernel.clip(0).sum(axis=0, dtype=np.float64)
        )
        worth = np.minimum(np.concatenate(sums), self._caps(scope, represented))
        return float(np.sum(worth if represented.weights is None else worth * represented.weights))

    def _cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        return self._similarity.kernel_cost(n_candidates, n_represented)

    def _surveyed(self) -> list[Vectors]:
        return [self._similarity] if isinstance(self._similarity, Vectors) else []

"""Saturated coverage."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsubmod import core
from dsubmod.functions.kernel_function import KernelFunction, KernelModel
from dsubmod.kernels.checks import check_number
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.model import Needs
from dsubmod.optimize.scope import ClusterScope, Edges, Scope
from dsubmod.optimize.similarity import Vectors, make_similarity


class SaturatedCoverage(KernelFunction):
    """Rewards similarity to each item until it has had its share. Monotone and submodular.

    ``f(A) = sum_i min(sum_{j in A} s_ij, alpha * sum_j s_ij)``. Negative similarities count as 0.

    Choose it when a dense region should get several picks, where `FacilityLocation` gives it one.

    Parameters
    ----------
    data, metric, gamma, kernel, n_neighbors
        As for `FacilityLocation`.
    alpha : float
        The share of an item's total similarity at which it is saturated; above 0 and at most 1.

    Examples
    --------
    >>> import dsubmod as ds
    >>> rows = [[1, 0], [1, 0], [1, 0], [1, 0], [0, 1]]
    >>> ds.SaturatedCoverage(rows, alpha=0.5, metric="dot").maximize(3).indices.tolist()
    [0, 1, 4]
    """

    monotone = submodular = True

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
        share = check_number("alpha", alpha, 0, above=True)
        if share > 1:
            raise ValueError(f"alpha is a share, so it must be at most 1, not {alpha}")
        similarity = make_similarity(data, metric, gamma, kernel, n_neighbors)
        super().__init__(SaturatedModel(similarity=similarity, alpha=share))


@dataclass(eq=False, kw_only=True)
class SaturatedModel(KernelModel):
    alpha: float

    def needs(self) -> Needs:
        if isinstance(self.similarity, Vectors):
            return replace(super().needs(), summed=(self.similarity,))
        return super().needs()

    def _caps(self, scope: Scope, represented: Scope) -> np.ndarray:
        if self.similarity.separate and isinstance(scope, ClusterScope):
            raise ValueError(
                "Clustered(SaturatedCoverage) needs a square kernel, so that each represented "
                "item has a cluster to take its share from; give one, or the data"
            )

        def supplies() -> np.ndarray:
            return self.similarity.supplies(scope, represented)

        return self.alpha * represented.cached(("supplies", id(self.similarity)), supplies)

    def objective(self, scope: Scope) -> core.Objective:
        represented = scope.represented(self.similarity)
        caps = self._caps(scope, represented)
        kernel: Any = self.similarity.kernel(scope, represented)
        if isinstance(kernel, Edges):
            import scipy.sparse

            shape = (scope.count(self.n_items), len(caps))
            values = kernel.similarities.clip(0)
            kernel = scipy.sparse.csc_array((values, kernel.indices, kernel.indptr), shape).tocsr()
        elif self.similarity.signed:
            kernel = kernel.clip(0)
        elif represented.weights is not None and scope.mean_row(self.similarity) is not None:
            # Until items saturate, a gain is the candidate's total. Totals differ by less than a
            # sample's noise but are known exactly, so scale the sample to them.
            sampled = np.einsum("ij,j->i", kernel, represented.weights, dtype=np.float64)
            factors = self.similarity.totals(scope) / np.maximum(sampled, 1e-30)
            kernel *= np.minimum(factors, 2).astype(np.float32)[:, None]
        weights = np.ones(len(caps)) if represented.weights is None else represented.weights
        return core.ConcaveSum(kernel, weights.astype(np.float64), core.CAPPED, caps)

    def value(self, scope: Scope) -> float:
        if not isinstance(self.similarity, Vectors):
            return super().value(scope)
        represented = scope.represented(self.similarity)
        sums = self.similarity.map_kernel(
            scope, represented, lambda kernel, _: kernel.clip(0).sum(axis=0, dtype=np.float64)
        )
        worth = np.minimum(np.concatenate(sums), self._caps(scope, represented))
        return float(np.sum(worth if represented.weights is None else worth * represented.weights))

    def cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        return self.similarity.kernel_cost(n_candidates, n_represented)

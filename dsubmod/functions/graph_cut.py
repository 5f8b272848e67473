"""Graph cut, and its mutual information and conditional gain."""

from __future__ import annotations

from typing import Any

from dsubmod import core
from dsubmod.functions.base import Cost, lazy
from dsubmod.functions.kernel_function import KernelFunction
from dsubmod.kernels.checks import check_number
from dsubmod.kernels.metric import check_metric
from dsubmod.optimize.reference import make_reference
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.similarity import Vectors, make_similarity


class GraphCut(KernelFunction):
    """Rewards picks that are similar to the items and unlike one another.

    ``f(A) = sum_i sum_{j in A} s_ij - lam * sum_{i, j in A} s_ij``, the first sum running over
    all represented items. `private` subtracts ``2 lam nu`` times the picks' similarities to
    that set. With `query` the function is ``2 lam`` times their similarities to the query, and
    nothing else: plain retrieval.

    Submodular if no similarity can be negative, and if they are symmetric too, monotone for
    ``lam <= 0.5``. The other arguments are those of `FacilityLocation`; `query_kernel` and
    `private_kernel` have a row per candidate.
    """

    def __init__(
        self,
        data: Any = None,
        *,
        lam: float = 0.5,
        metric: str = "cosine",
        gamma: float | None = None,
        kernel: Any = None,
        n_neighbors: int | None = None,
        represented: Any = None,
        query: Any = None,
        private: Any = None,
        query_kernel: Any = None,
        private_kernel: Any = None,
        nu: float = 1.0,
    ) -> None:
        self._lam, self._nu = check_number("lam", lam, 0), check_number("nu", nu, 0)
        if data is None and kernel is None and query_kernel is not None:
            check_metric(metric, gamma)
            data, metric, gamma = query_kernel, "dot", None  # it only has to count the items
        super().__init__(make_similarity(data, metric, gamma, kernel, n_neighbors, represented))
        space = self._similarity.vectors
        self._query = make_reference("query", query, query_kernel, space, self.n_items)
        self._private = make_reference("private", private, private_kernel, space, self.n_items)
        self._modular = self._query is not None

    @lazy
    def submodular(self) -> bool:
        return self._modular or self._lam == 0 or not self._similarity.signed

    @lazy
    def monotone(self) -> bool:
        similarity = self._similarity
        if self._query is not None:
            return self._query.space is not None and not self._query.space.signed
        if similarity.signed or self._lam > 0.5 or self._private is not None:
            return False
        # Without symmetry, an item's row of the kernel may outweigh its column.
        return self._lam == 0 or similarity.symmetric

    def _objective(self, scope: Scope) -> core.Objective:
        if self._query is not None:
            return core.Modular(2 * self._lam * self._query.totals(scope))
        scores = self._similarity.totals(scope)
        if self._private is not None:
            scores = scores - 2 * self._lam * self._nu * self._private.totals(scope)
        return core.PairSum(self._similarity.pairs(scope), scores, -2 * self._lam, -self._lam)

    def _cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        cost = self._reference_cost(n_candidates)
        if self._query is not None:
            return cost + Cost(0, 2e-9 * n_candidates * min(n_picks, 50))
        cost += self._similarity.totals_cost(n_candidates, n_represented)
        return cost + self._similarity.column_cost(n_candidates, n_picks)

    def _surveyed(self) -> list[Vectors]:
        similarity = self._similarity
        return [similarity] if self._query is None and isinstance(similarity, Vectors) else []

"""Graph cut, and its mutual information and conditional gain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from dsubmod import core
from dsubmod.functions.kernel_function import KernelFunction, KernelModel, check_pairs
from dsubmod.kernels.checks import check_number
from dsubmod.kernels.metric import check_metric
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.model import Needs
from dsubmod.optimize.node import lazy
from dsubmod.optimize.reference import make_reference
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.similarity import Vectors, make_similarity


class GraphCut(KernelFunction):
    """Rewards picks that are similar to the items and unlike one another.

    ``f(A) = sum_i sum_{j in A} s_ij - lam * sum_{i, j in A} s_ij``, the first sum running over
    all represented items. Submodular if no similarity can be negative, and if they are symmetric
    too, monotone for ``lam <= 0.5``.

    Choose it for typical items with a dial for redundancy, or with `query` for plain retrieval.

    Parameters
    ----------
    data, metric, gamma, kernel, n_neighbors, represented
        As for `FacilityLocation`.
    lam : float
        The penalty on similarity among the picks.
    query : data, optional
        The function is then ``2 lam`` times the picks' similarities to these, and nothing else.
    private : data, optional
        Subtract ``2 lam nu`` times the picks' similarities to these.
    query_kernel, private_kernel : matrix, optional
        In their place: similarities with a row per candidate.
    nu : float
        The scale of the similarities to `private`.

    Examples
    --------
    >>> import dsubmod as ds
    >>> rows = [[1, 0], [1, 0], [1, 0], [0, 1]]
    >>> ds.GraphCut(rows, lam=0.1).maximize(2).indices.tolist()
    [0, 1]
    >>> ds.GraphCut(rows, lam=2).maximize(2).indices.tolist()
    [0, 3]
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
        lam, nu = check_number("lam", lam, 0), check_number("nu", nu, 0)
        if data is None and kernel is None and query_kernel is not None:
            check_metric(metric, gamma)
            data, metric, gamma = query_kernel, "dot", None  # it only has to count the items
        similarity = make_similarity(data, metric, gamma, kernel, n_neighbors, represented)
        check_pairs(type(self).__name__, similarity)
        space, n_items = similarity.vectors, similarity.n_items
        self.__cut = CutModel(
            similarity=similarity,
            query=make_reference("query", query, query_kernel, space, n_items),
            private=make_reference("private", private, private_kernel, space, n_items),
            lam=lam,
            nu=nu,
        )
        super().__init__(self.__cut)

    @lazy
    def submodular(self) -> bool:
        cut = self.__cut
        return cut.modular or cut.lam == 0 or not cut.similarity.signed

    @lazy
    def monotone(self) -> bool:
        cut = self.__cut
        if cut.query is not None:
            return cut.query.space is not None and not cut.query.space.signed
        if cut.similarity.signed or cut.lam > 0.5 or cut.private is not None:
            return False
        # Without symmetry, an item's row of the kernel may outweigh its column.
        return cut.lam == 0 or cut.similarity.symmetric


@dataclass(eq=False, kw_only=True)
class CutModel(KernelModel):
    lam: float
    nu: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self.modular = self.query is not None

    def needs(self) -> Needs:
        if self.query is None and isinstance(self.similarity, Vectors):
            return replace(super().needs(), summed=(self.similarity,))
        return super().needs()

    def objective(self, scope: Scope) -> core.Objective:
        if self.query is not None:
            return core.Modular(2 * self.lam * self.query.totals(scope))
        scores = self.similarity.totals(scope)
        if self.private is not None:
            scores = scores - 2 * self.lam * self.nu * self.private.totals(scope)
        return core.PairSum(self.similarity.pairs(scope), scores, -2 * self.lam, -self.lam)

    def cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        cost = self.reference_cost(n_candidates)
        if self.query is not None:
            return cost + Cost(0, 2e-9 * n_candidates * min(n_picks, 50))
        cost += self.similarity.totals_cost(n_candidates, n_represented)
        return cost + self.similarity.column_cost(n_candidates, n_picks)

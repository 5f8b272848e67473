"""The dispersion functions, which look only at the distances among the picks."""

from __future__ import annotations

from typing import Any

from dsubmod import core
from dsubmod.functions.base import Cost, lazy
from dsubmod.functions.kernel_function import KernelFunction
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.similarity import make_similarity


class Disparity(KernelFunction):
    _sparse_refusal: str | None = "it keeps the near pairs, and this function rewards the far ones"
    _columns_per_pick = 1

    def __init__(
        self,
        data: Any = None,
        *,
        metric: str = "cosine",
        kernel: Any = None,
        n_neighbors: int | None = None,
    ) -> None:
        if metric == "dot" and kernel is None:
            raise ValueError(f"{self._name} needs a distance; use metric='cosine' or 'euclidean'")
        super().__init__(make_similarity(data, metric, None, kernel, n_neighbors))

    def _distances(self, scope: Scope) -> core.Pairs:
        return self._similarity.pairs(scope, distance=True)

    def _cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        return self._similarity.column_cost(n_candidates, self._columns_per_pick * n_picks)


class DisparitySum(Disparity):
    """The sum of the distances between picks, each pair once. Supermodular; it favours outliers.

    The distance is ``1 - cos``, the euclidean distance, or ``1 - kernel``.
    """

    @lazy
    def monotone(self) -> bool:
        return not self._by_index()  # a given similarity above 1 is a negative distance

    def _objective(self, scope: Scope) -> core.Objective:
        return core.PairSum(self._distances(scope), 0.0, 1, 0)


class DisparityMin(Disparity):
    """The least distance between two picks, or 0 with fewer. Neither monotone nor submodular.

    Of items with equal gains greedy picks the farthest from those chosen, so it is farthest-first
    traversal, from any initial items. Distances are those of `DisparitySum`.
    """

    def _objective(self, scope: Scope) -> core.Objective:
        return core.LeastDistance(self._distances(scope))


class DisparityMinSum(Disparity):
    """The sum of each pick's distance to its nearest other pick. Neither monotone nor submodular.

    Distances are those of `DisparitySum`.
    """

    _columns_per_pick = 2

    def _objective(self, scope: Scope) -> core.Objective:
        return core.NearestSum(self._distances(scope))

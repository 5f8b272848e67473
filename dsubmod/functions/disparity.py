"""The dispersion functions, which look only at the distances among the picks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dsubmod import core
from dsubmod.functions.kernel_function import KernelFunction, KernelModel, check_pairs
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.model import model_of
from dsubmod.optimize.node import lazy
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.similarity import Vectors, make_similarity


class DisparityModel(KernelModel):
    columns_per_pick = 1  # of distances, that greedy computes

    def distances(self, scope: Scope) -> core.Pairs:
        return self.similarity.pairs(scope, distance=True)

    def cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        return self.similarity.column_cost(n_candidates, self.columns_per_pick * n_picks)


class PairSumModel(DisparityModel):
    def objective(self, scope: Scope) -> core.Objective:
        return core.PairSum(self.distances(scope), 0.0, 1, 0)


class LeastDistanceModel(DisparityModel):
    def objective(self, scope: Scope) -> core.Objective:
        return core.LeastDistance(self.distances(scope))


class NearestSumModel(DisparityModel):
    columns_per_pick = 2

    def objective(self, scope: Scope) -> core.Objective:
        return core.NearestSum(self.distances(scope))


class Disparity(KernelFunction):
    _disparity_model: Callable[..., DisparityModel]

    def __init__(
        self,
        data: Any = None,
        *,
        metric: str = "cosine",
        kernel: Any = None,
        n_neighbors: int | None = None,
    ) -> None:
        name = type(self).__name__
        if metric == "dot" and kernel is None:
            raise ValueError(f"{name} needs a distance; use metric='cosine' or 'euclidean'")
        similarity = make_similarity(data, metric, None, kernel, n_neighbors)
        dense_because = "it keeps the near pairs, and this function rewards the far ones"
        check_pairs(name, similarity, dense_because)
        super().__init__(self._disparity_model(similarity=similarity))


class DisparitySum(Disparity):
    """The sum of the distances between picks, each pair once. Supermodular; it favours outliers.

    The distance is ``1 - cos``, the euclidean distance, or ``1 - kernel``.
    """

    _disparity_model = PairSumModel

    @lazy
    def monotone(self) -> bool:
        # A given similarity above 1 is a negative distance.
        return isinstance(model_of(self).lead, Vectors)


class DisparityMin(Disparity):
    """The least distance between two picks, or 0 with fewer. Neither monotone nor submodular.

    Of items with equal gains greedy picks the farthest from those chosen, so it is farthest-first
    traversal, from any initial items. Distances are those of `DisparitySum`.
    """

    _disparity_model = LeastDistanceModel


class DisparityMinSum(Disparity):
    """The sum of each pick's distance to its nearest other pick. Neither monotone nor submodular.

    Distances are those of `DisparitySum`.
    """

    _disparity_model = NearestSumModel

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
    """The sum of the distances between picks. Supermodular, and on data monotone.

    ``f(A) = sum_{i < j in A} d_ij``. Choose it for the extremes and the outliers.

    Parameters
    ----------
    data : data
        One row per item, as for `FacilityLocation`.
    metric : {"cosine", "euclidean"}
        The distance is ``1 - cos``, or the euclidean one.
    kernel : matrix or path, optional
        Given similarities, which must be dense. The distance is ``1 - kernel``.
    n_neighbors : None
        Refused: it would drop the far pairs, which this function rewards.

    Examples
    --------
    >>> import dsubmod as ds
    >>> points = [[0], [1], [5], [9], [10]]
    >>> picks = ds.DisparitySum(points, metric="euclidean").maximize(2)
    >>> picks.indices.tolist(), picks.value
    ([0, 4], 10.0)
    """

    _disparity_model = PairSumModel

    @lazy
    def monotone(self) -> bool:
        # A given similarity above 1 is a negative distance.
        return isinstance(model_of(self).lead, Vectors)


class DisparityMin(Disparity):
    """The least distance between two picks, or 0 with fewer. Neither monotone nor submodular.

    ``f(A) = min_{i != j in A} d_ij``. Choose it when no two picks may be close. Of items with equal
    gains greedy picks the farthest from those chosen, so it is farthest-first traversal, from any
    initial items.

    Parameters
    ----------
    data, metric, kernel, n_neighbors
        As for `DisparitySum`.

    Examples
    --------
    >>> import dsubmod as ds
    >>> points = [[0], [1], [5], [9], [10]]
    >>> picks = ds.DisparityMin(points, metric="euclidean").maximize(3)
    >>> picks.indices.tolist(), picks.value
    ([0, 4, 2], 5.0)
    """

    _disparity_model = LeastDistanceModel


class DisparityMinSum(Disparity):
    """The sum of each pick's distance to its nearest other pick. Neither monotone nor submodular.

    ``f(A) = sum_{i in A} min_{j in A, j != i} d_ij``. Choose it for evenly spaced picks, where one
    close pair should not decide the value as it does in `DisparityMin`.

    Parameters
    ----------
    data, metric, kernel, n_neighbors
        As for `DisparitySum`.

    Examples
    --------
    >>> import dsubmod as ds
    >>> points = [[0], [1], [5], [9], [10]]
    >>> ds.DisparityMinSum(points, metric="euclidean").evaluate([0, 1, 4])  # 1 + 1 + 9
    11.0
    """

    _disparity_model = NearestSumModel

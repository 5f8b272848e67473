"""Native functions with the conventions of Submodlib that no native argument selects."""

import copy
from typing import Any, cast

import numpy as np

from dsubmod import core
from dsubmod.functions import disparity, log_determinant, query
from dsubmod.functions.base import BuiltIn
from dsubmod.functions.kernel_function import KernelFunction, KernelModel
from dsubmod.kernels.dense import candidate_columns, dense_kernel, is_symmetric
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.model import model_of
from dsubmod.optimize.scope import Scope, Similarity
from dsubmod.optimize.similarity import Table, Vectors, make_similarity


def one_way(function: BuiltIn, kernel: Any, *, transposed: bool) -> BuiltIn:
    """A copy of `function` whose gains read each pair of picks in one direction, as Submodlib's do.

    On an asymmetric kernel they are then not differences of values. Which direction Submodlib
    reads varies with its class and mode; the differential tests pin each one.
    """
    model = copy.copy(model_of(function))
    assert isinstance(model, KernelModel)
    model.similarity = _OneWay(kernel, transposed)
    return BuiltIn(model)


class _OneWay(Table):
    def __init__(self, kernel: Any, transposed: bool) -> None:
        super().__init__(kernel, None)
        self._transposed = transposed

    def pairs(self, scope: Scope, distance: bool = False) -> core.Pairs:
        matrix = self.restricted(scope, scope)
        matrix = matrix.T if self._transposed else matrix
        if self.sparse:
            return core.SparsePairs(matrix.tocsr().sorted_indices(), distance)
        return core.DensePairs(candidate_columns(matrix.T, "kernel"), distance)


class _ZeroFilled(Table):
    """A sparse kernel whose missing entries are taken at their word."""

    thinned = False


class _Complement(disparity.DisparityModel):
    """The distance is 1 - similarity under every metric; a missing sparse entry is distance 1."""

    lowest_similarity = -np.inf

    def distances(self, scope: Scope) -> core.Pairs:
        space = self.similarity
        if not isinstance(space, Vectors):
            return super().distances(scope)
        kernel = dense_kernel(space.metric, space.prepared(scope))
        return core.DensePairs(np.maximum(kernel, self.lowest_similarity, out=kernel), True)

    def cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        return self.similarity.kernel_cost(n_candidates, n_candidates)


class _ComplementSum(_Complement, disparity.PairSumModel):
    pass


class _LeastComplement(_Complement, disparity.LeastDistanceModel):
    lowest_similarity = 0


def _similarity(
    data: Any = None, metric: str = "dot", gamma: float | None = None, kernel: Any = None
) -> Similarity:
    return make_similarity(data, metric, gamma, kernel)


class DisparitySum(KernelFunction):
    """Not monotone: a product above 1 is a negative distance."""

    def __init__(self, **source: Any) -> None:
        super().__init__(_ComplementSum(similarity=_similarity(**source)))


class DisparityMin(KernelFunction):
    """Distances count up to 1, and in the shorter direction of an asymmetric kernel."""

    def __init__(self, kernel: Any = None, **source: Any) -> None:
        if isinstance(kernel, np.ndarray):
            kernel = np.maximum(kernel, kernel.T, dtype=np.float32)
            np.maximum(kernel, 0, out=kernel)
        elif kernel is not None:
            kernel = kernel.maximum(kernel.T).maximum(0)
        super().__init__(_LeastComplement(similarity=_similarity(kernel=kernel, **source)))


class LogDeterminant(log_determinant.LogDeterminant):
    """Takes sparse kernels, and the mean of both directions of an asymmetric one."""

    def __init__(self, kernel: Any = None, **arguments: Any) -> None:
        if isinstance(kernel, np.ndarray):
            kernel = np.ascontiguousarray(kernel, np.float32)
            kernel = kernel if is_symmetric(kernel) else (kernel + kernel.T) / 2
        elif kernel is not None:
            kernel = _ZeroFilled(kernel, None)
        super().__init__(kernel=kernel, **arguments)


class ConcaveOverModular(query.ConcaveOverModular):
    """Adds up negative similarities too, which forfeits the function's properties."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        cast(query.ConcaveQueryModel, model_of(self)).signed = True
        if arguments.get("metric") != "euclidean":
            given = (arguments.get(name) for name in ("data", "query", "query_kernel"))
            non_negative = all(matrix.min() >= 0 for matrix in given if matrix is not None)
            self.monotone = self.submodular = non_negative

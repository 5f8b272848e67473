"""Facility location, and its mutual information and conditional gain."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dsubmod import core
from dsubmod.functions.base import Cost, distinct
from dsubmod.functions.kernel_function import KernelFunction
from dsubmod.kernels.checks import check_number
from dsubmod.optimize.reference import make_reference
from dsubmod.optimize.scope import Coverage, Edges, Link, Scope, Terms
from dsubmod.optimize.similarity import make_similarity
from dsubmod.optimize.values import as_input, numbers
from dsubmod.stores import GroundSet


class FacilityLocation(KernelFunction):
    """Rewards picks that leave every item close to one of them. Monotone and submodular.

    ``f(A) = sum_i w_i max_{j in A} s_ij``. With `query`, item i counts up to ``eta`` times its
    similarity to the query; with `private`, only beyond ``nu`` times its similarity to that set.
    Negative similarities count as 0.

    Parameters
    ----------
    data : array, DataFrame, tensor, sparse matrix, Dask or Zarr array, path or URL
        One row per item.
    metric : {"cosine", "euclidean", "dot"}
        ``(1 + cos) / 2``, ``exp(-gamma * distance)``, or the plain product.
    gamma : float, optional
        By default one over the typical distance between two rows.
    kernel : matrix or path, optional
        Given similarities: ``kernel[i, j]`` says how well candidate j represents item i.
    n_neighbors : int, optional
        Keep only each item's similarities to this many nearest candidates, itself included.
    represented : data, optional
        The items to represent, if they are not the candidates.
    weights : array or column name, optional
        One non-negative weight per represented item.
    query, private : data, optional
        Vectors to resemble, and vectors to avoid.
    query_kernel, private_kernel : matrix, optional
        In their place: similarities with a row per represented item.
    eta, nu : float
    """

    monotone = submodular = True
    _needs_square = False

    def __init__(
        self,
        data: Any = None,
        *,
        metric: str = "cosine",
        gamma: float | None = None,
        kernel: Any = None,
        n_neighbors: int | None = None,
        represented: Any = None,
        weights: Any = None,
        query: Any = None,
        private: Any = None,
        query_kernel: Any = None,
        private_kernel: Any = None,
        eta: float = 1.0,
        nu: float = 1.0,
    ) -> None:
        super().__init__(make_similarity(data, metric, gamma, kernel, n_neighbors, represented))
        self._eta, self._nu = check_number("eta", eta, 0), check_number("nu", nu, 0)
        self._weights: GroundSet | None = None
        if all(given is None for given in (weights, query, private, query_kernel, private_kernel)):
            return
        space, count = self._similarity.vectors, self._similarity.n_represented
        if space is not None and space.n_represented != count:
            space = None  # the data describes a rectangular kernel's columns, not its rows
        self._query = make_reference("query", query, query_kernel, space, count)
        self._private = make_reference("private", private, private_kernel, space, count)
        if weights is not None:
            holder = None if space is None else space.others
            values = numbers("weights", weights, holder, count, "non-negative")
            self._weights = as_input("weights", values)

    def _terms(self, represented: Scope) -> Terms:
        floor = np.zeros(represented.count(self._similarity.n_represented), np.float32)
        cap, weights = None, represented.weights
        if self._private is not None:
            floor = self._private.best(represented, True, self._nu)
        if self._query is not None:
            cap = self._query.best(represented, True, self._eta)
        if self._weights is not None:
            own = represented.rows(self._weights)[:, 0]
            weights = own if weights is None else own * weights
        return Terms(floor, cap, weights)

    def _objective(self, scope: Scope) -> core.Objective:
        return facility_objective(scope.link(self), scope.count(self.n_items))

    def _value(self, scope: Scope) -> float:
        def worth(kernel: np.ndarray | Edges, block: Scope) -> float:
            return float(self._terms(block).worth(best_similarities(kernel)).sum())

        represented = scope.represented(self._similarity)
        return math.fsum(self._similarity.map_kernel(scope, represented, worth))

    def _cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        kernel = self._similarity.kernel_cost(n_candidates, n_represented)
        open_entries = Cost(kernel.n_bytes / 12, 0)
        return kernel + open_entries + self._reference_cost(n_represented)

    def _represented_inputs(self) -> list[GroundSet]:
        inputs = super()._represented_inputs()
        inputs += [source for ref in self._references() for source in ref.inputs(True)]
        return distinct([*inputs, *([] if self._weights is None else [self._weights])])

    def _inputs(self) -> list[GroundSet]:
        own = [] if self._similarity.separate else self._represented_inputs()
        return distinct([*self._similarity.inputs(), *own])

    def _coverages(self) -> list[Coverage]:
        return [self]

    def _item_weights(self) -> np.ndarray | None:
        return None if self._weights is None else Scope().rows(self._weights, np.float64)[:, 0]


def facility_objective(link: Link, n_candidates: int) -> core.Objective:
    kernel, (floor, cap, weights), rough, hopes, places = link
    if isinstance(kernel, np.ndarray):
        return core.DenseFacility(kernel, floor, cap, weights, rough, places)
    similarities = kernel.similarities
    if cap is not None:
        similarities = np.minimum(similarities, np.repeat(cap, np.diff(kernel.indptr)))
    return core.SparseFacility(
        kernel.indptr, kernel.indices, similarities, n_candidates, floor, weights, hopes
    )


def best_similarities(kernel: np.ndarray | Edges) -> np.ndarray:
    """Each represented item's highest similarity, and at least 0."""
    if isinstance(kernel, np.ndarray):
        return kernel.max(axis=0, initial=0)
    best = np.maximum.reduceat(np.append(kernel.similarities, np.float32(0)), kernel.indptr[:-1])
    return np.where(np.diff(kernel.indptr) > 0, best.clip(0), 0)

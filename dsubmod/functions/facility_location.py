"""Facility location, and its mutual information and conditional gain."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsubmod import core
from dsubmod.functions.kernel_function import KernelFunction, KernelModel
from dsubmod.kernels.checks import check_number
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.model import Needs
from dsubmod.optimize.node import distinct
from dsubmod.optimize.reference import make_reference
from dsubmod.optimize.scope import Edges, Link, Scope, Terms, best_similarities
from dsubmod.optimize.similarity import make_similarity
from dsubmod.optimize.values import as_input, number_column
from dsubmod.stores import GroundSet


class FacilityLocation(KernelFunction):
    """Rewards picks that leave every item close to one of them. Monotone and submodular.

    ``f(A) = sum_i w_i max_{j in A} s_ij``. With `query`, item i counts up to ``eta`` times its
    similarity to the query; with `private`, only beyond ``nu`` times its similarity to that set.
    Negative similarities count as 0.

    Choose it for a small stand-in for the whole set, or for another set such as validation data.

    Parameters
    ----------
    data : array, DataFrame, tensor, sparse matrix, Dask or Zarr array, path or URL
        One row per item.
    metric : {"cosine", "euclidean", "dot"}
        ``(1 + cos) / 2``, ``exp(-gamma * distance)``, or the plain product.
    gamma : float, optional
        Of the euclidean similarity. By default one over the typical distance between two rows.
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
        The scales of the similarities to `query` and to `private`.

    Examples
    --------
    >>> import dsubmod as ds
    >>> points = [[0], [1], [2], [10], [11], [12]]
    >>> picks = ds.FacilityLocation(points, metric="euclidean", gamma=1).maximize(2)
    >>> sorted(picks.indices.tolist())  # the middle of each group
    [1, 4]
    """

    monotone = submodular = True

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
        similarity = make_similarity(data, metric, gamma, kernel, n_neighbors, represented)
        model = FacilityModel(
            similarity=similarity, eta=check_number("eta", eta, 0), nu=check_number("nu", nu, 0)
        )
        super().__init__(model)
        if all(given is None for given in (weights, query, private, query_kernel, private_kernel)):
            return  # without opening a stored kernel
        space, count = similarity.vectors, similarity.n_represented
        if space is not None and space.n_represented != count:
            space = None  # the data describes a rectangular kernel's columns, not its rows
        model.query = make_reference("query", query, query_kernel, space, count)
        model.private = make_reference("private", private, private_kernel, space, count)
        if weights is not None:
            holder = None if space is None else space.others
            values = number_column("weights", weights, holder, count, "non-negative")
            model.weights = as_input("weights", values)


@dataclass(eq=False, kw_only=True)
class FacilityModel(KernelModel):
    """Its own one `Coverage` term."""

    eta: float
    nu: float
    weights: GroundSet | None = None

    def needs(self) -> Needs:
        # The query and private sets are compared with the represented items, not the candidates.
        own = () if self.similarity.separate else self.represented_inputs()
        inputs = distinct([*self.similarity.inputs(), *own])
        return replace(super().needs(), inputs=inputs, coverages=(self,))

    def terms(self, represented: Scope) -> Terms:
        floor = np.zeros(represented.count(self.similarity.n_represented), np.float32)
        cap, weights = None, represented.weights
        if self.private is not None:
            floor = self.private.best(represented, True, self.nu)
        if self.query is not None:
            cap = self.query.best(represented, True, self.eta)
        if self.weights is not None:
            own = represented.rows(self.weights)[:, 0]
            weights = own if weights is None else own * weights
        return Terms(floor, cap, weights)

    def objective(self, scope: Scope) -> core.Objective:
        return facility_objective(scope.link(self), scope.count(self.n_items))

    def value(self, scope: Scope) -> float:
        def worth(kernel: np.ndarray | Edges, block: Scope) -> float:
            return float(self.terms(block).worth(best_similarities(kernel)).sum())

        represented = scope.represented(self.similarity)
        return math.fsum(self.similarity.map_kernel(scope, represented, worth))

    def cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        kernel = self.similarity.kernel_cost(n_candidates, n_represented)
        open_entries = Cost(kernel.n_bytes / 12, 0)
        return kernel + open_entries + self.reference_cost(n_represented)

    def represented_inputs(self) -> tuple[GroundSet, ...]:
        of_references = [source for ref in self.references() for source in ref.inputs(True)]
        weights = [] if self.weights is None else [self.weights]
        return distinct([*super().represented_inputs(), *of_references, *weights])

    def item_weights(self, represented: Scope | None = None) -> np.ndarray | None:
        scope = represented or Scope()
        return None if self.weights is None else scope.rows(self.weights, np.float64)[:, 0]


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

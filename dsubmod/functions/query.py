"""Mutual informations that need only the thin kernel from the items to a query."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from dsubmod import core
from dsubmod.functions.base import BuiltIn
from dsubmod.functions.features import CONCAVE, apply_concave
from dsubmod.kernels.checks import check_choice, check_number
from dsubmod.kernels.metric import check_metric
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.model import Model, Needs
from dsubmod.optimize.reference import make_reference
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.similarity import Vectors
from dsubmod.sources import open_ground_set


class QueryModel(Model):
    """How well the picks serve the query, plus eta times each pick's own relevance."""

    def __init__(
        self,
        name: str,
        data: Any,
        *,
        query: Any,
        eta: float,
        metric: str,
        gamma: float | None,
        query_kernel: Any,
    ) -> None:
        check_metric(metric, gamma)
        self.eta = check_number("eta", eta, 0)
        self.ground = None if data is None else open_ground_set(data)
        self.lead = space = None if self.ground is None else Vectors(self.ground, metric, gamma)
        n_items = None if self.ground is None else self.ground.n_items
        reference = make_reference("query", query, query_kernel, space, n_items)
        if reference is None:
            raise ValueError(f"{name} needs query=, or its similarities as query_kernel=")
        self.query, self.n_items = reference, reference.inputs()[0].n_items

    def needs(self) -> Needs:
        return Needs(inputs=tuple(self.query.inputs()))

    @abstractmethod
    def parts(self, kernel: np.ndarray) -> tuple[core.Objective, np.ndarray]:
        """The query's side as an objective, and each candidate's relevance."""

    def objective(self, scope: Scope) -> core.Objective:
        served, relevance = self.parts(self.query.kernel(scope))
        return core.WeightedSum([served, core.Modular(relevance)], [1, self.eta])

    def cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        entries, rows = n_candidates * self.query.size, self.query.inputs()[0]
        held = Cost(8 * entries + 2 * rows.nbytes * n_candidates / rows.n_items, 2e-8 * entries)
        return held + self.query.cost(n_candidates)

    def prepare(self, **options: Any) -> None:
        self.query.rows()


class FacilityQueryModel(QueryModel):
    def parts(self, kernel: np.ndarray) -> tuple[core.Objective, np.ndarray]:
        served = core.DenseFacility(kernel, np.zeros(kernel.shape[1], np.float32), None, None)
        return served, kernel.max(axis=1, initial=0).astype(np.float64)


class ConcaveQueryModel(QueryModel):
    signed = False  # Submodlib adds up negative similarities too

    def __init__(self, name: str, data: Any, *, concave: str, **arguments: Any) -> None:
        self.concave = check_choice("concave", concave, CONCAVE)
        super().__init__(name, data, **arguments)

    def parts(self, kernel: np.ndarray) -> tuple[core.Objective, np.ndarray]:
        kernel = kernel if self.signed else kernel.clip(0)
        served = core.ConcaveSum(kernel, np.ones(kernel.shape[1]), CONCAVE[self.concave])
        return served, apply_concave(self.concave, kernel.sum(axis=1, dtype=np.float64))


class FacilityLocationQuery(BuiltIn):
    """Finds items like a query without saturating (FLQMI). Monotone and submodular.

    ``f(A) = sum_q max_{j in A} s_jq + eta * sum_{j in A} max_q s_jq``. Negative similarities count
    as 0.

    Choose it for more items like a few examples, when every example should get a pick.

    Parameters
    ----------
    data, metric, gamma
        As for `FacilityLocation`.
    query : data
        The examples: vectors like the data's, or text if the data was made from text.
    eta : float
        Low values give every example a pick; high ones take the most relevant items, for any.
    query_kernel : matrix, optional
        In place of `data` and `query`: similarities with a row per candidate.

    Examples
    --------
    >>> import dsubmod as ds
    >>> rows = [[1, 0], [1, 0.1], [0.3, 1], [-1, 0]]
    >>> ds.FacilityLocationQuery(rows, query=[[1, 0], [0, 1]]).maximize(2).indices.tolist()
    [2, 0]
    """

    monotone = submodular = True

    def __init__(
        self,
        data: Any = None,
        *,
        query: Any = None,
        eta: float = 1.0,
        metric: str = "cosine",
        gamma: float | None = None,
        query_kernel: Any = None,
    ) -> None:
        model = FacilityQueryModel(
            type(self).__name__, data, query=query, eta=eta, metric=metric, gamma=gamma,
            query_kernel=query_kernel,
        )  # fmt: skip
        super().__init__(model)


class ConcaveOverModular(BuiltIn):
    """Finds items like a query, with diminishing returns per query. Monotone and submodular.

    ``f(A) = eta * sum_{j in A} g(sum_q s_jq) + sum_q g(sum_{j in A} s_jq)``. Negative similarities
    count as 0.

    Choose it over `FacilityLocationQuery` for items that resemble many of the examples at once.

    Parameters
    ----------
    data, query, metric, gamma, query_kernel
        As for `FacilityLocationQuery`.
    concave : {"sqrt", "log", "inverse"}
        g, as for `FeatureBased`.
    eta : float
        The weight of each pick's own relevance, against balance among the examples.

    Examples
    --------
    >>> import dsubmod as ds
    >>> rows = [[1, 0], [0, 1], [1, 1]]
    >>> ds.ConcaveOverModular(rows, query=[[1, 0], [0, 1]]).maximize(1).indices.tolist()
    [2]
    """

    monotone = submodular = True

    def __init__(
        self,
        data: Any = None,
        *,
        query: Any = None,
        concave: str = "sqrt",
        eta: float = 1.0,
        metric: str = "cosine",
        gamma: float | None = None,
        query_kernel: Any = None,
    ) -> None:
        model = ConcaveQueryModel(
            type(self).__name__, data, concave=concave, query=query, eta=eta, metric=metric,
            gamma=gamma, query_kernel=query_kernel,
        )  # fmt: skip
        super().__init__(model)

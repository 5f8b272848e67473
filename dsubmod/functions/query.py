"""Mutual informations that need only the thin kernel from the items to a query."""

from __future__ import annotations

from typing import Any

import numpy as np

from dsubmod import core
from dsubmod.functions.base import Compiled, Cost
from dsubmod.functions.features import CONCAVE, apply_concave
from dsubmod.kernels.checks import check_choice, check_number
from dsubmod.kernels.metric import check_metric
from dsubmod.optimize.reference import make_reference
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.similarity import Similarity, Vectors
from dsubmod.sources import open_ground_set
from dsubmod.stores import GroundSet


class QueryFunction(Compiled):
    """How well the picks serve the query, plus eta times each pick's own relevance."""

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
        check_metric(metric, gamma)
        self._eta = check_number("eta", eta, 0)
        self._ground = None if data is None else open_ground_set(data)
        self._space = None if self._ground is None else Vectors(self._ground, metric, gamma)
        n_items = None if self._ground is None else self._ground.n_items
        reference = make_reference("query", query, query_kernel, self._space, n_items)
        if reference is None:
            raise ValueError(f"{self._name} needs query=, or its similarities as query_kernel=")
        self._query = reference
        self.n_items = self._inputs()[0].n_items

    def _parts(self, kernel: np.ndarray) -> tuple[core.Objective, np.ndarray]:
        """The query's side as an objective, and each candidate's relevance."""
        raise NotImplementedError

    def _objective(self, scope: Scope) -> core.Objective:
        served, relevance = self._parts(self._query.kernel(scope))
        return core.WeightedSum([served, core.Modular(relevance)], [1, self._eta])

    def _cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        entries, rows = n_candidates * self._query.size, self._inputs()[0]
        held = Cost(8 * entries + 2 * rows.nbytes * n_candidates / rows.n_items, 2e-8 * entries)
        return held + self._query.cost(n_candidates)

    def _prepare(self, **options: Any) -> None:
        self._query.rows()

    def _inputs(self) -> list[GroundSet]:
        return self._query.inputs()

    def _lead(self) -> Similarity | None:
        return self._space


class FacilityLocationQuery(QueryFunction):
    """Finds items like a query without saturating (FLQMI). Monotone and submodular.

    ``f(A) = sum_{q} max_{j in A} s_jq + eta * sum_{j in A} max_q s_jq``. With a low `eta` every
    query gets a pick. Negative similarities count as 0. The arguments are those of
    `FacilityLocation`; `query_kernel` has a row per candidate and needs no data.
    """

    def _parts(self, kernel: np.ndarray) -> tuple[core.Objective, np.ndarray]:
        served = core.DenseFacility(kernel, np.zeros(kernel.shape[1], np.float32), None, None)
        return served, kernel.max(axis=1, initial=0).astype(np.float64)


class ConcaveOverModular(QueryFunction):
    """Finds items like a query, with diminishing returns per query. Monotone and submodular.

    ``f(A) = eta * sum_{j in A} g(sum_q s_jq) + sum_q g(sum_{j in A} s_jq)``, where `concave` names
    g as in `FeatureBased`. Otherwise like `FacilityLocationQuery`.
    """

    _signed = False  # Submodlib adds up negative similarities too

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
        self._concave = check_choice("concave", concave, CONCAVE)
        super().__init__(
            data, query=query, eta=eta, metric=metric, gamma=gamma, query_kernel=query_kernel
        )

    def _parts(self, kernel: np.ndarray) -> tuple[core.Objective, np.ndarray]:
        kernel = kernel if self._signed else kernel.clip(0)
        served = core.ConcaveSum(kernel, np.ones(kernel.shape[1]), CONCAVE[self._concave])
        return served, apply_concave(self._concave, kernel.sum(axis=1, dtype=np.float64))

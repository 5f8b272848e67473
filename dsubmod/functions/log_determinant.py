"""Log-determinant, and its mutual information and conditional gain."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsubmod import core
from dsubmod.functions.kernel_function import KernelFunction, KernelModel, check_pairs
from dsubmod.kernels.checks import check_number
from dsubmod.kernels.dense import dense_kernel, is_symmetric
from dsubmod.kernels.distances import warn_if_distances
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.reference import Reference, make_reference
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.similarity import Table, Vectors, make_similarity
from dsubmod.optimize.solve import SINGULAR
from dsubmod.sources import open_ground_set


class LogDeterminant(KernelFunction):
    """Rewards picks that span a large volume: the log-probability of a determinantal process.

    ``f(A) = log det(S_A + ridge * I)``. Submodular, and on data monotone for ``ridge >= 1``.

    Choose it for picks that differ from one another, however common or rare their kind is.

    Parameters
    ----------
    data, metric, gamma, kernel
        As for `FacilityLocation`. A given kernel must be dense and symmetric.
    ridge : float
        Added to the diagonal. The lower it is, the more a near-copy of a pick costs.
    n_neighbors : None
        Refused: dropping entries leaves a kernel neither symmetric nor definite.
    query : data, optional
        The function is then the mutual information with these, which is not submodular.
    private : data, optional
        The function is then conditioned on these.
    query_kernel, private_kernel : matrix, optional
        In their place: similarities with a row per item.
    query_query_kernel, private_private_kernel, query_private_kernel : matrix, optional
        With those, the similarities within the two sets and between them.
    eta, nu : float
        The scales of the items' similarities to `query` and to `private`.

    Examples
    --------
    >>> import dsubmod as ds
    >>> ds.LogDeterminant([[1, 0], [1, 0.1], [0, 1]]).maximize(2).indices.tolist()
    [0, 2]
    """

    def __init__(
        self,
        data: Any = None,
        *,
        ridge: float = 1.0,
        metric: str = "cosine",
        gamma: float | None = None,
        kernel: Any = None,
        n_neighbors: int | None = None,
        query: Any = None,
        private: Any = None,
        query_kernel: Any = None,
        private_kernel: Any = None,
        query_query_kernel: Any = None,
        private_private_kernel: Any = None,
        query_private_kernel: Any = None,
        eta: float = 1.0,
        nu: float = 1.0,
    ) -> None:
        similarity = make_similarity(data, metric, gamma, kernel, n_neighbors)
        dense_because = "dropping entries leaves it neither symmetric nor definite"
        check_pairs(type(self).__name__, similarity, dense_because)
        ridge = check_number("ridge", ridge, 0)
        eta, nu = check_number("eta", eta, 0), check_number("nu", nu, 0)
        space, n_items = similarity.vectors, similarity.n_items
        query = make_reference("query", query, query_kernel, space, n_items)
        private = make_reference("private", private, private_kernel, space, n_items)
        blocks = {
            "query_query": _given(query_query_kernel, "query_query", query, query),
            "private_private": _given(private_private_kernel, "private_private", private, private),
            "query_private": _given(query_private_kernel, "query_private", query, private),
        }
        if isinstance(similarity, Table) and not similarity.sparse:
            _check_symmetric(similarity.matrix)
        model = LogDetModel(
            similarity=similarity, query=query, private=private, ridge=ridge, eta=eta, nu=nu,
            blocks=blocks,
        )  # fmt: skip
        super().__init__(model)
        self.submodular = query is None
        definite = isinstance(similarity, Vectors) and query_kernel is private_kernel is None
        if query is None:
            self.monotone = definite and ridge >= 1 and (private is None or nu <= 1)
        else:
            self.monotone = definite and eta <= 1 and (private is None or eta == nu == 1)


@dataclass(eq=False, kw_only=True)
class LogDetModel(KernelModel):
    ridge: float
    eta: float
    nu: float
    blocks: dict[str, np.ndarray | None]  # given similarities within and between the two sets

    def _block(self, name: str, left: Reference, right: Reference) -> np.ndarray:
        given = self.blocks[name]
        if given is not None:
            return given
        assert left.space is not None
        return dense_kernel(left.space.metric, left.rows(), right.rows()).astype(np.float64)

    def _head(self, scope: Scope, with_query: bool) -> np.ndarray:
        """Each candidate's row of the Cholesky factor once the sets conditioned on are in it."""
        query, private = self.query if with_query else None, self.private
        if query is None and private is None:
            return np.empty((scope.count(self.n_items), 0))
        crosses, blocks = [], []
        for name, reference, scale in (("private", private, self.nu), ("query", query, self.eta)):
            if reference is not None:
                crosses.append(scale * reference.kernel(scope).astype(np.float64))
                blocks.append(self._block(f"{name}_{name}", reference, reference))
        inner = blocks[0]
        if query is not None and private is not None:
            between = self._block("query_private", query, private)
            inner = np.block([[blocks[0], between.T], [between, blocks[1]]])
        try:
            factor = np.linalg.cholesky(inner + self.ridge * np.eye(len(inner)))
        except np.linalg.LinAlgError:
            raise ValueError(SINGULAR.format(when="on the query and private sets")) from None
        return np.einsum("ij,kj->ik", np.hstack(crosses), np.linalg.inv(factor), order="C")

    def objective(self, scope: Scope) -> core.Objective:
        pairs = self.similarity.pairs(scope)
        plain = core.LogDet(pairs, self.ridge, self._head(scope, with_query=False))
        if self.query is None:
            return plain
        given_query = core.LogDet(pairs, self.ridge, self._head(scope, with_query=True))
        return core.WeightedSum([plain, given_query], [1, -1])

    def value(self, scope: Scope) -> float:
        value = super().value(scope)
        if not math.isfinite(value):
            raise ValueError(SINGULAR.format(when="on these items"))
        return value

    def cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        width = n_picks + sum(reference.size for reference in self.references())
        entries = n_candidates * width * (1 if self.query is None else 2)
        factor = Cost(10.0 * entries, entries * (2e-8 + width * 1e-10))
        return factor + self.similarity.column_cost(n_candidates, n_picks)


def _given(
    kernel: Any, name: str, left: Reference | None, right: Reference | None
) -> np.ndarray | None:
    name += "_kernel"
    if left is None or right is None:
        if kernel is not None:
            raise ValueError(f"{name} is given without the sets that it compares; leave it out")
        return None
    if kernel is None:
        if left.space is None or right.space is None:
            raise ValueError(f"LogDeterminant also needs {name}=, or the sets as vectors")
        return None
    source = open_ground_set(kernel, name)
    if (source.n_items, source.n_features) != (left.size, right.size) or source.sparse:
        raise ValueError(f"{name} must be a dense {left.size} x {right.size} matrix")
    warn_if_distances(name, source)
    return source.read(0, source.n_items, np.float64)


def _check_symmetric(kernel: np.ndarray) -> None:
    if kernel.dtype == np.float32 and kernel.flags.c_contiguous and is_symmetric(kernel):
        return
    for start in range(0, len(kernel), 256):
        rows, columns = kernel[start : start + 256], kernel[:, start : start + 256].T
        with np.errstate(invalid="ignore"):
            gaps = np.abs(np.subtract(rows, columns, dtype=np.float64))
            apart = gaps > 1e-4 * np.abs(rows.astype(np.float64)).max()
        if apart.any():
            row, column = np.argwhere(apart)[0]
            raise ValueError(
                f"kernel must be symmetric for LogDeterminant, but row {start + row}, column "
                f"{column} differs from its mirror; use (kernel + kernel.T) / 2"
            )

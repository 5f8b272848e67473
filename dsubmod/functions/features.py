"""Functions of features or concepts that each item holds: covers, and concave sums."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from collections.abc import Set as AbstractSet
from typing import Any, NamedTuple

import numpy as np

from dsubmod import core
from dsubmod.data import GroundSet, Rows, open_ground_set, resolve_items
from dsubmod.functions.base import Compiled, Cost
from dsubmod.functions.scope import Scope
from dsubmod.functions.values import numbers
from dsubmod.kernels.checks import check_choice, check_number

CONCAVE = {"sqrt": core.SQRT, "log": core.LOG, "inverse": core.INVERSE}


def apply_concave(name: str, values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", divide="ignore"):
        if name == "inverse":
            return values / (1 + values)
        return np.sqrt(values) if name == "sqrt" else np.log1p(values)


class Compressed(NamedTuple):
    """CSR arrays as the core takes them, without the cost of importing SciPy."""

    shape: tuple[int, ...]
    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray

    @classmethod
    def of_dense(cls, rows: np.ndarray) -> Compressed:
        at = np.flatnonzero(rows)
        starts = np.searchsorted(at, np.arange(len(rows) + 1) * rows.shape[1])
        return cls(rows.shape, rows.ravel()[at], at % rows.shape[1], starts)


class FeatureFunction(Compiled):
    monotone = submodular = True
    _ground: GroundSet
    _largest, _wanted = np.inf, "non-negative"
    _seconds_per_entry = 2e-8

    def __init__(self, data: Any, weights: Any, lists: bool) -> None:
        self._concepts: dict[Hashable, int] | None = None
        if lists:
            data = self._from_lists(data, weights)
        self._ground = open_ground_set(data)
        count = self._ground.n_features
        if weights is None:
            weights = np.ones(count)
        elif isinstance(weights, Mapping):
            given, weights = weights, np.ones(count)
            for concept, weight in given.items():
                weights[self._columns([concept], "weights")] = check_number("weights", weight, 0)
        elif self._concepts is not None:
            raise TypeError("weights must be a dict by concept when the concepts are not numbers")
        self._feature_weights = numbers("weights", weights, None, count, "non-negative")

    @property
    def n_items(self) -> int:  # type: ignore[override]
        return self._ground.n_items

    def _from_lists(self, data: Any, weights: Any) -> Rows:
        """CSR from a collection of concepts, or a dict of their values, per item."""
        import scipy.sparse

        concepts, values, starts = [], [], [0]
        for row, entry in enumerate(data):
            if isinstance(entry, str | bytes) or not isinstance(entry, Iterable):
                raise TypeError(f"data: row {row} must be a collection of concepts, not {entry!r}")
            held = entry if isinstance(entry, Mapping) else dict.fromkeys(entry, 1)
            concepts.extend(held)
            values.extend(held.values())
            starts.append(len(concepts))
        columns = np.array(concepts) if all(map(_is_integer, concepts)) else None
        if columns is None or (len(columns) and not 0 <= columns.min() <= columns.max() < 1 << 24):
            if columns is not None and columns.min() < 0:
                row = np.searchsorted(starts, columns.argmin(), side="right") - 1
                raise ValueError(f"data: row {row} lists concept {columns.min()}; number from 0")
            # Sorted, since a set's order changes from process to process.
            self._concepts = {name: at for at, name in enumerate(sorted(set(concepts), key=repr))}
            columns = np.array([self._concepts[concept] for concept in concepts])
        columns = columns.astype(np.int64)
        width = int(columns.max(initial=0)) + 1
        if weights is not None and not isinstance(weights, Mapping):
            width = max(width, len(weights))
        arrays = (np.array(values, np.float32), columns, starts)
        return scipy.sparse.csr_array(arrays, shape=(len(starts) - 1, width))

    def _columns(self, concepts: Any, name: str) -> np.ndarray:
        if self._concepts is None:
            return resolve_items(concepts, None, self._ground.n_features, name)
        concepts = [concepts] if isinstance(concepts, str) else list(concepts)
        for concept in concepts:
            if concept not in self._concepts:
                raise ValueError(f"{name}: no item has the concept {concept!r}; leave it out")
        return np.array([self._concepts[concept] for concept in concepts], np.int64)

    def _rows(self, scope: Scope) -> Rows:
        rows = scope.rows(self._ground)
        dense = isinstance(rows, np.ndarray)
        values = rows.reshape(-1) if dense else rows.data
        if values.min(initial=0) < 0 or values.max(initial=0) > self._largest:
            at = int(np.argmax((values < 0) | (values > self._largest)))
            row = at // rows.shape[1] if dense else np.searchsorted(rows.indptr, at, "right") - 1
            raise ValueError(
                f"data: row {scope.indices(self.n_items)[row]} holds {values[at]:g}, but "
                f"{self._name} needs {self._wanted} values; rescale or clip them"
            )
        if dense and np.count_nonzero(values) < values.size / 8:  # then CSR is faster
            return Compressed.of_dense(rows)
        return rows

    def _cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        n_bytes = self._ground.nbytes * n_candidates / self.n_items
        seconds = n_bytes / 4 * self._seconds_per_entry * max(1, n_picks / 100)
        return Cost(2 * n_bytes + 64 * n_candidates, seconds)

    def _inputs(self) -> list[GroundSet]:
        return [self._ground]


def _is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer)


def _holds_lists(data: Any, plain_lists: bool) -> bool:
    """Whether `data` lists each item's concepts; `plain_lists` says if lists count as that."""
    is_series = getattr(data, "ndim", None) == 1 and getattr(data, "dtype", None) == np.dtype("O")
    if not (isinstance(data, list | tuple) or is_series) or not len(data):
        return False
    if is_series or any(isinstance(row, AbstractSet | Mapping) for row in data):
        return True
    sized = all(hasattr(row, "__len__") for row in data)
    return plain_lists or (sized and len(set(map(len, data))) > 1)


class Cover(FeatureFunction):
    _seconds_per_entry = 3e-9

    def __init__(self, data: Any, weights: Any, query: Any, private: Any, lists: bool) -> None:
        super().__init__(data, weights, lists)
        if query is not None:
            self._feature_weights *= self._covered(query, "query")
        if private is not None:
            self._feature_weights *= 1 - self._covered(private, "private")

    def _covered(self, concepts: Any, name: str) -> np.ndarray:
        """The probability that a query or private set covers each concept."""
        covered = np.zeros(self._ground.n_features)
        if len(getattr(concepts, "shape", ())) != 2:
            covered[self._columns(concepts, name)] = 1
            return covered
        source = open_ground_set(concepts, name)
        rows = source.read(0, source.n_items)
        rows = rows.toarray() if source.sparse else rows
        if source.n_features != len(covered) or rows.min() < 0 or rows.max() > self._largest:
            raise ValueError(f"{name} must have {len(covered):,} columns of {self._wanted} values")
        return 1 - np.prod(1 - self._probabilities(rows).astype(np.float64), axis=0)

    def _probabilities(self, values: np.ndarray) -> np.ndarray:
        return values

    def _objective(self, scope: Scope) -> core.Objective:
        rows = self._rows(scope)
        if isinstance(rows, np.ndarray):
            rows = self._probabilities(rows)
        else:
            rows = Compressed(rows.shape, self._probabilities(rows.data), rows.indices, rows.indptr)
        return core.ProbableCover(rows, self._feature_weights)


class SetCover(Cover):
    """The total weight of the concepts that the picks cover. Monotone and submodular.

    Parameters
    ----------
    data : matrix, or a list with a collection of concepts per item
        In a matrix, a positive entry means that the row's item covers the column's concept.
        Nested Python lists are read as lists of concepts, which may be numbers or names.
    weights : array, or dict by concept, optional
    query, private : concepts, or a matrix like `data`, optional
        Count only the concepts in `query`, and none in `private`.
    """

    def __init__(
        self, data: Any, *, weights: Any = None, query: Any = None, private: Any = None
    ) -> None:
        super().__init__(data, weights, query, private, _holds_lists(data, plain_lists=True))

    def _probabilities(self, values: np.ndarray) -> np.ndarray:
        return (values > 0).astype(np.float32)


class ProbabilisticSetCover(Cover):
    """The expected weight of the concepts that the picks cover. Monotone and submodular.

    Like `SetCover`, but `data` holds probabilities: a matrix, or a dict by concept per item.
    """

    _largest, _wanted = 1, "probabilities from 0 to 1 as its"

    def __init__(
        self, data: Any, *, weights: Any = None, query: Any = None, private: Any = None
    ) -> None:
        super().__init__(data, weights, query, private, _holds_lists(data, plain_lists=False))


class FeatureBased(FeatureFunction):
    """Rewards picks that hold some of every feature. Monotone and submodular.

    ``f(A) = sum_u w_u g(sum_{j in A} x_ju)``.

    Parameters
    ----------
    data : non-negative matrix, or a dict by feature per item
    concave : {"sqrt", "log", "inverse"}
        g is ``sqrt(x)``, ``log(1 + x)`` or ``x / (1 + x)``.
    weights : array, or dict by feature, optional
    """

    def __init__(self, data: Any, *, concave: str = "sqrt", weights: Any = None) -> None:
        self._concave = check_choice("concave", concave, CONCAVE)
        super().__init__(data, weights, _holds_lists(data, plain_lists=False))

    def _objective(self, scope: Scope) -> core.Objective:
        return core.ConcaveSum(self._rows(scope), self._feature_weights, CONCAVE[self._concave])

"""Functions of features or concepts that each item holds: covers, and concave sums."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from collections.abc import Set as AbstractSet
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dsubmod import core
from dsubmod.functions.base import BuiltIn
from dsubmod.kernels.checks import check_choice, check_number
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.model import Model, Needs
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.values import is_empty, numbers
from dsubmod.sources import open_ground_set, resolve_items
from dsubmod.sources.in_place import is_paths
from dsubmod.stores import GroundSet, Rows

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


class FeatureModel(Model):
    """Reads the features, and a weight for each. `lists` says that items list their concepts."""

    ground: GroundSet
    _largest, _wanted = np.inf, "non-negative"
    _seconds_per_entry = 2e-8

    def __init__(self, data: Any, weights: Any, lists: bool) -> None:
        self._concepts: dict[Hashable, int] | None = None
        if lists:
            data = self._from_lists(data, weights)
        self.ground = open_ground_set(data)
        count = self.ground.n_features
        self.n_items, self._listed = self.ground.n_items, lists
        if weights is None:
            weights = np.ones(count)
        elif isinstance(weights, Mapping):
            given, weights = weights, np.ones(count)
            names: Sequence[Hashable] = range(count)
            if self._concepts is not None:
                names = list(self._concepts)
            for column in self._columns(given, "weights").tolist():
                concept = names[column]
                weights[column] = check_number(f"weights[{concept!r}]", given[concept], 0)
        elif self._concepts is not None:
            raise TypeError("weights must be a dict by concept when the concepts are not numbers")
        self._feature_weights = numbers("weights", weights, None, count, "non-negative")

    def _from_lists(self, data: Any, weights: Any) -> Rows:
        """CSR from a collection of concepts, or a dict of their values, per item."""
        import scipy.sparse

        concepts, values, starts = _flatten(data)
        numbered = all(issubclass(kind, int | np.integer) for kind in set(map(type, concepts)))
        if numbered and (least := min(concepts, default=0)) < 0:
            row = _row_of(concepts.index(least), starts)
            raise ValueError(f"data: row {row} lists concept {least}; number from 0")
        if not numbered or max(concepts, default=0) >= 1 << 24:
            # Sorted, since a set's order changes from process to process.
            self._concepts = {name: at for at, name in enumerate(sorted(set(concepts), key=repr))}
            concepts = [self._concepts[concept] for concept in concepts]
        columns = np.array(concepts, np.int64)
        width = int(columns.max(initial=0)) + 1
        if hasattr(weights, "__len__") and not isinstance(weights, Mapping):
            width = max(width, len(weights))
        arrays = (np.array(values, np.float64), columns, starts)
        return scipy.sparse.csr_array(arrays, shape=(len(starts) - 1, width))

    def _columns(self, concepts: Any, name: str) -> np.ndarray:
        """The columns of those concepts that have one. A vocabulary may exceed the items' lists."""
        count = self.ground.n_features
        if not self._listed or getattr(concepts, "dtype", None) == np.bool_:
            return resolve_items(concepts, None, count, name)
        single = isinstance(concepts, str) or not isinstance(concepts, Iterable)
        concepts = [concepts] if single else list(concepts)
        if not all(isinstance(concept, Hashable) for concept in concepts):
            raise TypeError(f"{name} must be one flat collection of concepts, or a 2-D array")
        if self._concepts is None:
            indices = resolve_items(concepts, None, 1 << 62, name)
            return indices[indices < count]
        known = [self._concepts[word] for word in concepts if word in self._concepts]
        if concepts and not known:
            raise ValueError(
                f"{name}: no item has {concepts[0]!r} or any other of these concepts; spell them "
                "as in the data, or leave them out"
            )
        return np.array(known, np.int64)

    def _rows(self, scope: Scope) -> Rows:
        rows = scope.rows(self.ground)
        dense = isinstance(rows, np.ndarray)
        values = rows.reshape(-1) if dense else rows.data
        if values.min(initial=0) < 0 or values.max(initial=0) > self._largest:
            at = int(np.argmax((values < 0) | (values > self._largest)))
            row = at // rows.shape[1] if dense else _row_of(at, rows.indptr)
            raise ValueError(
                f"data: row {scope.indices(self.n_items)[row]} holds {values[at]:g}, but "
                f"{self.name} needs {self._wanted} values; rescale or clip them"
            )
        if dense and np.count_nonzero(values) < values.size / 8:  # then CSR is faster
            return Compressed.of_dense(rows)
        return rows

    def cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        n_bytes = self.ground.nbytes * n_candidates / self.n_items
        seconds = n_bytes / 4 * self._seconds_per_entry * max(1, n_picks / 100)
        return Cost(2 * n_bytes + 64 * n_candidates, seconds)

    def needs(self) -> Needs:
        return Needs(inputs=(self.ground,))


def _flatten(data: Any) -> tuple[list[Any], list[Any], list[int]]:
    """All items' concepts and their values end to end, and where each item's start."""
    concepts: list[Any] = []
    values: list[Any] = []
    starts = [0]
    for row, entry in enumerate(data):
        try:
            if isinstance(entry, str | bytes):
                raise TypeError
            held = entry if isinstance(entry, Mapping) else dict.fromkeys(entry, 1)
        except TypeError:
            raise TypeError(
                f"data: row {row} must be a flat collection of concepts, not {entry!r:.40}"
            ) from None
        concepts.extend(held)
        values.extend(held.values())
        starts.append(len(concepts))
    # Floats and flags are almost surely the entries of a matrix, which would be misread.
    for kind in set(map(type, concepts)):
        if issubclass(kind, float | np.floating | bool | np.bool_):
            at = next(at for at, concept in enumerate(concepts) if type(concept) is kind)
            raise TypeError(
                f"data: row {_row_of(at, starts)} lists {concepts[at]} as a concept; name concepts "
                "by integers or words, or give a matrix as an array with rows of one length"
            )
    for kind in set(map(type, values)):
        if not issubclass(kind, Real | np.bool_):
            at = next(at for at, value in enumerate(values) if type(value) is kind)
            raise TypeError(f"data: row {_row_of(at, starts)} holds {values[at]!r}, not a number")
    return concepts, values, starts


def _row_of(entry: int, starts: Any) -> int:
    return int(np.searchsorted(starts, entry, side="right")) - 1


def _holds_lists(data: Any, plain_lists: bool) -> bool:
    """Whether `data` lists each item's concepts; `plain_lists` says if lists count as that."""
    is_series = getattr(data, "ndim", None) == 1 and getattr(data, "dtype", None) == np.dtype("O")
    if not (isinstance(data, list | tuple) or is_series) or not len(data):
        return False
    if any(isinstance(row, AbstractSet | Mapping) for row in data):
        return True
    data = list(data)
    if not all(isinstance(row, list | tuple | np.ndarray) for row in data):
        return plain_lists and not is_paths(data)
    words = len(data[0]) > 0 and isinstance(data[0][0], str)
    return plain_lists or words or len(set(map(len, data))) > 1


class CoverModel(FeatureModel):
    _seconds_per_entry = 3e-9

    def __init__(self, data: Any, weights: Any, query: Any, private: Any, lists: bool) -> None:
        super().__init__(data, weights, lists)
        if query is not None:
            self._feature_weights *= self._covered(query, "query")
        if private is not None and not is_empty(private):
            self._feature_weights *= 1 - self._covered(private, "private")

    def _covered(self, concepts: Any, name: str) -> np.ndarray:
        """The probability that a query or private set covers each concept."""
        covered = np.zeros(self.ground.n_features)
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

    def objective(self, scope: Scope) -> core.Objective:
        rows = self._rows(scope)
        if isinstance(rows, np.ndarray):
            rows = self._probabilities(rows)
        else:
            rows = Compressed(rows.shape, self._probabilities(rows.data), rows.indices, rows.indptr)
        return core.ProbableCover(rows, self._feature_weights)


class SetCoverModel(CoverModel):
    def _probabilities(self, values: np.ndarray) -> np.ndarray:
        all_ones = values.min(initial=1) == 1 == values.max(initial=1)  # usual in a sparse matrix
        return values if all_ones else (values > 0).astype(np.float32)


class ProbableCoverModel(CoverModel):
    _largest, _wanted = 1, "probabilities from 0 to 1 as its"


class ConcaveModel(FeatureModel):
    def __init__(self, data: Any, weights: Any, concave: str, lists: bool) -> None:
        self.concave = check_choice("concave", concave, CONCAVE)
        super().__init__(data, weights, lists)

    def objective(self, scope: Scope) -> core.Objective:
        return core.ConcaveSum(self._rows(scope), self._feature_weights, CONCAVE[self.concave])


class SetCover(BuiltIn):
    """The total weight of the concepts that the picks cover. Monotone and submodular.

    ``f(A) = sum_u w_u [some j in A covers u]``. Choose it to get every tag, word or class at least
    once.

    Parameters
    ----------
    data : matrix, or a list with a collection of concepts per item
        In a matrix, a positive entry means that the row's item covers the column's concept.
        Nested Python lists are read as lists of concepts, which may be integers or names.
    weights : array, or dict by concept, optional
        What each concept is worth; 1 by default.
    query, private : concepts, or a matrix like `data`, optional
        Count only the concepts in `query`, and none in `private`.

    Examples
    --------
    >>> import dsubmod as ds
    >>> tags = [{"cat", "dog"}, {"dog"}, {"eel"}]
    >>> ds.SetCover(tags, weights={"eel": 3}).maximize(2).indices.tolist()
    [2, 0]
    """

    monotone = submodular = True

    def __init__(
        self, data: Any, *, weights: Any = None, query: Any = None, private: Any = None
    ) -> None:
        lists = _holds_lists(data, plain_lists=True)
        super().__init__(SetCoverModel(data, weights, query, private, lists))


class ProbabilisticSetCover(BuiltIn):
    """The expected weight of the concepts that the picks cover. Monotone and submodular.

    ``f(A) = sum_u w_u (1 - prod_{j in A} (1 - p_ju))``. Choose it over `SetCover` when the tags are
    uncertain, as a classifier's are.

    Parameters
    ----------
    data : matrix, or a dict by concept per item
        The probability that an item covers a concept.
    weights, query, private
        As for `SetCover`.

    Examples
    --------
    >>> import dsubmod as ds
    >>> chances = [{"cat": 0.5}, {"cat": 0.5, "dog": 0.25}]
    >>> ds.ProbabilisticSetCover(chances).evaluate([0, 1])  # 0.75 + 0.25
    1.0
    """

    monotone = submodular = True

    def __init__(
        self, data: Any, *, weights: Any = None, query: Any = None, private: Any = None
    ) -> None:
        lists = _holds_lists(data, plain_lists=False)
        super().__init__(ProbableCoverModel(data, weights, query, private, lists))


class FeatureBased(BuiltIn):
    """Rewards picks that hold some of every feature. Monotone and submodular.

    ``f(A) = sum_u w_u g(sum_{j in A} x_ju)``. Choose it for counts or TF-IDF; it needs no
    similarities between items.

    Parameters
    ----------
    data : non-negative matrix, or a dict by feature per item
        How much of each feature an item holds.
    concave : {"sqrt", "log", "inverse"}
        g is ``sqrt(x)``, ``log(1 + x)`` or ``x / (1 + x)``.
    weights : array, or dict by feature, optional
        What each feature is worth; 1 by default.

    Examples
    --------
    >>> import dsubmod as ds
    >>> picks = ds.FeatureBased([[9, 0], [7, 0], [0, 4]]).maximize(2)
    >>> picks.indices.tolist(), picks.gains.tolist()
    ([0, 2], [3.0, 2.0])
    """

    monotone = submodular = True

    def __init__(self, data: Any, *, concave: str = "sqrt", weights: Any = None) -> None:
        lists = _holds_lists(data, plain_lists=False)
        super().__init__(ConcaveModel(data, weights, concave, lists))

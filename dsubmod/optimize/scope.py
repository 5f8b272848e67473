"""Which part of a function to compile, and where its rows come from."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import numpy as np

from dsubmod.shuffle.items import members_by_label
from dsubmod.stores import GroundSet, Rows

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

    from dsubmod.optimize.similarity import Similarity

Value = TypeVar("Value")


class Slot(GroundSet):
    """Stands for an input in a function that is sent to workers; a scope brings its rows."""

    def __init__(self, source: GroundSet, slot: int) -> None:
        super().__init__(source.name, (source.n_items, source.n_features), np.float32)
        self.sparse, self.slot = source.sparse, slot


class Terms(NamedTuple):
    """Item i adds weights[i] * (clip(its best similarity, floor[i], cap[i]) - floor[i])."""

    floor: np.ndarray
    cap: np.ndarray | None
    weights: np.ndarray | None

    def at(self, positions: np.ndarray) -> Terms:
        cap, weights = (None if of is None else of[positions] for of in (self.cap, self.weights))
        return Terms(self.floor[positions], cap, weights)

    def worth(self, best: np.ndarray) -> np.ndarray:
        best = best if self.cap is None else np.minimum(best, self.cap)
        worth = np.maximum(best, self.floor).astype(np.float64) - self.floor
        return worth if self.weights is None else worth * self.weights


class Edges(NamedTuple):
    """A sparse kernel as CSR arrays: a row per represented item, a column per candidate."""

    indptr: np.ndarray
    indices: np.ndarray
    similarities: np.ndarray


class Link(NamedTuple):
    """Represented items tied to a scope's candidates; a dense kernel has a row per candidate."""

    kernel: np.ndarray | Edges
    terms: Terms
    rough: bool = False  # the function is approximated anyway, so gains need not tie exactly
    hopes: np.ndarray | None = None  # the cover that items may expect from beyond a sparse link
    places: np.ndarray | None = None  # each candidate's row of a dense kernel, if some share one


class Coverage(Protocol):
    """A term in which each item counts only its most similar pick, so near candidates suffice."""

    _similarity: Similarity
    _weights: GroundSet | None

    def _terms(self, represented: Scope) -> Terms: ...

    def _represented_inputs(self) -> list[GroundSet]: ...


class Scope:
    """Some items of a ground set, by default all, as the candidates of the whole function.

    Subclasses approximate the function by choosing other represented items or a sparser link.

    Parameters
    ----------
    items : ascending indices, or None for all
    rows : these items' rows, by slot, for a function whose inputs are `Slot`s
    weights : as represented items, how many items each one stands for
    closed : the items are a ground set of their own, and represent only themselves
    """

    def __init__(
        self,
        items: np.ndarray | None = None,
        rows: Mapping[int, Rows] | None = None,
        weights: np.ndarray | None = None,
        closed: bool = False,
    ) -> None:
        self.items, self.weights = items, weights
        self.closed = closed or items is None
        self.advance: Callable[[int], object] | None = None  # told of finished kernel rows
        self._rows = rows or {}
        self._cache: dict[Hashable, Any] = {}

    def count(self, n_items: int) -> int:
        return n_items if self.items is None else len(self.items)

    def indices(self, n_items: int) -> np.ndarray:
        return np.arange(n_items) if self.items is None else self.items

    def locate(self, items: np.ndarray) -> np.ndarray:
        """The positions of those of `items` that are in this scope."""
        return items if self.items is None else np.flatnonzero(np.isin(self.items, items))

    def cached(self, key: Hashable, build: Callable[[], Value]) -> Value:
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]

    def rows(self, source: GroundSet, dtype: DTypeLike = np.float32) -> Rows:
        if isinstance(source, Slot):
            return self._rows[source.slot].astype(dtype, copy=False)
        items = self.items
        if items is None:
            return source.read(0, source.n_items, dtype)
        if len(items) and items[-1] - items[0] == len(items) - 1:
            return source.read(items[0], items[-1] + 1, dtype)
        return source.take(items, dtype)

    def subset(self, positions: np.ndarray) -> Scope:
        return Scope(
            positions if self.items is None else self.items[positions],
            {slot: rows[positions] for slot, rows in self._rows.items()},
            None if self.weights is None else self.weights[positions],
        )

    def with_items(self, items: np.ndarray) -> Scope:
        """Other candidates of the same function."""
        return Scope(items)

    def blocks(self, n_items: int, size: int) -> Iterator[Scope]:
        """This scope in runs of `size` items, for work that need not hold them all."""
        count = self.count(n_items)
        if count <= size:
            yield self
            return
        for start in range(0, count, size):
            yield self.subset(np.arange(start, min(start + size, count)))

    def represented(self, similarity: Similarity, nearby: bool = False) -> Scope:
        """The items to represent. With `nearby`, those far from the candidates do not matter."""
        return self if self.closed and not similarity.separate else self.cached("all", Scope)

    def mean_row(self, similarity: Similarity) -> np.ndarray | None:
        """The mean prepared row of all represented items, if it is known already."""
        return None

    def link(self, coverage: Coverage) -> Link:
        represented = self.represented(coverage._similarity, nearby=True)
        return Link(coverage._similarity.kernel(self, represented), coverage._terms(represented))

    def members(self, labels: GroundSet) -> list[np.ndarray]:
        """For each label from 0 up, the positions of the items that have it."""
        return self.cached(
            ("members", id(labels)),
            lambda: members_by_label(self.rows(labels)[:, 0].astype(np.int64)),
        )


class ClusterScope(Scope):
    """A scope's candidates with one label, which represent only the items with that label."""

    def __init__(self, parent: Scope, labels: GroundSet, label: int) -> None:
        own = parent.subset(parent.members(labels)[label])
        super().__init__(own.items, own._rows, own.weights)
        self.advance = parent.advance
        self._parent, self._labels, self._label = parent, labels, label

    def represented(self, similarity: Similarity, nearby: bool = False) -> Scope:
        everyone = self._parent.represented(similarity)
        if similarity.separate:
            return everyone
        if everyone is self._parent:
            return self
        members = everyone.members(self._labels)[self._label : self._label + 1]
        return everyone.subset(members[0] if members else np.empty(0, np.int64))

"""Which part of a model to compile, where its rows come from, and what a scope asks of it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from dsubmod import core
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.node import Node, Value
from dsubmod.runtime import in_threads
from dsubmod.shuffle.items import members_by_label
from dsubmod.stores import GroundSet, Rows

if TYPE_CHECKING:
    from numpy.typing import DTypeLike


BLOCK_ENTRIES = 1 << 23  # of a kernel that is reduced block by block: 32 MB to a thread


class Slot(GroundSet):
    """Stands for an input in a model that is sent to workers; a scope brings its rows."""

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


def best_similarities(kernel: np.ndarray | Edges) -> np.ndarray:
    """Each represented item's highest similarity, and at least 0."""
    if isinstance(kernel, np.ndarray):
        return kernel.max(axis=0, initial=0)
    best = np.maximum.reduceat(np.append(kernel.similarities, np.float32(0)), kernel.indptr[:-1])
    return np.where(np.diff(kernel.indptr) > 0, best.clip(0), 0)


class Link(NamedTuple):
    """Represented items tied to a scope's candidates; a dense kernel has a row per candidate."""

    kernel: np.ndarray | Edges
    terms: Terms
    rough: bool = False  # the function is approximated anyway, so gains need not tie exactly
    hopes: np.ndarray | None = None  # the cover that items may expect from beyond a sparse link
    places: np.ndarray | None = None  # each candidate's row of a dense kernel, if some share one


class Similarity(Node):
    """How well each candidate represents each item."""

    vectors: Any  # the `Vectors` that describe the candidates, or None
    n_items: int
    n_represented: int
    separate: bool  # the represented items are not the candidates
    sparse: bool
    signed: bool  # may be negative
    symmetric: bool  # known to be

    @property
    def thinned(self) -> bool:
        """Whether it lacks entries that are not truly 0."""
        return self.sparse

    def inputs(self) -> list[GroundSet]:
        return []

    def prepare(self, **options: Any) -> None:
        """Work out, and keep, what depends on the whole data. Options are `knn_kernel`'s."""

    def kernel(self, scope: Scope, represented: Scope) -> np.ndarray | Edges:
        raise NotImplementedError

    def pairs(self, scope: Scope, distance: bool = False) -> core.Pairs:
        """The symmetric similarities, or distances, among the candidates."""
        raise NotImplementedError

    def totals(self, scope: Scope) -> np.ndarray:
        """Each candidate's similarities, summed over the represented items."""
        raise NotImplementedError

    def supplies(self, scope: Scope, represented: Scope) -> np.ndarray:
        """Each represented item's positive similarities, summed over the whole ground set."""
        raise NotImplementedError

    def most_similar(self, scope: Scope, represented: Scope) -> np.ndarray:
        """For each represented item, the position of its best candidate, or -1."""
        raise NotImplementedError

    def kernel_cost(self, n_candidates: int, n_represented: int) -> Cost:
        raise NotImplementedError

    def column_cost(self, n_candidates: int, n_columns: float) -> Cost:
        raise NotImplementedError

    def totals_cost(self, n_candidates: int, n_represented: int) -> Cost:
        return Cost(0, 0)

    def map_kernel(
        self, scope: Scope, represented: Scope, reduce: Callable[[Any, Scope], Any]
    ) -> list[Any]:
        """reduce(kernel, block) for each block of the represented items, in bounded memory."""
        size = max(16, BLOCK_ENTRIES // max(scope.count(self.n_items), 256))
        blocks = represented.blocks(self.n_represented, 1 << 40 if self.sparse else size)
        return in_threads(lambda block: reduce(self.kernel(scope, block), block), blocks)


class Coverage(Protocol):
    """A term in which each item counts only its most similar pick, so near candidates suffice."""

    similarity: Similarity
    weights: GroundSet | None  # of the represented items

    def terms(self, represented: Scope) -> Terms:
        """What each of these items adds."""

    def represented_inputs(self) -> tuple[GroundSet, ...]:
        """The ground sets, with a row per represented item, that the term reads."""


class Scope:
    """Some items of a ground set, by default all, as the candidates of the whole function.

    Subclasses approximate the function by choosing other represented items or a sparser link.

    Parameters
    ----------
    items : ascending indices, or None for all
    rows : these items' rows, by slot, for a model whose inputs are `Slot`s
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
        represented = self.represented(coverage.similarity, nearby=True)
        return Link(coverage.similarity.kernel(self, represented), coverage.terms(represented))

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

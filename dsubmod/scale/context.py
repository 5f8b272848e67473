"""What every task of a job is given: the model without its data, and where the data is."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dsubmod.optimize.model import Model, Needs
from dsubmod.optimize.node import distinct
from dsubmod.optimize.scope import Coverage, Link, Scope, Similarity, Slot
from dsubmod.optimize.similarity import Table, Vectors
from dsubmod.runtime import Runner, Scratch
from dsubmod.shuffle.parts import Group, Part, PartStore, Sources
from dsubmod.shuffle.survey import Spare, read_sample
from dsubmod.stores import GroundSet, Rows

# A uniform sample of so many stands for all represented items where no link does. A mean over it
# has a standard error of under 1% of the items' spread.
SAMPLE_ROWS = 16384
WHOLE_UP_TO = 2  # times a sample's size; sampling so few items would add noise and save little
BRIEF_ROWS = WHOLE_UP_TO * SAMPLE_ROWS  # of a survey's sample, for what many tasks read
THIN_ROWS = 4096  # so few represented items are cheaper to keep whole than to link


def linked_coverages(needs: Needs) -> list[Coverage]:
    """The coverage terms that a link stands in for: those on vectors, with many items."""
    return [
        coverage
        for coverage in needs.coverages
        if isinstance(similarity := coverage.similarity, Vectors)
        and not (similarity.separate and similarity.n_represented <= THIN_ROWS)
    ]


def lead_vectors(model: Model) -> Vectors | None:
    """The vectors that k-means should cluster, if the model reads any."""
    similarities = [*(c.similarity for c in linked_coverages(model.needs())), model.lead]
    return next((found for found in similarities if isinstance(found, Vectors)), None)


@dataclass
class Side:
    """Inputs that describe the same items: the ground set, or a separate represented set."""

    n_items: int
    store: PartStore
    sample: Group = ()  # the survey's
    sample_rate: float = 0
    brief: Group = ()  # the first `BRIEF_ROWS` drawn, if the sample is far larger
    spares: dict[int, Spare] = field(default_factory=dict)  # by stream

    def sample_of(self, size: int) -> Group:
        """The least that holds a sample of this size."""
        return self.brief if self.brief and size <= BRIEF_ROWS else self.sample

    def spare(self, stream: int, rate: float) -> Spare | None:
        """Stored rows that hold all of those drawn at this rate, if there are any."""
        spare = self.spares.get(stream)
        return spare if spare and rate <= spare.rate else None


@dataclass(kw_only=True)
class Context:
    model: Model  # its ground sets are `Slot`s
    seed: int
    ground: Side
    others: list[tuple[Similarity, Side]]  # the separate represented sets
    means: list[tuple[Similarity, np.ndarray]] = field(default_factory=list)  # of prepared rows

    @cached_property
    def needs(self) -> Needs:
        return self.model.needs()

    @cached_property
    def linked(self) -> list[Coverage]:
        return linked_coverages(self.needs)

    @property
    def sides(self) -> list[Side]:
        return [self.ground, *(side for _, side in self.others)]

    def side(self, similarity: Similarity) -> Side | None:
        """Where a similarity's represented items are; None if they have no inputs."""
        if not similarity.separate:
            return self.ground
        return next((side for other, side in self.others if other is similarity), None)


class Detached:
    """A model split into a light copy and its inputs, each in a numbered slot."""

    def __init__(self, model: Model, extra: Sequence[GroundSet] = ()) -> None:
        self._slots: dict[int, int] = {}
        needs = model.needs()
        ground = self._number([*needs.inputs, *extra])
        separate: dict[int, dict[int, GroundSet]] = {}  # by id of the similarity
        for similarity, inputs in needs.separate:
            if inputs:
                separate.setdefault(id(similarity), {}).update(self._number(inputs))
        copies: dict[int, Any] = {}
        self.model = model.with_inputs(lambda source: Slot(source, self.slot(source)), copies)
        self.sources: list[Sources] = [ground, *separate.values()]  # of each side
        self._similarities = [copies[key] for key in separate]

    def context(self, scratch: Scratch, seed: int) -> Context:
        ground, *others = (
            Side(next(iter(sources.values())).n_items, PartStore.of(scratch, sources))
            for sources in self.sources
        )
        pairs = list(zip(self._similarities, others, strict=True))
        return Context(model=self.model, seed=seed, ground=ground, others=pairs)

    def stage(self, runner: Runner, scratch: Scratch) -> None:
        """Put the sources where the workers can read them."""
        self.sources = [
            {slot: source.staged(runner, scratch) for slot, source in sources.items()}
            for sources in self.sources
        ]

    def _number(self, inputs: Sequence[GroundSet]) -> dict[int, GroundSet]:
        return {self._slots.setdefault(id(s), len(self._slots)): s for s in distinct(inputs)}

    def slot(self, source: GroundSet | None) -> int:
        return self._slots.get(id(source), -1)


def slot_of(source: GroundSet) -> int:
    assert isinstance(source, Slot)
    return source.slot


class LazyRows(Mapping[int, Rows]):
    """Rows that are read only if the model asks for them."""

    def __init__(self, read: Callable[[], Part]) -> None:
        self._read = read

    @cached_property
    def _rows(self) -> dict[int, Rows]:
        return self._read().rows

    def __getitem__(self, slot: int) -> Rows:
        return self._rows[slot]

    def __iter__(self) -> Iterator[int]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __bool__(self) -> bool:
        return True


class Samples:
    """Each side's sample as represented items, read once per task."""

    def __init__(self, context: Context, size: int, whole_up_to: int = 0) -> None:
        self.context, self._size, self._whole_up_to = context, size, whole_up_to
        self._scopes: dict[int, Scope] = {}

    def read(self, side: Side) -> Part:
        size = side.n_items if side.n_items <= self._whole_up_to else self._size
        return read_sample(side.store, side.sample_of(size), size, self.context.seed)

    def of(self, similarity: Similarity) -> Scope:
        side = self.context.side(similarity)
        if side is None:
            return Scope()
        if isinstance(similarity, Table):  # a sample would miss most of a sparse kernel
            return Scope(None, LazyRows(lambda: side.store.read(side.sample).sorted()))
        if id(side) not in self._scopes:
            part = self.read(side)
            weights = np.full(len(part.items), side.n_items / len(part.items), np.float32)
            self._scopes[id(side)] = Scope(part.items, part.rows, weights)
        return self._scopes[id(side)]


class TaskScope(Scope):
    """Candidates on a worker. Samples stand for the represented items, unless it is given better.

    `nearby` maps a similarity to the represented items near these candidates, or to None for the
    candidates themselves, and `links` a coverage to its link; both by id. `held` are the positions
    of candidates that are always chosen.
    """

    def __init__(
        self,
        samples: Samples,
        items: np.ndarray,
        rows: Mapping[int, Rows],
        *,
        closed: bool = False,
        nearby: Mapping[int, Scope | None] | None = None,
        links: Mapping[int, Link] | None = None,
        held: np.ndarray | None = None,
    ) -> None:
        super().__init__(items, rows, closed=closed)
        self._samples, self._nearby, self._links = samples, nearby or {}, links or {}
        self._held = np.empty(0, np.int64) if held is None else held

    def represented(self, similarity: Similarity, nearby: bool = False) -> Scope:
        if self.closed and not similarity.separate:
            return self
        if nearby and id(similarity) in self._nearby:
            return self._nearby[id(similarity)] or self
        return self._samples.of(similarity)

    def mean_row(self, similarity: Similarity) -> np.ndarray | None:
        side = self._samples.context.side(similarity)
        # The survey's mean is rounded, so a job that claims to be exact adds up the rows itself.
        if self.closed and (not similarity.separate or side is None or side.sample_rate >= 1):
            return None
        return next((mean for of, mean in self._samples.context.means if of is similarity), None)

    def link(self, coverage: Coverage) -> Link:
        if id(coverage) in self._links or self.closed:
            return self._links.get(id(coverage)) or super().link(coverage)
        similarity = coverage.similarity
        if not isinstance(similarity, Vectors):
            return super().link(coverage)._replace(rough=True)
        items, held, own = self.represented(similarity, nearby=True), self._held, self.indices(0)
        if id(similarity) in self._nearby:  # a cluster, which only nominates
            link = Link(similarity.rough_kernel(self, items), coverage.terms(items))
        elif not len(held):
            link = super().link(coverage)
        else:  # one row stands for all that is held
            places = np.zeros(len(own), np.int64)
            shown = np.append(held[0], np.delete(np.arange(len(own)), held))
            places[shown], own = np.arange(len(shown)), own[shown]
            kernel = similarity.kernel(self.subset(shown), items)
            link = Link(kernel, coverage.terms(items), places=places)
        assert isinstance(link.kernel, np.ndarray)
        if not similarity.separate and items.weights is not None and (items.weights > 1).any():
            # A sampled candidate would count its own perfect cover many times over.
            both = np.intersect1d(own, items.indices(0), assume_unique=True, return_indices=True)
            link.kernel[both[1], both[2]] = 0
        if len(held):
            link.kernel[0] = self._held_cover(similarity, items)
        return link._replace(rough=True)

    def _held_cover(self, similarity: Vectors, items: Scope) -> np.ndarray:
        def build() -> np.ndarray:
            held = self.subset(self._held)
            return np.concatenate(similarity.map_kernel(held, items, lambda k, _: k.max(axis=0)))

        key = ("held cover", id(similarity), self.indices(0)[self._held].tobytes())
        return items.cached(key, build)

"""The candidates of a job, and where in scratch their rows are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dsubmod.shuffle.items import batches, members_by_label
from dsubmod.shuffle.parts import Extent, Group, Part, PartStore
from dsubmod.stores import Rows

_PER_ITEM = ("items", "scores", "homes", "groups")  # a pool's arrays


class Nominees(NamedTuple):
    extent: Extent
    group: int  # the ground group that they come from, or -1
    items: np.ndarray
    scores: np.ndarray  # gain per cost within their cluster


class Batch(NamedTuple):
    """Ascending items, and extents that hold their rows among others."""

    items: np.ndarray
    extents: Group

    def read(self, store: PartStore) -> Part:
        return store.pick(self.extents, self.items)

    def rows_in(self, store: PartStore, slot: int) -> tuple[np.ndarray, Rows]:
        return self.items, self.read(store.only(slot)).rows[slot]


@dataclass(frozen=True)
class Pool:
    """The arrays run over the ascending items; `homes` are positions in `extents`."""

    extents: list[Extent]
    items: np.ndarray
    scores: np.ndarray
    homes: np.ndarray
    groups: np.ndarray
    to_beat: Nominees | None = (
        None  # a whole selection from one cluster, kept if the merge is worse
    )

    @classmethod
    def of(cls, lists: Sequence[Nominees]) -> Pool:
        """Of an item that is listed twice, the first entry counts."""
        counts = [len(nominees.items) for nominees in lists]
        items, first = np.unique(np.concatenate([n.items for n in lists]), return_index=True)
        homes = np.repeat(np.arange(len(lists), dtype=np.int32), counts)[first]
        scores = np.concatenate([nominees.scores for nominees in lists])[first]
        groups = np.array([nominees.group for nominees in lists], np.int32)[homes]
        extents = [nominees.extent for nominees in lists]
        return cls(extents=extents, items=items, scores=scores, homes=homes, groups=groups)

    def extended(self, lists: Sequence[Nominees]) -> Pool:
        """With further nominees. An item that it has already stays as it is."""
        more = Pool.of(lists) if lists else self
        more = replace(more, homes=more.homes + len(self.extents))
        first = np.unique(np.append(self.items, more.items), return_index=True)[1]
        arrays = {of: np.append(getattr(self, of), getattr(more, of))[first] for of in _PER_ITEM}
        return Pool(extents=self.extents + more.extents, to_beat=None, **arrays)

    def only(self, items: np.ndarray) -> Pool:
        """A copy with just some ascending items."""
        return replace(self, **{of: getattr(self, of)[self.places(items)] for of in _PER_ITEM})

    def places(self, items: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.items, items)

    def batch(self, items: np.ndarray) -> Batch:
        homes = np.flatnonzero(np.bincount(self.homes[self.places(items)]))
        return Batch(items, tuple(self.extents[home] for home in homes))

    def best(self, count: int, eligible: np.ndarray) -> np.ndarray:
        """The `count` highest-scoring of the items that `eligible` marks, ascending."""
        places = np.flatnonzero(eligible)
        if count < len(places):
            scores = self.scores[places]
            last = np.partition(scores, -count)[-count] if count else np.inf
            chosen = scores > last
            chosen[np.flatnonzero(scores == last)[: count - chosen.sum()]] = True
            places = places[chosen]
        return self.items[places]

    def by_neighbourhood(self, items: np.ndarray, size: int) -> list[np.ndarray]:
        """Positions in `items`, as ascending runs: whole groups, joined up to `size` items.

        Two runs that shared a group would overlap in space, and a search must then visit both.
        """
        homeless, *groups = members_by_label(self.groups[self.places(items)] + 1, 1)
        parts = [*np.array_split(homeless, len(homeless) // size + 1), *groups]
        parts = [part for part in parts if len(part)] or [homeless]
        runs = batches(list(map(len, parts)), size)
        return [np.sort(np.concatenate(parts[run.start : run.stop])) for run in runs]

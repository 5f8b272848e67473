"""Fixed-width neighbour lists: the last touches that every builder gives them, and their way
through scratch from the groups that found them to the rows of the kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dsubmod.kernels.metric import Metric, squared_norms
from dsubmod.runtime import Scratch
from dsubmod.shuffle.items import contains
from dsubmod.shuffle.parts import Extent
from dsubmod.stores import Rows


class Lists(NamedTuple):
    neighbors: np.ndarray  # int32, -1 where a row is short
    similarities: np.ndarray


def finish_lists(
    metric: Metric,
    items: np.ndarray,
    rows: Rows,
    neighbors: np.ndarray,
    similarities: np.ndarray,
    rows_of: Callable[[np.ndarray], Rows] | None = None,
) -> Lists:
    """List each item itself, redo the similarities of sparse near copies, and sort by neighbour.

    `rows` are the prepared rows of the ascending `items`; `rows_of` gives those of any item.
    """
    own = include_self(items, neighbors, similarities)
    if metric.sparse and metric.name != "dot":
        _redo_near_copies(metric, items, rows, Lists(neighbors, similarities), own, rows_of)
    similarities[own] = metric.with_itself(rows)
    return by_neighbor(neighbors, similarities)


def _redo_near_copies(
    metric: Metric,
    items: np.ndarray,
    rows: Rows,
    lists: Lists,
    own: tuple[np.ndarray, np.ndarray],
    rows_of: Callable[[np.ndarray], Rows] | None,
) -> None:
    """By direct differences, which a search does not use on sparse rows."""
    neighbors, similarities = lists
    limits = metric.finish(1e-6 * squared_norms(rows))[:, None] if metric.euclidean else 0.99995
    redo = (similarities >= limits) & (neighbors >= 0)
    redo[own] = False
    queries, places = np.nonzero(redo)
    for start in range(0, len(queries), 16384):
        at = queries[start : start + 16384], places[start : start + 16384]
        if rows_of is None:
            known = contains(items, neighbors[at])
            at = at[0][known], at[1][known]
        others = rows_of(neighbors[at]) if rows_of else rows[np.searchsorted(items, neighbors[at])]
        similarities[at] = metric.between(rows[at[0]], others)


def include_self(
    items: np.ndarray, neighbors: np.ndarray, similarities: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Put each item in its own list, if need be in the weakest place, and return where."""
    queries = np.arange(len(items))
    places = (neighbors == items.astype(np.int32)[:, None]).argmax(axis=1)
    absent = np.flatnonzero(neighbors[queries, places] != items)
    ranked = np.where(neighbors[absent] < 0, -np.inf, similarities[absent])
    places[absent] = ranked.shape[1] - 1 - ranked[:, ::-1].argmin(axis=1)
    neighbors[absent, places[absent]] = items[absent]
    return queries, places


def by_neighbor(neighbors: np.ndarray, similarities: np.ndarray) -> Lists:
    # One sort of packed pairs is several times faster than argsort and two gathers.
    packed = neighbors.astype(np.int64) << 32 | similarities.view(np.uint32)
    packed.sort(axis=1)
    return Lists((packed >> 32).astype(np.int32), packed.astype(np.uint32).view(np.float32))


def list_bytes(k: int) -> int:
    """The scratch that `store_lists` takes for an item."""
    return 8 + 8 * k


def store_lists(
    scratch: Scratch, name: str, items: np.ndarray, lists: Lists, borders: np.ndarray
) -> np.ndarray:
    """Write the lists of ascending items; return where each block of the kernel starts in them."""
    scratch.write(name, {"items": items, **lists._asdict()})
    return np.searchsorted(items, borders)


class StoredLists(NamedTuple):
    """What `store_lists` wrote. An item that is listed twice gets the best of both lists."""

    extents: list[tuple[str, list[int]]]  # a name, and where each block of the kernel starts in it

    def block(self, number: int) -> list[Extent]:
        extents = (Extent(name, *starts[number : number + 2]) for name, starts in self.extents)
        return [extent for extent in extents if extent.stop > extent.start]

    def of_items(self, scratch: Scratch, items: np.ndarray) -> Lists:
        """The lists of a few ascending items."""
        extents = [
            Extent(name, row, row + 1)
            for name, _ in self.extents
            for row in np.flatnonzero(
                contains(items, scratch.read(name, {"items": None})["items"])
            ).tolist()
        ]
        return gather_lists(scratch, extents, items)


def gather_lists(scratch: Scratch, extents: Sequence[Extent], items: np.ndarray) -> Lists:
    """The lists of the ascending `items`, which are all that the extents hold."""
    fields = ("items", *Lists._fields)
    parts = [scratch.read(name, dict.fromkeys(fields, (a, b))) for name, a, b in extents]
    n, consecutive = len(items), items[-1] - items[0] + 1 == len(items)
    k = parts[0]["neighbors"].shape[1]
    width = k * (sum(len(part["items"]) for part in parts) // n)
    shape = (n, width // k, k)
    neighbors, similarities = np.empty(shape, np.int32), np.empty(shape, np.float32)
    seen = np.zeros(n, np.int64)
    for part in parts:
        rows = part["items"] - items[0] if consecutive else np.searchsorted(items, part["items"])
        neighbors[rows, seen[rows]] = part["neighbors"]
        similarities[rows, seen[rows]] = part["similarities"]
        seen[rows] += 1
    lists = Lists(neighbors.reshape(-1, width), similarities.reshape(-1, width))
    return lists if width == k else _best_of(items, by_neighbor(*lists), k)


def _best_of(items: np.ndarray, lists: Lists, k: int) -> Lists:
    neighbors, similarities = lists
    neighbors[:, 1:][neighbors[:, 1:] == neighbors[:, :-1]] = -1
    ranked = np.where(neighbors < 0, np.inf, -similarities)
    ranked[neighbors == items[:, None]] = -np.inf
    best = np.argsort(ranked, axis=1, kind="stable")[:, :k]
    return by_neighbor(*(np.take_along_axis(array, best, 1) for array in lists))

"""Fixed-width neighbour lists: the last touches that every builder gives them, and their way
through scratch from the groups that found them to the rows of the kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dsubmod.kernels.metric import Metric
from dsubmod.kernels.partition import contains
from dsubmod.kernels.search import near_copies
from dsubmod.runtime import Scratch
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
    """List each item itself, redo the similarities of near copies, and sort by neighbour.

    `rows` are the prepared rows of the ascending `items`; `rows_of` gives those of any item.
    """
    own = include_self(items, neighbors, similarities)
    redo = near_copies(metric, rows, similarities) & (neighbors >= 0)
    redo[own] = False
    queries, places = np.nonzero(redo)
    for start in range(0, len(queries), 16384):
        at = queries[start : start + 16384], places[start : start + 16384]
        if rows_of is None:
            known = contains(items, neighbors[at])
            at = at[0][known], at[1][known]
        others = rows_of(neighbors[at]) if rows_of else rows[np.searchsorted(items, neighbors[at])]
        similarities[at] = metric.between(rows[at[0]], others)
    similarities[own] = metric.with_itself(rows)
    return by_neighbor(neighbors, similarities)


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


def store_lists(
    scratch: Scratch, name: str, items: np.ndarray, lists: Lists, borders: np.ndarray
) -> np.ndarray:
    """Write the lists of ascending items; return where each block of the kernel starts in them."""
    scratch.write(name, {"items": items, **lists._asdict()})
    return np.searchsorted(items, borders)


def gather_lists(
    scratch: Scratch, pieces: Sequence[tuple[str, int, int]], start: int, stop: int
) -> Lists:
    """Rows `start` to `stop` of the kernel. An item listed twice gets the best of both lists."""
    fields = ("items", *Lists._fields)
    parts = [scratch.read(name, dict.fromkeys(fields, (a, b))) for name, a, b in pieces if b > a]
    k = parts[0]["neighbors"].shape[1]
    width = k * (sum(len(part["items"]) for part in parts) // (stop - start))
    shape = (stop - start, width // k, k)
    neighbors, similarities = np.empty(shape, np.int32), np.empty(shape, np.float32)
    seen = np.zeros(stop - start, np.int64)
    for part in parts:
        rows = part["items"] - start
        neighbors[rows, seen[rows]] = part["neighbors"]
        similarities[rows, seen[rows]] = part["similarities"]
        seen[rows] += 1
    lists = Lists(neighbors.reshape(-1, width), similarities.reshape(-1, width))
    return lists if width == k else _best_of(np.arange(start, stop), by_neighbor(*lists), k)


def _best_of(items: np.ndarray, lists: Lists, k: int) -> Lists:
    neighbors, similarities = lists
    neighbors[:, 1:][neighbors[:, 1:] == neighbors[:, :-1]] = -1
    ranked = np.where(neighbors < 0, np.inf, -similarities)
    ranked[neighbors == items[:, None]] = -np.inf
    best = np.argsort(ranked, axis=1, kind="stable")[:, :k]
    return by_neighbor(*(np.take_along_axis(array, best, 1) for array in lists))

"""Measures a kNN kernel's recall on a few items, sharing no arithmetic with the search."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from dsubmod.kernels.lists import StoredLists
from dsubmod.runtime import Arrays, Runner, heartbeat
from dsubmod.shuffle.items import contains
from dsubmod.shuffle.parts import Group, Part, PartStore, group_size
from dsubmod.shuffle.survey import read_sample
from dsubmod.stores import Rows

# A float64 table of left rows by right rows, as given; the lower, the nearer.
Distances = Callable[[Rows, Rows], np.ndarray]

PROBES = 128  # leave a standard error below 0.01
_MOST_FULLY_PROBED = 300_000  # items; with more, all probes would take a tenth of an easy search
_BLOCK_ROWS = 2048  # keep the table in the cache
_TIE = 1e-4  # distances this close, as a share, are more than float32 can tell apart


def true_distances(metric: str, left: Rows, right: Rows) -> np.ndarray:
    """Squared distances (for cosine, between the unit rows), or minus the dot products."""
    left, right = left.astype(np.float64), right.astype(np.float64)
    table = left @ right.T
    dense = isinstance(table, np.ndarray)
    table = table if dense else table.toarray()
    if metric == "dot":
        return np.negative(table, out=table)
    own, other = _squared_lengths(left), _squared_lengths(right)
    scales = np.ones(len(own)), np.ones(len(other))
    if metric == "cosine":
        scales = 1 / np.sqrt(own.clip(1e-300)), 1 / np.sqrt(other.clip(1e-300))
        table *= scales[0][:, None]
        own, other = np.ones(len(own)), np.ones(len(other))
    table *= -2 * scales[1]
    table += own[:, None]
    table += other
    cancelled = table < 1e-9 * own[:, None]  # even in float64
    for row in np.flatnonzero(cancelled.any(axis=1)):
        close = np.flatnonzero(cancelled[row])
        repeated = left[np.full(len(close), row)] * scales[0][row]
        table[row, close] = _squared_lengths(right[close] * scales[1][close, None] - repeated)
    # Unit rows in float32 cannot show a smaller angle.
    return np.maximum(table, 1e-12, out=table) if metric == "cosine" else table


def _squared_lengths(rows: Rows) -> np.ndarray:
    return np.vecdot(rows, rows) if isinstance(rows, np.ndarray) else rows.power(2).sum(axis=1)


def compare(distances: Distances, probes: Rows, neighbors: np.ndarray, part: Part) -> Arrays:
    """The probes' distances to their "nearest" in the part, and to its items that were "listed"."""
    k = neighbors.shape[1]
    nearest, listed = np.full(neighbors.shape, np.inf), np.full(neighbors.shape, np.inf)
    for start in range(0, len(part.items), _BLOCK_ROWS):
        heartbeat()
        block = part.at(slice(start, start + _BLOCK_ROWS))
        table = distances(probes, block.rows[0])
        nearer = np.flatnonzero(table.min(axis=1) < nearest.max(axis=1))
        both = np.hstack([nearest[nearer], table[nearer]])
        nearest[nearer] = np.partition(both, k - 1, axis=1)[:, :k]
        order = np.argsort(block.items)
        rows, places = np.nonzero(contains(block.items[order], neighbors))
        columns = order[np.searchsorted(block.items[order], neighbors[rows, places])]
        listed[rows, places] = table[rows, columns]
    return {"nearest": nearest, "listed": listed}


def share_found(items: np.ndarray, neighbors: np.ndarray, parts: Sequence[Arrays]) -> float:
    """From each part's `compare`. A neighbour that ties with the true last one counts."""
    k = neighbors.shape[1]
    last = np.sort(np.hstack([part["nearest"] for part in parts]), axis=1)[:, k - 1 : k]
    listed = np.min([part["listed"] for part in parts], axis=0)
    found = listed <= last + _TIE * np.abs(last) + 1e-30
    return float((found | (neighbors == items[:, None])).mean())


def measure_in_parts(
    runner: Runner,
    store: PartStore,
    sample: Group,
    groups: Sequence[Group],
    lists: StoredLists,
    distances: Distances,
    seed: int,
) -> float:
    """`groups` hold every item once, and `sample` the probes."""
    count = PROBES if sum(map(group_size, groups)) <= _MOST_FULLY_PROBED else PROBES // 2
    (probes,) = runner.map("recall", _listed, [(store, sample, count, lists, seed)], name="probes")
    tasks = [(store, sample, seed, probes["neighbors"], group, distances) for group in groups]
    parts = runner.map("recall", _compare_group, tasks, name="recall")
    return share_found(probes["items"], probes["neighbors"], parts)


def _listed(store: PartStore, sample: Group, count: int, lists: StoredLists, seed: int) -> Arrays:
    items = read_sample(store, sample, count, seed).items
    return {"items": items, "neighbors": lists.of_items(store.scratch, items).neighbors}


def _compare_group(
    store: PartStore,
    sample: Group,
    seed: int,
    neighbors: np.ndarray,
    group: Group,
    distances: Distances,
) -> Arrays:
    probes = read_sample(store, sample, len(neighbors), seed).rows[0]
    return compare(distances, probes, neighbors, store.read(group))

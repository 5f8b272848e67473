"""What exact searches for a sample of the nodes say about all of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dsubmod.curate.nodes import Mover
from dsubmod.curate.pairs import LIST_LENGTH, Nodes, exhaustive_tasks, find_matches

_KEPT_SAMPLE, _DROPPED_SAMPLE = 1024, 256


def count_left(
    mover: Mover, kept: Nodes, columns: Nodes, thresholds: Sequence[float], seed: int
) -> np.ndarray:
    """For each threshold, about how many of the kept nodes would still go for one of `columns`."""
    sample = _draw(kept, _KEPT_SAMPLE, seed)
    rows, _, cosines = _matches(mover, "kept", sample, columns, min(thresholds))
    counts = []
    for threshold in thresholds:
        degrees = np.bincount(rows[cosines >= np.float64(threshold)])
        # Among one set a pair shows at both ends: of d + 1 that are alike, d would go.
        counts.append((degrees / (degrees + 1) if kept is columns else degrees > 0).sum())
    return np.array(counts) * len(kept.numbers) / max(len(sample.numbers), 1)


def count_closer(
    mover: Mover, dropped: Nodes, columns: Nodes, thresholds: Sequence[float], seed: int
) -> np.ndarray:
    """For each threshold, about how many of the dropped nodes reach it with an earlier column."""
    sample = _draw(dropped, _DROPPED_SAMPLE, seed)
    rows, nodes, cosines = _matches(mover, "dropped", sample, columns, min(thresholds))
    earlier = nodes < sample.numbers[rows]
    counts = [len(np.unique(rows[earlier & (cosines >= np.float64(t))])) for t in thresholds]
    return np.array(counts) * len(dropped.numbers) / max(len(sample.numbers), 1)


def _draw(nodes: Nodes, size: int, seed: int) -> Nodes:
    size = min(size, len(nodes.numbers))
    drawn = np.random.default_rng(seed).choice(nodes.numbers, size, replace=False)
    return Nodes(nodes.side, np.sort(drawn))


def _matches(
    mover: Mover, name: str, sample: Nodes, columns: Nodes, threshold: float
) -> list[np.ndarray]:
    """Of each match: the query's position in the sample, the node that it found, and the cosine."""
    tasks = exhaustive_tasks(mover, name, sample, columns)
    calls = [(mover.store, task, threshold, LIST_LENGTH) for task in tasks]
    found = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, np.float32))]
    for queries, matches in mover.runner.map("measure", find_matches, calls):
        listed = matches.nodes >= 0
        rows = np.searchsorted(sample.numbers, queries)[np.nonzero(listed)[0]]
        found.append((rows, matches.nodes[listed], matches.cosines[listed]))
    return list(map(np.concatenate, zip(*found, strict=True)))

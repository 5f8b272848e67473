"""Arithmetic on item numbers: random draws, membership, and splitting into runs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

SAMPLE_STREAM, ROUTE_STREAM, MEASURE_STREAM = range(3)  # independent uses of one seed
_MOST_TABLED = 1 << 24  # the span of items for a table of them, which takes a byte each


def uniform(items: np.ndarray, seed: int, stream: int = 0) -> np.ndarray:
    """A number in [0, 1) that depends on the item alone, so not on how the items are chunked."""
    key = np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)[0]
    state = items.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + key
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    return (state >> np.uint64(11)).view(np.int64) * 2.0**-53


def contains(sorted_items: np.ndarray, items: np.ndarray) -> np.ndarray:
    if not len(sorted_items):
        return np.zeros(len(items), bool)
    if sorted_items[-1] - sorted_items[0] < min(256 * len(items), _MOST_TABLED):  # beats searches
        return np.isin(items, sorted_items, kind="table")
    return sorted_items.take(np.searchsorted(sorted_items, items), mode="clip") == items


def members_by_label(labels: np.ndarray, n_labels: int = 0) -> list[np.ndarray]:
    """For each label from 0 up, the ascending positions that have it."""
    counts = np.bincount(labels, minlength=n_labels)
    keys = labels.astype(np.uint16) if len(counts) <= 1 << 16 else labels  # sorts by radix
    return np.split(np.argsort(keys, kind="stable"), np.cumsum(counts)[:-1])


def labels_by_member(clusters: list[np.ndarray]) -> np.ndarray:
    """The inverse of `members_by_label`."""
    sizes = list(map(len, clusters))
    labels = np.empty(sum(sizes), np.int32)
    labels[np.concatenate(clusters)] = np.repeat(np.arange(len(clusters)), sizes)
    return labels


def batches(sizes: Sequence[float], limit: float) -> list[range]:
    """Runs of consecutive positions whose sizes add up to at most `limit`, or else single ones."""
    runs, start, total = [], 0, 0.0
    for position, size in enumerate(sizes):
        if total + size > limit and position > start:
            runs.append(range(start, position))
            start, total = position, 0
        total += size
    return [*runs, range(start, len(sizes))] if len(sizes) else []

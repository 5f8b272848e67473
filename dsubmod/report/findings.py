"""What a report measures. Only samples of the rows are held, however large the data."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from dsubmod.kernels.metric import Metric, squared_norms
from dsubmod.kernels.search import Index
from dsubmod.stores import GroundSet, Rows
from dsubmod.stores.ground import as_text

N_LABELS_SHOWN = 15
_MOST_LABELS = 100_000  # told apart; a column of ids would have one for each item
_LABEL_BLOCK = 1 << 16
_SAMPLE_SIZES = (1_000, 20_000)
# A few seconds of matrix products; between the sizes above, the sample is as large as this allows.
_SEARCH_PRODUCTS = 1e11
# The picks must not be judged on the very sample that the same seed gave the selection.
_STREAM = 0x5A3


class NearestPicks(NamedTuple):
    """For each sampled item, how far away its nearest member of a subset is."""

    items: np.ndarray
    nearest: np.ndarray
    distances: np.ndarray
    random_distances: np.ndarray

    def worst(self, count: int) -> np.ndarray:
        """Return the positions of the farthest items, the farthest first."""
        return np.lexsort((self.items, -self.distances))[:count]


class LabelShares(NamedTuple):
    """The commonest labels and how many items and picks have each; a last entry sums the rest."""

    names: list[str]
    n_items: np.ndarray
    n_picks: np.ndarray
    n_labels: int
    n_labels_picked: int
    has_more: bool  # labels than `n_labels`, which were too many to tell apart


def count_labels(labels: Any, picks: np.ndarray, seed: int) -> LabelShares:
    """Count the labels block by block. `labels` need only have a length and take rows."""
    n_items, picked = len(labels), _tally(labels[picks])
    counts, has_more = dict.fromkeys(picked, 0), False
    if n_items > _MOST_LABELS:  # Common labels get a place, however late they first occur.
        counts |= dict.fromkeys(_tally(labels[sample_items(n_items, _SAMPLE_SIZES[0], seed)]), 0)
    for start in range(0, n_items, _LABEL_BLOCK):
        block = labels[np.arange(start, min(start + _LABEL_BLOCK, n_items))]
        for name, count in _tally(block).items():
            if name in counts or len(counts) < _MOST_LABELS:
                counts[name] = counts.get(name, 0) + count
            else:
                has_more = True
    distinct = list(counts)
    before, after = np.array(list(counts.values())), np.array([picked[name] for name in distinct])
    # A label that is rare in the data but common among the picks is worth showing too.
    prominence = np.maximum(before / n_items, after / max(len(picks), 1))
    shown = np.argsort(-prominence, kind="stable")[:N_LABELS_SHOWN]
    shown = shown[np.argsort(-before[shown], kind="stable")]
    names, before, after = [distinct[place] for place in shown], before[shown], after[shown]
    if n_others := len(distinct) - len(shown):
        names.append(f"({'over ' * has_more}{n_others:,} more)")
        before = np.append(before, n_items - before.sum())
        after = np.append(after, len(picks) - after.sum())
    return LabelShares(names, before, after, len(distinct), len(picked), has_more)


def _tally(labels: np.ndarray) -> Counter[str]:
    if labels.dtype.kind == "O":  # Sorting Python strings takes long; hashing them does not.
        return Counter(label or "(empty)" for label in labels.tolist())
    distinct, counts = np.unique(labels, return_counts=True)
    return Counter(dict(zip(label_names(distinct), counts.tolist(), strict=True)))


def label_names(labels: np.ndarray) -> list[str]:
    return [name or "(empty)" for name in as_text(labels)]


def measure_coverage(
    ground: GroundSet, metric: Metric, picks: np.ndarray, random: np.ndarray, seed: int
) -> NearestPicks:
    width = 1 if ground.sparse else ground.n_features
    size = np.clip(_SEARCH_PRODUCTS / (len(picks) * width), *_SAMPLE_SIZES)
    items = sample_items(ground.n_items, size, seed)
    rows = metric.prepare(ground.take(np.concatenate([items, picks, random])))
    sample, first_random = rows[: len(items)], len(items) + len(picks)
    nearest, distances = _nearest(metric, sample, rows[len(items) : first_random])
    to_random = _nearest(metric, sample, rows[first_random:])[1] if len(random) else np.empty(0)
    return NearestPicks(items, picks[nearest], distances, to_random)


def sample_items(n_items: int, size: float, seed: int) -> np.ndarray:
    """Return distinct items in random order."""
    rng = np.random.default_rng([seed, _STREAM])
    return rng.choice(n_items, min(int(size), n_items), replace=False)


def _nearest(metric: Metric, items: Rows, members: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return each item's nearest member, as a position, and its distance."""
    labels, similarities = Index.exhaustive(metric, members).search(items, 1).in_query_order()
    nearest = labels[:, 0]
    if metric.euclidean:
        return nearest, np.sqrt(squared_norms(items - members[nearest]), dtype=np.float64)
    return nearest, 2 - 2 * similarities[:, 0].astype(np.float64)

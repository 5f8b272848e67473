"""What a report measures. Only samples of the rows are held, however large the data."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dsubmod.by_name import read_values
from dsubmod.kernels.metric import Metric, squared_norms
from dsubmod.kernels.search import Index
from dsubmod.optimize.values import per_item
from dsubmod.stores import GroundSet, Rows
from dsubmod.stores.ground import as_column, as_text

N_MAPPED_ITEMS = 6_000
N_MAPPED_PICKS = 300
N_LABELS_SHOWN = 15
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


class Projection(NamedTuple):
    """Sampled items and the first picks, on the sample's first two principal components."""

    items: np.ndarray
    item_points: np.ndarray
    pick_points: np.ndarray
    explained: float


class LabelShares(NamedTuple):
    """The commonest labels and how many items and picks have each; a last entry sums the rest."""

    names: list[str]
    n_items: np.ndarray
    n_picks: np.ndarray
    n_labels: int
    n_labels_picked: int


def read_labels(spec: Any, ground: GroundSet | None, n_items: int) -> np.ndarray | None:
    if spec is None:
        return None
    return as_column(per_item("labels", read_values(spec, ground, "labels"), ground, n_items))


def count_labels(labels: np.ndarray, picks: np.ndarray) -> LabelShares:
    if labels.dtype.kind == "O":
        # Sorting a million Python strings takes seconds; hashing them does not.
        seen: dict[str, int] = {}
        codes = np.array([seen.setdefault(label, len(seen)) for label in labels])
        distinct = np.array(list(seen), object)
    else:
        distinct, codes = np.unique(labels, return_inverse=True)
    before, after = np.bincount(codes), np.bincount(codes[picks], minlength=len(distinct))
    # A label that is rare in the data but common among the picks is worth showing too.
    prominence = np.maximum(before / len(labels), after / max(len(picks), 1))
    shown = np.argsort(-prominence, kind="stable")[:N_LABELS_SHOWN]
    shown = shown[np.argsort(-before[shown], kind="stable")]
    names, n_items, n_picks = label_names(distinct[shown]), before[shown], after[shown]
    if n_others := len(distinct) - len(shown):
        names.append(f"({n_others:,} more)")
        n_items = np.append(n_items, len(labels) - n_items.sum())
        n_picks = np.append(n_picks, len(picks) - n_picks.sum())
    return LabelShares(names, n_items, n_picks, len(distinct), int(np.count_nonzero(after)))


def label_names(labels: np.ndarray) -> list[str]:
    return [name or "(empty)" for name in as_text(labels)]


def measure_coverage(
    ground: GroundSet, metric: Metric, picks: np.ndarray, random: np.ndarray, seed: int
) -> NearestPicks:
    width = 1 if ground.sparse else ground.n_features
    items = _sample(ground, np.clip(_SEARCH_PRODUCTS / (len(picks) * width), *_SAMPLE_SIZES), seed)
    rows = metric.prepare(ground.take(np.concatenate([items, picks, random])))
    sample, first_random = rows[: len(items)], len(items) + len(picks)
    nearest, distances = _nearest(metric, sample, rows[len(items) : first_random])
    to_random = _nearest(metric, sample, rows[first_random:])[1] if len(random) else np.empty(0)
    return NearestPicks(items, picks[nearest], distances, to_random)


def project(ground: GroundSet, metric: Metric, picks: np.ndarray, seed: int) -> Projection:
    """Find principal components by subspace iteration, which suits sparse and wide rows too."""
    items = _sample(ground, N_MAPPED_ITEMS, seed)
    rows = metric.prepare(ground.take(np.concatenate([items, picks[:N_MAPPED_PICKS]])))
    squares = squared_norms(rows[: len(items)]).sum(dtype=np.float64)
    rows = rows.astype(np.float64)
    sample = rows[: len(items)]
    mean = sample.mean(axis=0)
    axes = np.random.default_rng(seed).standard_normal((ground.n_features, 10))
    for _ in range(8):
        # Centred scores sum to zero, so the transposed product needs no centring of its own.
        axes = np.linalg.qr(sample.T @ (sample @ axes - mean @ axes))[0]
    scores = rows @ axes - mean @ axes
    _, spreads, rotation = np.linalg.svd(scores[: len(items)], full_matrices=False)
    points = np.zeros((len(scores), 2))
    points[:, : len(rotation)] = scores @ rotation[:2].T
    variance = squares - len(items) * mean @ mean
    explained = min(1.0, (spreads[:2] ** 2).sum() / variance) if variance > 0 else 1.0
    return Projection(items, points[: len(items)], points[len(items) :], explained)


def _sample(ground: GroundSet, size: float, seed: int) -> np.ndarray:
    size = min(int(size), ground.n_items)
    return np.random.default_rng([seed, _STREAM]).choice(ground.n_items, size, replace=False)


def _nearest(metric: Metric, items: Rows, members: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return each item's nearest member, as a position, and its distance."""
    labels, similarities = Index.exhaustive(metric, members).search(items, 1).in_query_order()
    nearest = labels[:, 0]
    if metric.euclidean:
        return nearest, np.sqrt(squared_norms(items - members[nearest]), dtype=np.float64)
    return nearest, 2 - 2 * similarities[:, 0].astype(np.float64)

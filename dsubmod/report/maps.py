"""Lay sampled items and the first picks out in a plane, in a way that says something if one can.

Two principal components hold half the variance of simple images, but a twentieth of that of
text, which they draw as one blob. Text has neighbourhoods all the same, and t-SNE shows those.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsubmod.kernels.metric import Metric, squared_norms
from dsubmod.report.findings import sample_items
from dsubmod.stores import GroundSet, Rows
from dsubmod.stores.ground import dense_block

_N_PICKS = 300
_N_PROJECTED, _N_EMBEDDED = 6_000, 1_500  # items; t-SNE takes seconds for so many
_GRID = (6, 9)  # cells across and down, in each of which one pick may show its item
_FEWEST_EMBEDDED = 100
_ENOUGH_VARIANCE = 0.25
_N_NEIGHBORS = 10
# How much more often than chance a neighbour's neighbour is a neighbour: 0.1 to 0.2 in text,
# and under 0.06 in Gaussian noise of 32 dimensions or more.
_ENOUGH_CLOSURE = 0.06


class Map(NamedTuple):
    items: np.ndarray
    item_points: np.ndarray
    pick_points: np.ndarray
    explained: float  # the share of the variance in two principal components
    is_linear: bool = True  # the points are those components

    @property
    def is_telling(self) -> bool:
        return not self.is_linear or self.explained >= _ENOUGH_VARIANCE

    def landmarks(self) -> np.ndarray:
        """Return the ranks, from 0, of the earliest pick in each part of the map."""
        offsets = self.pick_points - self.item_points.min(axis=0)
        cells = offsets * _GRID // np.maximum(np.ptp(self.item_points, axis=0), 1e-30)
        return np.sort(
            np.unique(cells.clip(0, np.subtract(_GRID, 1)), return_index=True, axis=0)[1]
        )


def lay_out(ground: GroundSet, metric: Metric, picks: np.ndarray, seed: int) -> Map:
    items, picks = sample_items(ground.n_items, _N_PROJECTED, seed), picks[:_N_PICKS]
    both = np.concatenate([items, picks])
    rows = metric.prepare(ground.take(both))
    points, explained = _project(rows, len(items), seed)
    linear = Map(items, points[: len(items)], points[len(items) :], explained)
    if linear.is_telling or len(items) < _FEWEST_EMBEDDED:
        return linear
    items = items[:_N_EMBEDDED]
    positions = np.r_[: len(items), len(both) - len(picks) : len(both)]
    # A pick that was also sampled is one point.
    _, firsts, places = np.unique(both[positions], return_index=True, return_inverse=True)
    distances = _distances(rows[positions[firsts]])
    sampled = places[: len(items)]
    if _closure(distances[np.ix_(sampled, sampled)]) < _ENOUGH_CLOSURE:
        return linear
    points = _embed(distances, points[positions[firsts]], seed)[places]
    return Map(items, points[: len(items)], points[len(items) :], explained, is_linear=False)


def _project(rows: Rows, n_sampled: int, seed: int) -> tuple[np.ndarray, float]:
    """Find principal components by subspace iteration, which suits sparse and wide rows too."""
    squares = squared_norms(rows[:n_sampled]).sum(dtype=np.float64)
    rows = rows.astype(np.float64)
    sample = rows[:n_sampled]
    mean = sample.mean(axis=0)
    axes = np.random.default_rng(seed).standard_normal((rows.shape[1], 10))
    for _ in range(8):
        # Centred scores sum to zero, so the transposed product needs no centring of its own.
        axes = np.linalg.qr(sample.T @ (sample @ axes - mean @ axes))[0]
    scores = rows @ axes - mean @ axes
    _, spreads, rotation = np.linalg.svd(scores[:n_sampled], full_matrices=False)
    points = np.zeros((len(scores), 2))
    points[:, : len(rotation)] = scores @ rotation[:2].T
    variance = squares - n_sampled * mean @ mean
    return points, min(1.0, (spreads[:2] ** 2).sum() / variance) if variance > 0 else 1.0


def _distances(rows: Rows) -> np.ndarray:
    """Between all pairs, with the largest as 1."""
    rows = rows.astype(np.float64)
    squares = dense_block(rows @ rows.T)
    norms = squares.diagonal().copy()
    squares *= -2
    squares += norms
    squares += norms[:, None]
    return np.sqrt((squares / (squares.max() or 1)).clip(0), dtype=np.float32)


def _closure(distances: np.ndarray) -> float:
    """Whether there are neighbourhoods to draw: t-SNE would find some in noise too."""
    np.fill_diagonal(distances, np.inf)
    near = np.argpartition(distances, _N_NEIGHBORS, axis=1)[:, :_N_NEIGHBORS]
    closed = (near[near][..., None] == near[:, None, None, :]).any(axis=3)
    return closed.mean() - _N_NEIGHBORS / len(near)


def _embed(distances: np.ndarray, start: np.ndarray, seed: int) -> np.ndarray:
    from sklearn.manifold import TSNE
    from threadpoolctl import threadpool_limits

    layout = TSNE(
        metric="precomputed",
        init=np.float32(1e-4 * start / start[:, 0].std()),
        perplexity=15,
        max_iter=400,
        angle=0.8,
        random_state=seed % 2**32,
    )
    # Its sums depend on the number of threads, and small differences grow into another map.
    with threadpool_limits(1, "openmp"):
        return layout.fit_transform(distances)

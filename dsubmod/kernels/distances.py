"""Recognising distances that were given in place of similarities, from a sample of them.

A zero diagonal or values above 1 prove nothing: graphs have the one and products the other. So each
test looks for structure that distances have and similarities lack.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dsubmod.runtime.errors import warn_user
from dsubmod.stores import GroundSet
from dsubmod.stores.ground import dense_block

_SAMPLED_ITEMS = 192
_SAMPLED_ROWS, _SAMPLED_EDGES = 512, 32  # of a graph, and of each of those rows
_MOST_ENTRIES = 1 << 22  # that a test may read
_MOST_FEATURES = 1024  # a fit to more would take seconds
_SIGNIFICANT = 4  # standard errors, which random weights all but never reach
_FEW_ITEMS = 32  # too few for any statistic to be significant
_ROUNDING = 1e-5  # of float32 values, and of a fit to them, as a share of their size


def warn_if_distances(name: str, kernel: Any, data: GroundSet | None = None) -> None:
    """`kernel` is an array, CSR matrix or ground set. `data` has a vector for each of its rows."""
    evidence = _evidence(kernel, data)
    if evidence is None:
        return
    conversion = "np.exp(-D / D.mean())"
    if not isinstance(kernel, np.ndarray | GroundSet):
        conversion = "D.data = np.exp(-D.data / D.data.mean()), then D.setdiag(1)"
    warn_user(
        f"{name} seems to hold distances ({evidence}), but is read as similarities, which are "
        f"high for items that are alike; convert distances D with {conversion}, or give the data"
    )


def _evidence(kernel: Any, data: GroundSet | None) -> str | None:
    stored = isinstance(kernel, GroundSet)
    n_rows, n_columns = (kernel.n_items, kernel.n_features) if stored else kernel.shape
    square = n_rows == n_columns
    if not stored and not isinstance(kernel, np.ndarray) and 2 * kernel.nnz <= n_rows * n_columns:
        if square and _low_edges_share_neighbours(kernel):
            return "items have the most neighbours in common where its values are lowest"
        return None

    columns = _some(n_columns, _SAMPLED_ITEMS)

    def read(rows: np.ndarray) -> np.ndarray:
        if isinstance(kernel, np.ndarray):
            return kernel[np.ix_(rows, columns)].astype(np.float64)
        block = kernel.take(rows, np.float64) if stored else kernel[rows]
        return dense_block(block[:, columns]).astype(np.float64)

    block = read(_some(n_rows, _SAMPLED_ITEMS))
    if not np.isfinite(block).all() or not block.max() > max(block.min(), 0):
        return None
    block /= (scale := block.max())
    if block.min() < -_ROUNDING or 2 * np.count_nonzero(block) < block.size:
        return None
    if square and block.diagonal().max() < 0.01 * block.mean():
        return "its diagonal is 0, and near items have low values" if _is_metric(block) else None
    if square and block.diagonal().mean() > block.mean():
        return None
    block *= scale
    if _has_rank_of_distances(block):
        return "it has the rank of a table of euclidean or cosine distances"
    if data is not None and data.n_features <= _MOST_FEATURES and n_rows >= data.n_features + 16:
        rows = _some(n_rows, data.n_features + 64)
        if _fits_as_distances(read(rows)[:, :8], dense_block(data.take(rows, np.float64))):
            return "its columns are the data's distances to some points"
    return None


def _some(n_items: int, count: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(n_items, min(count, n_items), replace=False))


def _is_metric(block: np.ndarray) -> bool:
    """For a zero diagonal. If a is near b and b near c, then a is near c; so over all triangles the
    product of the centred values is positive for similarities, and negative for distances.
    """
    n = len(block)
    apart = ~np.eye(n, dtype=bool)
    block = (block + block.T) / 2
    if n < 4 or np.ptp(block[apart]) < _ROUNDING:
        return False
    own = (block.sum(axis=1) - block.sum() / (2 * n - 2)) / (n - 2)  # each item's share of a pair
    centred = (block - own - own[:, None]) * apart
    triangles = np.sum(centred @ centred * centred)
    if n < _FEW_ITEMS:
        detours = (block[:, :, None] + block).min(axis=1)
        if triangles < 0 and (block <= detours + _ROUNDING).all():
            return True
    by_chance = np.sqrt(6 * n * (n - 1) * (n - 2)) * centred[apart].std() ** 3
    return bool(triangles < -_SIGNIFICANT * by_chance)


def _low_edges_share_neighbours(graph: Any) -> bool:
    """In a graph of near neighbours, the nearest are mutual, and share the most neighbours."""
    degrees = np.diff(graph.indptr)
    count = int(
        np.clip(_MOST_ENTRIES / (_SAMPLED_EDGES * degrees.max(initial=1)), 8, _SAMPLED_ROWS)
    )
    rows = _some(graph.shape[0], count)
    sample = graph[rows].tocoo()
    to_self = sample.col == rows[sample.row]
    if (
        to_self.all()
        or sample.data.min() < 0
        or sample.data[to_self].sum() > 0.01 * len(rows) * sample.data.mean()
    ):
        return False
    edges = np.flatnonzero(~to_self)
    edges = edges[_some(len(edges), count * _SAMPLED_EDGES)]
    starts, ends = sample.row[edges], sample.col[edges]
    mine, theirs = graph[rows[starts]], graph[ends]
    mine.data, theirs.data = np.ones(mine.nnz, bool), np.ones(theirs.nnz, bool)
    sizes = np.maximum(degrees[ends], 1)
    shared = mine.multiply(theirs).sum(axis=1) / sizes
    mutual = theirs[np.arange(len(edges)), rows[starts]]

    def within_rows(values: np.ndarray) -> np.ndarray:
        means = np.bincount(starts, values) / np.maximum(np.bincount(starts), 1)
        return values - means[starts]

    # Hubs have much in common with everyone, and normalised graphs give them low weights.
    hubs = within_rows(sizes**-0.5)

    def unexplained(values: np.ndarray) -> np.ndarray:
        rest = within_rows(values)
        rest -= hubs * (rest @ hubs) / max(hubs @ hubs, 1e-12)
        return rest * (np.abs(rest) > _ROUNDING * values.max())

    values = unexplained(sample.data[edges].astype(np.float64))
    products = [values * unexplained(closeness) for closeness in (shared, mutual)]
    return any(each.sum() < -_SIGNIFICANT * np.linalg.norm(each) for each in products)


def _has_rank_of_distances(block: np.ndarray) -> bool:
    """Squares of euclidean distances, and 1 - cosine distances, have a lower rank than they do."""
    # Any function of a flat table is all but linear, and one of few values may have any rank.
    if np.ptp(block) < 0.1 * block.max() or len(np.unique(block)) < max(block.shape):
        return False
    rank = _exact_rank(block)
    if rank is None:
        return _exact_rank(block**2) is not None
    return block.max() <= 2 + _ROUNDING and _exact_rank(1 - block) == rank - 1


def _exact_rank(block: np.ndarray) -> int | None:
    """Where the singular values drop at once to rounding error, if they do."""
    values = np.linalg.svd(block, compute_uv=False)
    rank = int(np.count_nonzero(values > 1e-7 * values[0]))
    return rank if 0 < rank < len(values) and values[rank - 1] > 1000 * values[rank] else None


def _fits_as_distances(columns: np.ndarray, rows: np.ndarray) -> bool:
    """|x - q|^2 - |x|^2 is affine in x, and 1 - cosine distance is linear in x / |x|."""

    def fit_only_as(forms: list[np.ndarray], basis: np.ndarray, offset: np.ndarray | float) -> bool:
        targets, gram = np.hstack([columns, *(form - offset for form in forms)]), basis.T @ basis
        gram += np.diag(1e-12 * gram.diagonal() + 1e-300)
        residuals = targets - basis @ np.linalg.solve(gram, basis.T @ targets)
        sizes = np.linalg.norm(np.hstack([columns, *forms]), axis=0).clip(1e-100)
        as_given, *others = np.split(np.linalg.norm(residuals, axis=0) / sizes, 1 + len(forms))
        if (as_given < 100 * _ROUNDING).any():  # similarities that are affine may fit in any form
            return False
        return any((misses < _ROUNDING).all() for misses in others)

    centred = rows - rows.mean(axis=0)
    affine = np.column_stack([centred, np.ones(len(rows))])
    squares = np.sum(centred**2, axis=1, keepdims=True)
    units = rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-100)
    return fit_only_as([columns**2, columns], affine, squares) or fit_only_as(
        [1 - columns], units, 0
    )

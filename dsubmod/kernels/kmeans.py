"""Quick k-means on the core's products, which gives the same clusters on every node."""

from __future__ import annotations

import math

import numpy as np

from dsubmod.core import products
from dsubmod.kernels.dense import dense_kernel
from dsubmod.kernels.metric import Metric, unit_rows
from dsubmod.kernels.search import nearest
from dsubmod.shuffle.items import members_by_label, uniform
from dsubmod.stores import Rows

SAMPLE_PER_CENTRE = 64
_SKETCH_WIDTH = 256
_MOST_SEEDED = 400
_MOST_CENTRES = 64  # in one step of `split`: two levels of 20 cost a tenth of one of 400


def geometry(metric: Metric) -> Metric:
    """The metric that clusters are formed under."""
    return Metric("cosine" if metric.name == "cosine" else "euclidean")


def points(metric: Metric, rows: Rows) -> np.ndarray:
    """Prepared rows as dense points to cluster. Sparse rows are hashed to a few dimensions."""
    if not metric.sparse:
        return rows
    draw = (uniform(rows.indices, 0) * 2 * _SKETCH_WIDTH).astype(np.int32)
    arrays = (np.where(draw % 2, rows.data, -rows.data), draw // 2, rows.indptr)
    sketch = type(rows)(arrays, shape=(rows.shape[0], _SKETCH_WIDTH)).toarray()
    return unit_rows(sketch) if metric.name == "cosine" else sketch


def centres_of(metric: Metric, rows: np.ndarray, labels: np.ndarray, k: int) -> np.ndarray:
    """The centre of each label's rows; zero for a label without any."""
    totals = products.sum_by_label(rows, labels.astype(np.int32, copy=False), k)
    if metric.name == "cosine":
        return unit_rows(totals.astype(np.float32))
    return (totals / np.maximum(np.bincount(labels, minlength=k), 1)[:, None]).astype(np.float32)


def kmeans(
    metric: Metric, rows: np.ndarray, k: int, rng: np.random.Generator, n_iterations: int = 5
) -> np.ndarray:
    """At most k centres, fitted to a sample of the rows."""
    drawn = rng.choice(len(rows), min(len(rows), SAMPLE_PER_CENTRE * k), replace=False)
    rows = rows.take(drawn, axis=0)
    return refine(metric, rows, rows[:k], n_iterations)


def refine(metric: Metric, rows: np.ndarray, centres: np.ndarray, n_iterations: int) -> np.ndarray:
    """Lloyd's iterations. A centre that loses all its rows is dropped."""
    for _ in range(n_iterations):
        labels = assign(metric, rows, centres)
        used = np.bincount(labels, minlength=len(centres)) > 0
        centres = centres_of(metric, rows, labels, len(centres))[used]
    return centres


def assign(metric: Metric, rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return nearest(metric, rows, centres)[:, 0]


def split(
    metric: Metric, rows: np.ndarray, size: int, rng: np.random.Generator, n_iterations: int = 5
) -> list[np.ndarray]:
    """Clusters of about `size` rows and at most twice that, as ascending positions."""
    done, pending = [], [np.arange(len(rows))]
    while pending:
        members = pending.pop()
        if len(members) <= 2 * size:
            done.append(members)
            continue
        own = rows if len(members) == len(rows) else rows.take(members, axis=0)
        k = round(len(members) / size)
        k = k if k <= _MOST_CENTRES else min(_MOST_CENTRES, math.isqrt(k) + 1)
        labels = assign(metric, own, kmeans(metric, own, k, rng, n_iterations))
        parts = [members[part] for part in members_by_label(labels) if len(part)]
        if max(map(len, parts)) > 0.98 * len(members):  # copies of one row: no centre parts them
            parts = np.array_split(members, k)
        pending.extend(reversed(parts))
    return done


def tour(centres: np.ndarray) -> np.ndarray:
    """An order of the centres in which any run of them lies close together."""
    if len(centres) <= 2:
        return np.arange(len(centres))
    centred = centres - centres.mean(axis=0, dtype=np.float64)
    along = centred[:, np.square(centred).sum(axis=0).argmax()]
    for _ in range(8):  # power iteration towards the principal axis
        axis = np.einsum("ij,i->j", centred, along)
        along = np.einsum("ij,j->i", centred, axis / max(np.abs(axis).max(), 1e-300))
    halves = np.array_split(np.argsort(along, kind="stable"), 2)
    return np.concatenate([half[tour(centres[half])] for half in halves])


def careful_centres(metric: Metric, sample: np.ndarray, k: int, seed: int) -> np.ndarray:
    """Up to k careful centres, for clusters that users see: k-means++ seeding, then Lloyd."""
    if k > _MOST_SEEDED:
        return _centres_by_part(metric, sample, k, seed)
    rng = np.random.default_rng(seed)
    chosen = [int(rng.integers(len(sample)))]

    def distances(rows: np.ndarray) -> np.ndarray:
        table = dense_kernel(Metric("euclidean"), sample, sample[rows], distance=True)
        return np.square(table.T, dtype=np.float64)

    closest = distances(np.array(chosen))[0]
    while len(chosen) < k and closest.sum() > 0:
        trials = rng.choice(len(sample), 2 + int(math.log(k)), p=closest / closest.sum())
        outcomes = np.minimum(closest, distances(trials))
        best = int(outcomes.sum(axis=1).argmin())
        chosen.append(int(trials[best]))
        closest = outcomes[best]
    return refine(metric, sample, sample[chosen], 20)


def _centres_by_part(metric: Metric, sample: np.ndarray, k: int, seed: int) -> np.ndarray:
    """Seeding takes a pass per centre, so many are shared out by size among coarse clusters."""
    coarse = careful_centres(metric, sample, math.isqrt(k), seed)
    parts = members_by_label(assign(metric, sample, coarse))
    shares = np.diff(np.cumsum([0, *map(len, parts)]) * k // len(sample))
    if shares.max() > 0.9 * k:  # mostly copies of one row, which would recur without end
        sample = np.unique(sample, axis=0)
        return refine(metric, sample, sample[:: math.ceil(len(sample) / k)], 20)
    return np.concatenate(
        [
            careful_centres(metric, sample[part], int(share), seed)
            for part, share in zip(parts, shares, strict=True)
            if share
        ]
    )

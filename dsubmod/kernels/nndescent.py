"""The kNN builder that runs pynndescent on overlapping partitions."""

from __future__ import annotations

import threading
import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsubmod.kernels import kmeans
from dsubmod.kernels.centres import NearestCentre
from dsubmod.kernels.dense import dense_kernel
from dsubmod.kernels.lists import (
    Lists,
    StoredLists,
    by_neighbor,
    finish_lists,
    include_self,
    list_bytes,
    store_lists,
)
from dsubmod.kernels.metric import Metric, scale_sample, squared_norms
from dsubmod.kernels.recall import PROBES, measure_in_parts, true_distances
from dsubmod.runtime import Arrays, Runner, heartbeat
from dsubmod.shuffle.blocks import row_bytes
from dsubmod.shuffle.parts import Group, PartStore, group_size
from dsubmod.shuffle.regroup import AtRandom, cut, n_levels, regroup
from dsubmod.shuffle.survey import survey
from dsubmod.stores import GroundSet, Rows

# pynndescent's names, and SciPy's for the same distance, which serves as the judge of recall.
FURTHER_METRICS = {
    "manhattan": "cityblock",
    "chebyshev": "chebyshev",
    "canberra": "canberra",
    "braycurtis": "braycurtis",
    "correlation": "correlation",
    "hamming": "hamming",
    "jaccard": "jaccard",
}
PARTITION_ROWS = 100_000  # before the overlap doubles them

# Numba's default threading layer aborts the process when two threads enter it.
_numba_lock = threading.Lock()


def _distances(name: str, left: Rows, right: Rows) -> np.ndarray:
    from scipy.spatial.distance import cdist

    def dense(rows: Rows) -> np.ndarray:
        rows = rows if isinstance(rows, np.ndarray) else rows.toarray()
        return rows != 0 if name == "jaccard" else rows

    step, left = max(1, (1 << 22) // right.shape[1]), dense(left)
    blocks = []
    for start in range(0, right.shape[0], step):
        heartbeat()
        others = dense(right[start : start + step])
        block = cdist(left, others, FURTHER_METRICS[name])
        # Where SciPy's formula divides by 0, the values are pynndescent's.
        if name == "correlation":
            flat, other_flat = np.ptp(left, axis=1)[:, None] == 0, np.ptp(others, axis=1) == 0
            block = np.where(flat | other_flat, flat != other_flat, block)
        blocks.append(np.nan_to_num(block, nan=0.0, posinf=0.0))
    return np.hstack(blocks)


def _on_the_sphere(units: Rows) -> Rows:
    """Give zero rows an axis of their own: at the origin they would rank as a cosine of 0.5."""
    axis = (squared_norms(units) == 0).astype(np.float32)[:, None]
    if not axis.any():
        return units
    if isinstance(units, np.ndarray):
        return np.hstack([units, axis])
    import scipy.sparse

    return scipy.sparse.hstack([units, scipy.sparse.csr_array(axis)], format="csr")


def fit_gamma(ground: GroundSet, name: str) -> float:
    """One over the mean distance between two rows."""
    rows = scale_sample(ground)
    rows = rows[:: max(1, rows.shape[0] // 128)]
    typical = float(_distances(name, rows, rows).mean())
    return 1 / typical if typical > 1e-30 else 1.0


@dataclass(frozen=True)
class Space:
    """One of our metrics, or the name of a further one with its gamma."""

    metric: Metric | str
    gamma: float

    def lists(self, items: np.ndarray, rows: Rows, k: int, seed: int) -> Lists:
        metric = self.metric
        if isinstance(metric, str):
            positions, distances = self._neighbors(rows, metric, k, seed)
            similarities = np.exp(-self.gamma * distances).astype(np.float32)
            neighbors = np.append(items, -1).astype(np.int32)[positions]
            similarities[include_self(items, neighbors, similarities)] = 1
            return by_neighbor(neighbors, similarities)
        # pynndescent's cosine cannot rank opposite rows; between unit rows, distance ranks alike.
        rows = metric.prepare(rows)
        points = rows if metric.euclidean else _on_the_sphere(rows)
        positions, _ = self._neighbors(points, "euclidean", k, seed)
        similarities = np.column_stack([metric.between(rows, rows[at]) for at in positions.T])
        neighbors = np.append(items, -1).astype(np.int32)[positions]
        return finish_lists(metric, items, rows, neighbors, similarities)

    def _neighbors(self, rows: Rows, name: str, k: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        n = rows.shape[0]
        if n <= max(2 * k, 64):  # too few for a descent to fill its lists
            if name in FURTHER_METRICS:
                table = _distances(name, rows, rows)
            else:
                metric = Metric(name, sparse=not isinstance(rows, np.ndarray))
                table = dense_kernel(metric, rows, distance=True)
            positions = np.argsort(table, axis=1, kind="stable")[:, :k]
            short = ((0, 0), (0, k - positions.shape[1]))
            distances = np.pad(np.take_along_axis(table, positions, 1), short)
            return np.pad(positions, short, constant_values=-1), distances
        import scipy.sparse

        if isinstance(rows, np.ndarray):
            writable = rows.copy()
        else:
            writable = scipy.sparse.csr_matrix(rows, copy=True)
            writable.eliminate_zeros()  # before 0.8, pynndescent takes a stored zero for a member
        with _numba_lock, warnings.catch_warnings():
            from pynndescent import NNDescent

            warnings.filterwarnings("ignore", "Failed to correctly find n_neighbors")
            # Short lists descend badly. One thread, since the graph depends on their number.
            descent = NNDescent(
                writable, metric=name, n_neighbors=max(k, 20), random_state=seed % 2**32, n_jobs=1
            )
            positions, distances = descent.neighbor_graph
        return positions[:, :k], distances[:, :k]


def scratch_bytes(ground: GroundSet, k: int) -> int:
    """Each item's row and list in both of its partitions, and room for the sample."""
    n_copies = n_levels(ground.n_items // PARTITION_ROWS)
    return ground.n_items * ((2 * n_copies + 1) * row_bytes({0: ground}) + 2 * list_bytes(k))


def build(
    runner: Runner,
    store: PartStore,
    sources: dict[int, GroundSet],
    k: int,
    seed: int,
    borders: np.ndarray,
    *,
    metric: Metric | str,
    gamma: float | None,
) -> tuple[StoredLists, float]:
    """Each item joins the partitions of its two nearest centres, and gets the best of both."""
    ground, space = sources[0], Space(metric, gamma or 1.0)
    n_routes = ground.n_items // PARTITION_ROWS
    n_samples = max(kmeans.SAMPLE_PER_CENTRE * n_routes, 2 * PROBES)
    sample = survey(runner, store, "sample", sources, n_samples, seed).sample
    if n_routes <= 2:
        homes = partitions = regroup(runner, store, "rows", sources, AtRandom(1, seed), 1)
    else:
        geometry = metric if isinstance(metric, Metric) else Metric.fit("euclidean", None, ground)
        router = NearestCentre.fit(runner, store, "centres", sample, 0, geometry, n_routes, seed)
        homes = regroup(runner, store, "rows", sources, router, n_routes)
        guests = regroup(runner, store, "guests", sources, replace(router, second=True), n_routes)
        partitions = []
        for home, guest in zip(homes, guests, strict=True):
            alone = not any(map(len, (other for other in homes if other is not home)))
            both = home if alone else home + guest
            partitions += cut(both, -(-group_size(both) // (6 * PARTITION_ROWS)))
    names = [f"lists/{number}" for number in range(len(partitions))]
    descend = partial(_descend, store=store, space=space, k=k, seed=seed, borders=borders)
    results = runner.map("search", descend, zip(names, partitions, strict=True), name="lists")
    stored = StoredLists([(n, r["starts"].tolist()) for n, r in zip(names, results, strict=True)])
    name = metric if isinstance(metric, str) else metric.name
    distances = partial(_distances if name in FURTHER_METRICS else true_distances, name)
    homes = [home for home in homes if home]
    return stored, measure_in_parts(runner, store, sample, homes, stored, distances, seed)


def _descend(
    name: str,
    group: Group,
    *,
    store: PartStore,
    space: Space,
    k: int,
    seed: int,
    borders: np.ndarray,
) -> Arrays:
    part = store.read(group).sorted()
    lists = space.lists(part.items, part.rows[0], k, seed)
    return {"starts": store_lists(store.scratch, name, part.items, lists, borders)}

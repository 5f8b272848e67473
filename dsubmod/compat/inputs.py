"""Submodlib's data, kernels and similarities, as arguments of the native functions."""

import struct
import warnings
from typing import Any

import numpy as np

from dsubmod.functions.clustered import Clustered
from dsubmod.functions.facility_location import FacilityLocation
from dsubmod.kernels.checks import check_choice, check_count
from dsubmod.kernels.dense import dense_kernel
from dsubmod.kernels.metric import METRICS, Metric, unit_rows
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.similarity import NeighborTable, Vectors
from dsubmod.optimize.values import numbers
from dsubmod.sources import open_ground_set
from dsubmod.sources.given_kernels import open_kernel
from dsubmod.stores import Rows

Arguments = dict[str, Any]

_MOST_ITEMS_FOR_EXACT_NEIGHBORS = 50_000
# Birch ends by comparing all its leaves, of which wide data has about one per item.
_MOST_ITEMS_FOR_BIRCH = 5_000
_ITEMS_PER_CLUSTER = 1_000


def read_rows(name: str, data: Any, count: int | None = None, dtype: Any = np.float32) -> Rows:
    if data is None:
        raise ValueError(f"{name} is missing; give it, or all the kernels that take its place")
    ground = open_ground_set(_unboxed(data, dtype), name)
    if count not in (None, ground.n_items):
        raise ValueError(f"{name} has {ground.n_items:,} rows, but its count is given as {count}")
    return ground.read(0, ground.n_items, dtype)


def _unboxed(data: Any, dtype: Any) -> Any:
    """Nested lists of numbers as an array, sooner than NumPy converts them."""
    if not (isinstance(data, list) and data and isinstance(data[0], list) and data[0]):
        return data
    rows = np.empty((len(data), len(data[0])), dtype)
    layout = struct.Struct(f"{rows.shape[1]}{rows.dtype.char}")
    try:
        for number, row in enumerate(data):
            layout.pack_into(rows.data, number * layout.size, *row)
    except (struct.error, TypeError, OverflowError):
        return data  # the general reader says what is wrong
    return rows


def vectors(name: str, data: Any, metric: str, count: int | None = None) -> Rows:
    """A copy of the rows, scaled so that `from_data`'s native metric gives Submodlib's."""
    check_choice("metric", metric, METRICS)
    rows = read_rows(name, data, count)
    return unit_rows(rows) if metric == "cosine" else rows.copy()


def from_data(data: Any, metric: str, n: int | None = None, name: str = "data") -> Arguments:
    """Submodlib's cosine keeps its sign, and its euclidean is exp(-distance / n_features)."""
    rows = vectors(name, data, metric, n)
    if metric == "euclidean":
        return {"data": rows, "metric": "euclidean", "gamma": 1 / rows.shape[1]}
    return {"data": rows, "metric": "dot", "gamma": None}


def given_kernel(name: str, kernel: Any, shape: tuple[int, int], mode: str = "dense") -> Any:
    matrix = open_kernel(kernel, name)
    if matrix.shape != shape:
        raise ValueError(f"{name} must have the shape {shape}, not {matrix.shape}")
    if isinstance(matrix, np.ndarray) == (mode == "sparse"):
        raise ValueError(f"{name} must be a {mode} matrix here; convert it, or change mode")
    return matrix


def warn_ignored(name: str, value: Any, reason: str) -> None:
    if value is not None:
        warnings.warn(f"{name} is ignored, since {reason}", stacklevel=3)


def from_mode(
    n: int, mode: str, sijs: Any, data: Any, metric: str, num_neighbors: Any, name: str = "sijs"
) -> Arguments:
    """The n x n similarities of the dense or the sparse mode."""
    check_choice("mode", mode, ("dense", "sparse"))
    if sijs is not None:
        warn_ignored("data", data, f"{name} is given")
        kernel = given_kernel(name, sijs, (n, n), mode)
    elif mode == "sparse":
        kernel = neighbor_kernel(from_data(data, metric, n), metric, num_neighbors)
    elif num_neighbors is not None:
        raise ValueError("num_neighbors applies to mode='sparse'; leave it out")
    else:
        return from_data(data, metric, n)
    return {"kernel": _mirrored(kernel) if mode == "sparse" else kernel}


def _mirrored(kernel: Any) -> Any:
    """Where a sparse kernel lacks the entry (i, j), Submodlib reads (j, i) in its place."""
    stored = kernel.copy()
    stored.data[:] = 1
    return kernel + (kernel.T - kernel.T.multiply(stored))


def neighbor_kernel(source: Arguments, metric: str, count: Any, name: str = "num_neighbors") -> Any:
    """CSR with each row's `count` highest similarities."""
    from dsubmod.kernels.knn import knn_kernel

    rows, count = source["data"], check_count(name, count, 1)
    if count > rows.shape[0]:
        raise ValueError(f"{name} is {count} but there are only {rows.shape[0]} items; lower it")
    if metric == "dot":  # as separate rows, since a row need not be among its own neighbours
        return NeighborTable(Vectors(open_ground_set(rows), "dot", None, rows), count).matrix
    method = "exact" if rows.shape[0] <= _MOST_ITEMS_FOR_EXACT_NEIGHBORS else "auto"
    kernel = knn_kernel(
        rows, count, metric=metric, gamma=source["gamma"], method=method, client=False,
        progress=False,
    )  # fmt: skip
    if metric == "cosine":
        kernel.data = 2 * kernel.data - 1
    return kernel


def dense_similarities(
    source: Arguments, represented: Rows | None = None, distance: bool = False
) -> np.ndarray:
    """The kernel, with a row per represented item."""
    space = Vectors(open_ground_set(source["data"]), source["metric"], source["gamma"], represented)
    if space.name == "euclidean" and not space.ground.sparse:
        # With gamma known, fitting the metric would only add time: most of it, on small data.
        centre = source["data"].mean(axis=0)
        space.metric = Metric("euclidean", gamma=source["gamma"], centre=centre)
    columns = space.prepared(Scope())
    if represented is None:
        return dense_kernel(space.metric, columns, distance=distance)
    rows = space.prepared(Scope(), represented=True)
    return dense_kernel(space.metric, rows, columns, distance=distance)


def cluster_labels(data: Any, labels: Any, count: Any, name: str) -> np.ndarray:
    """The given labels, checked, or as in Submodlib those of scikit-learn's Birch."""
    ground = open_ground_set(data)
    count = None if count is None else check_count("num_clusters", count, 1)
    if labels is not None:
        values = numbers(name, labels, None, ground.n_items, "non-negative")
        wrong = (values % 1 != 0) | (values >= (count or ground.n_items))
        if wrong.any():
            raise ValueError(
                f"{name}: row {wrong.argmax()} holds {values[wrong.argmax()]:g}; number the "
                "clusters from 0 to num_clusters - 1"
            )
        return values.astype(np.int64)
    if ground.n_items > _MOST_ITEMS_FOR_BIRCH:
        count = count or ground.n_items // _ITEMS_PER_CLUSTER
        return Clustered(FacilityLocation(ground, metric="euclidean"), n_clusters=count).labels
    from sklearn.cluster import Birch

    rows = ground.read(0, ground.n_items, np.float64)
    return Birch(n_clusters=count).fit(rows).predict(rows)

"""Submodlib's kernel builders. They return float32."""

from typing import Any

import numpy as np

from dsubmod.compat import inputs
from dsubmod.kernels.checks import check_choice

_METHODS = ("sklearn", "scipy", "np", "np_numba", "rowwise", "other")


def create_kernel(
    X: Any,
    metric: str,
    mode: str = "dense",
    num_neigh: int = -1,
    n_jobs: int = 1,
    X_rep: Any = None,
    method: str = "sklearn",
) -> Any:
    """The similarities of the rows of `X_rep` (by default `X`) to the rows of `X`.

    Parameters
    ----------
    metric : {"cosine", "euclidean", "dot"}
        The signed cosine, ``exp(-distance / n_features)``, or the plain product.
    mode : {"dense", "sparse"}
        An array, or a CSR matrix with `num_neigh` entries per row (-1 for all).
    n_jobs : int
        Has no effect.
    method : str
        Only ``"other"`` has an effect: see `create_kernel_dense_other`.
    """
    check_choice("method", method, _METHODS)
    if check_choice("mode", mode, ("dense", "sparse")) == "dense":
        build = create_kernel_dense_other if method == "other" else create_kernel_dense_sklearn
        return build(X, metric, X_rep)
    if X_rep is not None:
        raise ValueError("X_rep needs mode='dense'")
    return create_sparse_kernel(X, metric, num_neigh, n_jobs, method)


def create_sparse_kernel(
    X: Any, metric: str, num_neigh: int, n_jobs: int = 1, method: str = "sklearn"
) -> Any:
    """`create_kernel` in its sparse mode."""
    from scipy.sparse import csr_matrix

    if check_choice("method", method, _METHODS) == "other":
        raise ValueError("method='other' needs mode='dense'")
    source = inputs.from_data(X, metric, name="X")
    count = source["data"].shape[0] if num_neigh == -1 else num_neigh
    return csr_matrix(inputs.neighbor_kernel(source, metric, count, "num_neigh"))


def create_kernel_dense_sklearn(X: Any, metric: str, X_rep: Any = None) -> np.ndarray:
    """`create_kernel` in its dense mode."""
    represented = None if X_rep is None else inputs.vectors("X_rep", X_rep, metric)
    return inputs.dense_similarities(inputs.from_data(X, metric, name="X"), represented)


def create_kernel_dense_np_numba_rectangular(X: Any, metric: str, X_rep: Any) -> np.ndarray:
    """`create_kernel` in its dense mode."""
    return create_kernel_dense_sklearn(X, metric, X_rep)


def create_kernel_dense_other(X: Any, metric: str, X_rep: Any = None) -> np.ndarray:
    """The squared cosine, or the largest squared distance minus the squared distance."""
    if check_choice("metric", metric, ("cosine", "euclidean")) == "cosine":
        kernel = create_kernel_dense_sklearn(X, metric, X_rep)
        return np.square(kernel, out=kernel)
    source = {"data": inputs.read_rows("X", X), "metric": metric, "gamma": 1.0}
    represented = None if X_rep is None else inputs.read_rows("X_rep", X_rep)
    kernel = inputs.dense_similarities(source, represented, distance=True)
    np.square(kernel, out=kernel)
    return np.subtract(kernel.max(), kernel, out=kernel)


def create_cluster_kernels(
    X: Any,
    metric: str,
    cluster_lab: Any = None,
    num_cluster: int | None = None,
    onlyClusters: bool = False,
) -> tuple[list[set[int]], list[np.ndarray] | None, list[int] | None]:
    """Each cluster's set of items, each cluster's kernel, and each item's place in its kernel."""
    labels = inputs.cluster_labels(X, cluster_lab, num_cluster, "cluster_lab")
    sizes = np.bincount(labels, minlength=num_cluster or 0)
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1])
    clusters = [set(items.tolist()) for items in members]
    if onlyClusters:
        return clusters, None, None
    rows, kernels, places = inputs.read_rows("X", X), [], np.empty(len(labels), np.int64)
    for items in members:
        places[items] = np.arange(len(items))
        empty = np.empty((0, 0), np.float32)
        kernels.append(create_kernel_dense_sklearn(rows[items], metric) if len(items) else empty)
    return clusters, kernels, places.tolist()


def cos_sim_square(A: Any) -> np.ndarray:
    """The cosines among the rows of `A`."""
    return create_kernel_dense_sklearn(A, "cosine")


def cos_sim_rectangle(A: Any, B: Any) -> np.ndarray:
    """The cosines from the rows of `A` to those of `B`."""
    return create_kernel_dense_sklearn(B, "cosine", A)


def euc_dis(A: Any, B: Any) -> np.ndarray:
    """The euclidean distances from the rows of `A` to those of `B`."""
    source = {"data": inputs.read_rows("B", B), "metric": "euclidean", "gamma": 1.0}
    return inputs.dense_similarities(source, inputs.read_rows("A", A), distance=True)


# Submodlib's other ways to compute the same numbers.
create_kernel_dense_np = create_kernel_dense_np_numba = create_kernel_dense_sklearn
create_kernel_dense_rowwise = create_kernel_dense_scipy = create_kernel_dense_sklearn
cos_sim_square_numba = cos_sim_square
cos_sim_rectangle_numba = cos_sim_rectangle
euc_dis_numba = euc_dis

"""`knn_kernel` by each method, against brute force."""

import os
from functools import cache

import dask.array
import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import dsubmod as ds
from dsubmod.kernels import knn, nndescent
from dsubmod.stores.kernel_store import csr_from_neighbors

pytestmark = pytest.mark.timeout(1800)  # whichever test first uses pynndescent compiles it

GAMMA = 0.3
SCIPY_NAMES = {"manhattan": "cityblock"}
FURTHER = ["manhattan", "chebyshev", "canberra", "braycurtis", "correlation", "hamming", "jaccard"]
BUILDERS = [
    (method, metric)
    for method in ("exact", "exact in parts", "blocked", "nndescent")
    for metric in ("cosine", "euclidean", "dot")
    if (method, metric) != ("nndescent", "dot")
]

# pynndescent keeps its compiled code only for dense euclidean rows, which is all that cosine needs.
compiles_anew = pytest.mark.skipif(
    not os.environ.get("DSUBMOD_SLOW_TESTS"),
    reason="pynndescent compiles for a minute; set DSUBMOD_SLOW_TESTS=1",
)


@cache
def blobs(n, width=8):
    rng = np.random.default_rng(n)
    X = 2 * rng.normal(size=(20, width))[rng.integers(0, 20, n)] + rng.normal(size=(n, width))
    X = X.astype(np.float32)
    X.flags.writeable = False
    return X


def brute_force(X, metric):
    X = X.astype(float)
    if metric == "dot":
        return X @ X.T
    if metric == "cosine":
        units = X / np.linalg.norm(X, axis=1, keepdims=True).clip(1e-300)
        return (1 + units @ units.T) / 2
    X = X != 0 if metric == "jaccard" else X
    return np.exp(-GAMMA * cdist(X, X, SCIPY_NAMES.get(metric, metric)))


@pytest.fixture
def build(monkeypatch):
    def build(data, k, method, metric, **options):
        if method == "exact in parts":
            monkeypatch.setattr(knn, "_DIRECT_PRODUCTS", 0)
        gamma = None if metric in ("cosine", "dot") else GAMMA
        method = method.removesuffix(" in parts")
        return ds.knn_kernel(data, k, metric=metric, gamma=gamma, method=method, **options)

    return build


def recall_of(kernel, X, metric, k):
    """Check the kernel's form and values; return the share of true neighbours, but for ties."""
    truth, n = brute_force(X, metric), len(X)
    assert kernel.shape == (n, n) and np.all(np.diff(kernel.indptr) == k)
    neighbors, items = kernel.indices.reshape(n, k), np.arange(n)[:, None]
    assert np.all(np.diff(neighbors) > 0) and np.all((neighbors == items).sum(axis=1) == 1)
    listed = truth[items, neighbors]
    np.testing.assert_allclose(kernel.data.reshape(n, k), listed, rtol=2e-5, atol=2e-5)
    weakest = np.partition(truth, n - k, axis=1)[:, n - k, None]
    return np.mean((listed >= weakest - 1e-5) | (neighbors == items))


def same(kernel, other):
    return np.array_equal(kernel.indices, other.indices) and np.array_equal(kernel.data, other.data)


@pytest.mark.parametrize(("method", "metric"), BUILDERS)
def test_against_brute_force(build, method, metric):
    X = blobs(2500)
    kernel = build(X, 10, method, metric)
    recall = recall_of(kernel, X, metric, 10)
    assert recall == 1 if method.startswith("exact") else recall >= 0.94
    # The reported recall is a mean over 128 probes. One probe's varies by up to 0.1, as its misses
    # come together, so the standard error is up to 0.009 and this is about three of them.
    assert kernel.recall == pytest.approx(recall, abs=0.025)
    assert kernel.method == method.split()[0]


@pytest.mark.parametrize("shape", ["narrow cone", "tight blobs", "one outlier"])
def test_neighbours_that_int16_cannot_tell_apart_are_still_found(build, shape):
    X, metric = blobs(3000).copy(), "euclidean"
    if shape == "narrow cone":
        X, metric = X + 80, "cosine"
    elif shape == "tight blobs":
        X = X[np.arange(3000) % 60] + 0.004 * X
    else:
        X[7] *= 3e4
    kernel = build(X, 10, "blocked", metric)
    exact = build(X, 10, "exact", metric)
    assert (kernel.astype(bool) * exact.astype(bool)).sum() >= 0.92 * exact.astype(bool).sum()


def test_blocked_trades_recall_as_asked(build):
    X = blobs(3000)
    rough, fine = (
        recall_of(build(X, 32, "blocked", "euclidean", recall=wanted), X, "euclidean", 32)
        for wanted in (0.5, 0.99)
    )
    assert 0.5 <= rough < 0.98 <= fine


@pytest.mark.parametrize(("method", "metric"), [pair for pair in BUILDERS if pair[1] != "dot"])
@pytest.mark.parametrize(("n", "n_copies"), [(20, 6), (1600, 6), (1600, 1000)])
def test_copies_are_linked_with_similarity_one(build, method, metric, n, n_copies):
    X, copies = blobs(n).copy(), np.random.default_rng(0).permutation(n)[:n_copies]
    X[copies] = X[copies[0]]
    kernel = build(X, 4, method, metric)
    assert recall_of(kernel, X, metric, 4) >= 0.93
    assert np.all(kernel[copies].data == 1) and np.isin(kernel[copies].indices, copies).all()


@pytest.mark.parametrize(("method", "metric"), BUILDERS)
def test_zero_vectors_and_more_neighbours_than_items(build, method, metric):
    X = np.array([[0, 0], [0, 0], [1, 0], [0, 1]])
    assert recall_of(build(X, 9, method, metric), X, metric, 4) == 1
    assert recall_of(build(X, 1, method, metric), X, metric, 1) == 1
    assert recall_of(build(X[:1], 3, method, metric), X[:1], metric, 1) == 1


@pytest.mark.parametrize("method", ["exact", "blocked", "nndescent"])
@pytest.mark.parametrize("n", [50, 200])
def test_zero_vectors_displace_no_true_neighbour(build, method, n):
    # In many dimensions a row's neighbours have low cosines, yet above a zero vector's.
    X = np.random.default_rng(0).normal(size=(n, 40))
    X[::10] = 0
    assert recall_of(build(X, 5, method, "cosine"), X, "cosine", 5) >= 0.97


@pytest.mark.parametrize("method", ["exact", "blocked", "nndescent"])
def test_euclidean_far_from_the_origin(build, method):
    X = blobs(1600) + 10_000
    assert recall_of(build(X, 6, method, "euclidean"), X, "euclidean", 6) >= 0.93


def holed(n):
    X = np.abs(blobs(n, 12)).round(1) * (np.random.default_rng(0).random((n, 12)) < 0.6)
    X[3] = X[7]
    return X


@pytest.mark.parametrize(("method", "metric"), [pair for pair in BUILDERS if pair[0] != "blocked"])
def test_sparse_rows(build, method, metric):
    X = holed(60 if method == "nndescent" else 700)
    X[5] = 0
    assert recall_of(build(scipy.sparse.csr_array(X), 6, method, metric), X, metric, 6) == 1


@pytest.mark.parametrize("metric", FURTHER)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_further_metrics_on_few_rows(build, metric, form):
    kernel = build(form(holed(60)), 6, "auto", metric)
    assert recall_of(kernel, holed(60), metric, 6) == kernel.recall == 1


@compiles_anew
@pytest.mark.parametrize(
    ("metric", "form"), [("manhattan", np.asarray), ("cosine", scipy.sparse.csr_array)]
)
def test_descent_on_other_metrics_and_sparse_rows(build, metric, form):
    assert recall_of(build(form(holed(500)), 6, "nndescent", metric), holed(500), metric, 6) > 0.95


@compiles_anew
def test_a_stored_zero_is_not_in_a_jaccard_set(build):
    X = holed(300)
    everything_stored = scipy.sparse.csr_array(np.ones_like(X))
    everything_stored.data[:] = X.ravel()
    assert recall_of(build(everything_stored, 6, "nndescent", "jaccard"), X, "jaccard", 6) > 0.95


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_nndescent_on_overlapping_partitions(build, metric, monkeypatch):
    monkeypatch.setattr(nndescent, "PARTITION_ROWS", 200)
    sizes, lists = [], nndescent.Space.lists
    monkeypatch.setattr(
        nndescent.Space, "lists", lambda *given: sizes.append(len(given[1])) or lists(*given)
    )
    X = blobs(1600)
    kernel = build(X, 8, "nndescent", metric)
    assert len(sizes) > 2 and sum(sizes) == 2 * len(X)
    recall = recall_of(kernel, X, metric, 8)
    assert recall >= 0.95 and kernel.recall == pytest.approx(recall, abs=0.03)

    copies = np.ones((700, 3))
    assert recall_of(build(copies, 8, "nndescent", metric), copies, metric, 8) == 1


def test_two_descents_in_the_threads_of_one_worker(build, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr(nndescent, "PARTITION_ROWS", 400)
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=2, processes=False, host="127.0.0.1", protocol="tcp",
            dashboard_address="127.0.0.1:0", worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):  # fmt: skip
        kernel = build(blobs(1600), 8, "nndescent", "cosine", client=client)
    assert same(kernel, build(blobs(1600), 8, "nndescent", "cosine"))


@pytest.mark.parametrize("method", ["exact in parts", "blocked"])
def test_the_same_kernel_from_any_workers_and_chunks(build, method, client):
    X = blobs(2500)
    kernel = build(X, 8, method, "euclidean")
    assert same(kernel, build(X, 8, method, "euclidean", client=client))
    for chunks, where in (((333, 8), None), ((1000, 3), client)):
        chunked = dask.array.from_array(X, chunks=chunks)
        assert same(kernel, build(chunked, 8, method, "euclidean", client=where))


@pytest.mark.parametrize("method", ["exact", "blocked", "nndescent"])
def test_a_stored_kernel_serves_a_function(build, method, tmp_path):
    X, out = blobs(1600), tmp_path / "kernel.zarr"
    path, kernel = build(X, 8, method, "cosine", out=out), build(X, 8, method, "cosine")
    picks = ds.FacilityLocation(kernel=path).maximize(20)
    assert (
        picks.indices.tolist() == ds.FacilityLocation(kernel=kernel).maximize(20).indices.tolist()
    )
    assert picks.value == pytest.approx(kernel.toarray()[:, picks.indices].max(axis=1).sum())

    with pytest.raises(ValueError, match="overwrite"):
        build(X, 2, method, "cosine", out=out)
    with pytest.raises(ValueError, match="row 0"):
        build(X * np.nan, 2, method, "cosine", out=out, overwrite=True)
    assert ds.FacilityLocation(kernel=path).evaluate(picks) == pytest.approx(picks.value)
    assert [entry.name for entry in tmp_path.iterdir()] == [out.name]


def test_from_and_to_s3(build, client, s3_url):
    X, folder = blobs(1600), f"{s3_url}/kernels"
    ds.ingest(X, f"{folder}/data.zarr")
    places = {"out": f"{folder}/kernel.zarr", "scratch": f"{folder}/scratch", "client": client}
    stored = build(f"{folder}/data.zarr", 8, "blocked", "cosine", **places)
    picks = ds.FacilityLocation(kernel=stored).maximize(20)
    expected = ds.FacilityLocation(kernel=build(X, 8, "blocked", "cosine")).maximize(20)
    assert (picks.indices.tolist(), picks.value) == (expected.indices.tolist(), expected.value)


def test_padding_and_repeats_are_not_edges():
    neighbors = np.array([[0, 2, -1], [0, 3, 3]], np.int32)
    kernel = csr_from_neighbors(neighbors, np.float32([[1, 0.5, 0.9], [1, 0.8, 0.8]]), 4)
    assert kernel.nnz == 4
    np.testing.assert_allclose(kernel.toarray(), [[1, 0, 0.5, 0], [1, 0, 0, 0.8]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_neighbors": 0}, "n_neighbors"),
        ({"metric": "cos"}, "metric"),
        ({"gamma": 1}, "gamma"),
        ({"method": "fast"}, "method"),
        ({"recall": 95}, "recall"),
        ({"recall": 0}, "recall"),
        ({"seed": -1}, "seed"),
        ({"metric": "manhattan", "method": "exact"}, "nndescent"),
        ({"metric": "dot", "method": "nndescent"}, "distance"),
        ({"data": scipy.sparse.eye_array(5), "method": "blocked"}, "dense rows"),
        ({"data": dask.array.zeros((2_000_000_000, 2))}, "out="),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        ds.knn_kernel(**{"data": blobs(20)} | options)

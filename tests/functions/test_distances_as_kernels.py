"""Distances in place of similarities warn, and real similarities do not."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist
from sklearn.neighbors import kneighbors_graph, radius_neighbors_graph

import dsubmod as ds
from dsubmod import compat
from dsubmod.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
DATA = {
    "plane": RNG.random((300, 2)),
    "normal": RNG.normal(size=(300, 16)),
    "positive": RNG.random((300, 16)),
    "wide": RNG.normal(size=(400, 256)),
    "blobs": 3 * RNG.normal(size=(6, 24))[np.arange(300) % 6] + RNG.normal(size=(300, 24)),
}
X = DATA["normal"]
each_data_set = pytest.mark.parametrize("rows", DATA.values(), ids=DATA)


def questioned():
    return pytest.warns(UserWarning, match=r"seems to hold distances.*np\.exp")


def hollow(matrix):
    return matrix * (1 - np.eye(len(matrix)))


def similarities(left, right):
    distances, cosines = cdist(left, right), 1 - cdist(left, right, "cosine")
    yield from (
        np.exp(-((distances / width) ** 2)) for width in distances.mean() * np.array([0.3, 1, 30])
    )
    yield from (np.exp(-distances), 1 / (1 + distances), distances.max() - distances, -distances)
    yield from (cosines, (1 + cosines) / 2, 50 + 50 * cosines, cosines.clip(0), left @ right.T)
    yield from (RNG.random(distances.shape), np.ones(distances.shape), cosines > 0.2)


@each_data_set
def test_dense_distances(rows):
    for metric in ("euclidean", "sqeuclidean", "cosine", "cityblock"):
        distances = cdist(rows, rows, metric).astype(np.float32)
        for kernel in (distances, distances / distances.max(), scipy.sparse.csr_array(distances)):
            with questioned():
                ds.FacilityLocation(kernel=kernel)
    with questioned():
        ds.DisparityMin(kernel=cdist(rows[:20], rows[:20]))


@each_data_set
def test_dense_similarities(rows):
    for kernel in similarities(rows, rows):
        for form in (kernel, hollow(kernel), hollow(kernel)[:40, :40], kernel[:100, 100:]):
            ds.FacilityLocation(kernel=form)


@each_data_set
def test_graphs(rows):
    near = kneighbors_graph(rows, 10, mode="distance")
    radius = radius_neighbors_graph(rows, np.quantile(near.data, 0.9), mode="distance")
    with_self = kneighbors_graph(rows, 10, mode="distance", include_self=True)
    for graph in (near, near.maximum(near.T), with_self, radius):
        with questioned():
            ds.FacilityLocation(kernel=graph)
        edges, similar, noise = graph.copy(), graph.copy(), graph.copy()
        edges.data[:], noise.data = 1, RNG.random(graph.nnz)
        similar.data = np.exp(-graph.data / graph.data.mean())
        scale = scipy.sparse.diags_array(np.maximum(edges.sum(axis=0).A1, 1) ** -0.5)
        for kernel in (edges, similar, noise, scale @ edges @ scale):
            ds.FacilityLocation(kernel=kernel)


@each_data_set
def test_query_and_private_kernels(rows):
    items, queries = rows[5:], rows[:5]
    for metric in ("euclidean", "sqeuclidean", "cosine"):
        with questioned():
            ds.FacilityLocationQuery(items, query_kernel=cdist(items, queries, metric))
        with questioned():
            ds.FacilityLocation(items, private_kernel=cdist(items, queries, metric))
    for data in (items, items / np.linalg.norm(items, axis=1, keepdims=True)):
        for kernel in similarities(data, queries):
            ds.GraphCut(data, query_kernel=kernel)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_rectangular_distances_without_the_data(metric):
    with questioned():
        ds.FacilityLocation(kernel=cdist(X[:100], X[100:], metric))
    with questioned():
        ds.FacilityLocationQuery(query_kernel=cdist(X[40:], X[:40], metric))


def test_submodlib_adapters():
    distances = cdist(X, X)
    with questioned():
        compat.FacilityLocationFunction(300, "dense", sijs=distances)
    with questioned():
        compat.DisparityMinFunction(300, "sparse", kneighbors_graph(X, 10, mode="distance"))
    with questioned():
        compat.GraphCutFunction(300, "dense", 0.5, True, 50, distances[:50], np.exp(-distances))


@pytest.mark.parametrize("name", ["dense.npy", "sparse.npz"])
def test_stored_distances_on_the_command_line(tmp_path, monkeypatch, capsys, name):
    warnings.simplefilter("default")
    monkeypatch.chdir(tmp_path)
    np.save("dense.npy", cdist(X, X))
    scipy.sparse.save_npz("sparse.npz", kneighbors_graph(X, 10, mode="distance"))
    assert main(["select", "--kernel", name, "--budget", "3", "-o", "picks.csv"]) == 0
    assert capsys.readouterr().err.count("warning: kernel seems to hold distances") == 1

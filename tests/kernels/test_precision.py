"""Groups that lie far apart beside their spread, judged by direct differences in float64."""

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import dsubmod as ds
from dsubmod.kernels import kmeans, knn, search
from dsubmod.kernels.metric import Metric


def far_apart(shape, n=2400):
    rng = np.random.default_rng(0)
    if shape == "coordinates":
        rows = rng.uniform(-170, 170, (6, 2))[rng.integers(0, 6, n)] + rng.normal(0, 0.03, (n, 2))
    elif shape == "unscaled column":
        rows = rng.normal(size=(n, 24))
        rows[:, 5] = 3e5 * rng.integers(0, 4, n)
    elif shape == "fine group at the origin":
        rows = 1e4 + rng.normal(size=(n, 6))
        rows[::4] = rng.normal(0, 1e-3, (n // 4, 6))
    else:  # a tight minority among ordinary rows
        rows = rng.normal(size=(n, 40))
        rows[::5] = 300 + rng.normal(0, 0.01, (n // 5, 40))
    return rows.astype(np.float32)


SHAPES = ["coordinates", "unscaled column", "fine group at the origin", "tight minority"]


def true_recall(kernel, rows, k):
    table = cdist(rows.astype(float), rows.astype(float))
    listed = np.take_along_axis(table, kernel.indices.reshape(-1, k), 1)
    return (listed <= np.sort(table)[:, k - 1 : k] * (1 + 1e-5)).mean(), listed


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("method", ["exact", "exact in parts", "blocked", "sparse"])
def test_neighbours_and_their_similarities(shape, method, monkeypatch):
    rows = data = far_apart(shape)
    if method == "exact in parts":
        monkeypatch.setattr(knn, "_DIRECT_PRODUCTS", 0)
    if method == "sparse":
        data, method = scipy.sparse.csr_array(rows), "exact"
    kernel = ds.knn_kernel(data, 12, metric="euclidean", gamma=1.0, method=method.split()[0])
    recall, distances = true_recall(kernel, rows, 12)
    assert recall >= (0.95 if method == "blocked" else 0.9995)
    assert kernel.recall == pytest.approx(recall, abs=0.02)
    np.testing.assert_allclose(kernel.data, np.exp(-distances).ravel(), atol=2e-5)


@pytest.mark.parametrize("method", ["exact", "blocked"])
def test_cosine_neighbours_in_a_cone_narrower_than_float32(method):
    rows = (np.random.default_rng(0).normal(size=(2000, 16)) + 3000).astype(np.float32)
    kernel = ds.knn_kernel(rows, 10, method=method)
    units = rows / np.linalg.norm(rows.astype(float), axis=1, keepdims=True)
    recall, _ = true_recall(kernel, units, 10)
    assert recall >= 0.95 and kernel.recall == pytest.approx(recall, abs=0.02)


@pytest.mark.parametrize("in_parts", [False, True])
def test_the_reported_recall_shows_a_faulty_search(in_parts, monkeypatch):
    rows, sound = far_apart("unscaled column"), search.Index.scores
    monkeypatch.setattr(search.Index, "scores", lambda self, q, *a: sound(self, np.round(q), *a))
    if in_parts:
        monkeypatch.setattr(knn, "_DIRECT_PRODUCTS", 0)
    kernel = ds.knn_kernel(rows, 12, metric="euclidean", method="exact")
    recall, _ = true_recall(kernel, rows, 12)
    assert recall < 0.9 and kernel.recall == pytest.approx(recall, abs=0.03)


@pytest.mark.parametrize("shape", SHAPES)
def test_k_means_assigns_to_the_nearest_centre_and_averages_exactly(shape):
    rows, metric = far_apart(shape), Metric("euclidean")
    table = cdist(rows.astype(float), rows[:70].astype(float))
    labels = kmeans.assign(metric, rows, rows[:70])
    np.testing.assert_allclose(table[np.arange(len(rows)), labels], table.min(axis=1), rtol=1e-4)
    means = [rows[labels == label].mean(axis=0, dtype=float) for label in range(70)]
    np.testing.assert_allclose(kmeans.centres_of(metric, rows, labels, 70), means, rtol=2e-7)


@pytest.mark.parametrize(
    ("shape", "gamma"), [("coordinates", 50), ("unscaled column", 0.2), ("tight minority", 0.2)]
)
def test_picks_in_parts_their_value_and_their_assignment(shape, gamma):
    rows = far_apart(shape, 6000)
    table = np.exp(-gamma * cdist(rows.astype(float), rows.astype(float)))
    function = ds.FacilityLocation(rows, metric="euclidean", gamma=gamma)
    picks = ds.select(function, 120, strategy="partitioned")
    value, exact, random = (
        table[:, chosen].max(axis=1).sum()
        for chosen in (picks.indices, function.maximize(120).indices, np.arange(120))
    )
    assert (value - random) / (exact - random) > 0.95
    assert picks.value == pytest.approx(value, rel=0.002)
    assigned = table[np.arange(len(rows)), picks.assignment()]
    assert assigned.sum() == pytest.approx(value, rel=1e-6)


def test_times_that_float32_would_blur_are_questioned():
    rows = np.random.default_rng(0).normal(size=(3000, 4))
    rows[:, 2] = 1.7e9 + 600 * rows[:, 2]
    with pytest.warns(UserWarning, match="float32, which moves feature 2"):
        ds.select(ds.FacilityLocation(rows, metric="euclidean"), 5)
    rows[:, 2] -= 1.7e9
    assert len(ds.select(ds.FacilityLocation(rows, metric="euclidean"), 5).indices) == 5


@pytest.mark.parametrize("writable", [True, False])
def test_fitting_a_metric_leaves_float64_rows_alone(writable):
    rows = np.random.default_rng(0).random((40, 3))
    before = rows.copy()
    rows.flags.writeable = writable
    ds.FacilityLocation(rows, metric="euclidean").maximize(2)
    np.testing.assert_array_equal(rows, before)


def test_assignment_in_a_cone_where_cosines_round_to_one():
    rows = (np.random.default_rng(0).normal(size=(1500, 8)) + 2000).astype(np.float32)
    picks = ds.FacilityLocation(rows).maximize(20)
    table = cdist(rows.astype(float), rows[picks.indices].astype(float), "cosine")
    assert (picks.assignment() == picks.indices[table.argmin(axis=1)]).mean() > 0.99


@pytest.mark.filterwarnings("error")
def test_copies_in_float64_are_not_taken_for_blurred_rows():
    rng = np.random.default_rng(0)
    rows = rng.random((12, 5))[rng.integers(0, 12, 200)]
    picks = ds.FacilityLocation(rows, metric="euclidean").maximize(12)
    assert len(np.unique(rows[picks.indices], axis=0)) == 12

"""Rows on which a metric's formula divides by zero get one value, whichever code computes it."""

import numpy as np
import pytest
import scipy.sparse

import dsubmod as ds
from dsubmod.kernels.nndescent import FURTHER_METRICS

ODD = np.zeros((8, 6), np.float32)
ODD[2], ODD[3] = 0.1, 0.7  # constant, so without a correlation
ODD[4:7] = np.random.default_rng(0).random((3, 6))
ODD[7] = -ODD[6]


@pytest.mark.timeout(1800)  # importing pynndescent may compile it
@pytest.mark.parametrize("metric", FURTHER_METRICS)
def test_few_rows_get_the_distances_that_a_descent_on_many_would(metric):
    from pynndescent.distances import named_distances

    distance = named_distances[metric].py_func
    rows = ODD.astype(float)
    expected = np.exp(-np.array([[distance(a, b) for b in rows] for a in rows]))
    for form in (np.asarray, scipy.sparse.csr_array):
        kernel = ds.knn_kernel(form(ODD), len(ODD), metric=metric, gamma=1.0)
        np.testing.assert_allclose(kernel.toarray(), expected, atol=1e-6)


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_zero_rows_under_our_own_metrics(metric):
    rows = np.random.default_rng(0).random((200, 6)).astype(np.float32)
    rows[:6] = 0
    gamma, expected = (None, 0.5) if metric == "cosine" else (1.0, 1.0)
    for method in ("exact", "blocked", "nndescent"):
        for count in (40, 200):
            kernel = ds.knn_kernel(rows[:count], 4, metric=metric, gamma=gamma, method=method)
            assert np.sort(kernel[[0]].data)[:3] == pytest.approx(expected)

"""Every function against its formula, and its declared properties against brute force."""

import pickle

import formulas
import numpy as np
import pytest
from catalogue import DISTINCT, NAMES, case

import dsubmod as ds

N = 6
SUBSETS = list(formulas.subsets(range(N)))
TOLERANCE = {"rtol": 2e-5, "atol": 2e-5}  # similarities are float32


def brute_force_properties(f):
    gains = {(frozenset(A), j): f([*A, j]) - f(A) for A in SUBSETS for j in range(N) if j not in A}
    rises = (
        gains[A | {i}, j] - gain for (A, j), gain in gains.items() for i in set(range(N)) - A - {j}
    )
    return min(gains.values()) > -1e-9, max(rises) < 1e-9


@pytest.mark.parametrize("name", NAMES)
def test_values_gains_and_properties(name):
    function, f = case(name, N)
    # SciPy's overhead makes these slow, and they differ from the others only in how rows are read.
    tried = SUBSETS[::9] if "sparse-rows" in name else SUBSETS
    values = [function.evaluate(items) for items in tried]
    np.testing.assert_allclose(values, [f(items) for items in tried], **TOLERANCE)

    ranking = function.maximize(N)
    prefixes = [f(ranking.indices[:size]) for size in range(N + 1)]
    np.testing.assert_allclose(ranking.gains, np.diff(prefixes), **TOLERANCE)
    np.testing.assert_allclose(ranking.value, prefixes[-1], **TOLERANCE)

    monotone, submodular = brute_force_properties(f)
    assert monotone or not function.monotone
    assert submodular or not function.submodular

    assert pickle.loads(pickle.dumps(function)).evaluate([0, 2, 5]) == function.evaluate([0, 2, 5])


@pytest.mark.parametrize("name", DISTINCT)
def test_every_memoised_gain_is_a_difference_of_values(name):
    function, f = case(name, N)
    for held in SUBSETS[:-1]:
        # All but one excluded: greedy then reports that one's gain from the memoised statistic.
        item = next(j for j in np.roll(range(N), sum(held)) if j not in held)
        others = np.arange(N) != item
        gains = [function.maximize(1, initial=held, exclude=others).gains[0]]
        gains.append(function.marginal_gain(held, item))
        np.testing.assert_allclose(gains, f([*held, item]) - f(held), **TOLERANCE)
    assert function.marginal_gain([1, 3], 3) == 0


@pytest.mark.parametrize(
    ("name", "monotone", "submodular"),
    [
        ("cosine/fl-cmi", True, True),
        ("cosine/flq", True, True),
        ("dot/com-log", True, True),
        ("cosine/gc", True, True),
        ("symmetric-kernel/gc", True, True),
        ("cosine/gc-steep", False, True),
        ("cosine/gc-mi", True, True),
        ("cosine/ld", True, True),
        ("dot/ld-cg", True, True),
        ("euclidean/sat", True, True),
        ("euclidean/dsum", True, False),
        ("euclidean/dmin", False, False),
        ("euclidean/dminsum", False, False),
        ("features/psc-cmi", True, True),
        ("features/fb-inverse", True, True),
        ("other/modular-signed", False, True),
        ("other/user-square", False, False),
        ("mixture/many", True, True),
        ("mixture/negative", False, False),
        ("clustered/euclidean/fl", True, True),
        ("cg/cosine/fl", True, True),
        ("mi/cosine/ld", True, False),
    ],
)
def test_these_properties_are_declared_exactly(name, monotone, submodular):
    function, f = case(name, N)
    assert (function.monotone, function.submodular) == (monotone, submodular)
    assert brute_force_properties(f) == (monotone, submodular)


def test_log_determinant_mutual_information_breaks_diminishing_returns():
    # Item 1 says nothing of the query until item 0 is known.
    function = ds.LogDeterminant([[1, 1], [0, 1]], metric="dot", query=[1, 0], ridge=0.1)
    assert function.marginal_gain([0], 1) > function.marginal_gain([], 1) + 0.5
    assert (function.monotone, function.submodular) == (True, False)


def test_clustered_graph_cut_claims_no_monotony_that_only_the_whole_kernel_has():
    cycle = np.roll(np.eye(3), 1, axis=1)
    function = ds.Clustered(ds.GraphCut(kernel=cycle, lam=0.5), [0, 0, 1])
    assert function.marginal_gain([1], 0) < 0
    assert not function.monotone


def test_default_gamma_is_one_over_the_root_mean_square_distance():
    X = np.random.default_rng(0).normal(5, 3, size=(50, 4))
    typical = np.sqrt(np.mean(formulas.distances(X, X, "euclidean") ** 2))
    assert ds.FacilityLocation(X, metric="euclidean").gamma == pytest.approx(1 / typical)


def test_clustering_finds_the_blobs():
    rng = np.random.default_rng(0)
    blobs = rng.permutation(90) % 3
    X = 10 * np.eye(3)[blobs] + rng.normal(size=(90, 3))
    inner = ds.FacilityLocation(X, metric="euclidean")
    found = ds.Clustered(inner, n_clusters=3)
    assert len(set(zip(found.labels, blobs, strict=True))) == len(set(found.labels)) == 3
    assert (
        found.maximize(9).indices.tolist()
        == ds.Clustered(inner, blobs).maximize(9).indices.tolist()
    )


def test_clustering_a_large_set_by_a_sample():
    rng = np.random.default_rng(0)
    blobs = rng.permutation(21_000) % 4
    X = 20 * np.eye(4)[blobs] + rng.normal(size=(21_000, 4))
    labels = ds.Clustered(ds.GraphCut(X), n_clusters=4).labels
    assert len(set(zip(labels, blobs, strict=True))) == len(set(labels)) == 4


@pytest.mark.parametrize(
    "name",
    [
        "cosine/fl-cmi", "euclidean/gc-cg", "euclidean/sat", "dot/sat", "sparse-rows-euclidean/fl",
        "euclidean/ld-cmi", "euclidean/dminsum", "skewed-kernel/gc", "symmetric-kernel/fl",
        "clustered/euclidean/sat", "euclidean/fl-knn-represented", "cosine/fl-knn",
    ],
)  # fmt: skip
def test_kernels_of_several_blocks(name):
    function, f = case(name, 601)
    picks = function.maximize(12)
    assert picks.value == pytest.approx(f(picks.indices), rel=1e-5)
    assert function.evaluate(picks.indices) == pytest.approx(picks.value, rel=1e-5)

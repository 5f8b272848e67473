"""Which pick stands for each item, and for how much."""

import formulas
import numpy as np
import pytest
import scipy.sparse

import dsubmod as ds

rng = np.random.default_rng(0)
X, R, W = rng.normal(size=(40, 5)), rng.normal(size=(25, 5)), rng.random(40)
S, LABELS = formulas.similarities(X, X, "cosine"), np.arange(40) % 4
SKEWED = rng.random((40, 40))
NEAR = formulas.nearest_only(S, 4)
NOWHERE = -np.inf

CASES = {
    "cosine": (ds.FacilityLocation(X), S, None),
    "weighted": (ds.FacilityLocation(X, weights=W), S, W),
    "dot": (ds.GraphCut(X, metric="dot"), X @ X.T, None),
    "sparse rows": (ds.LogDeterminant(scipy.sparse.csr_array(X)), S, None),
    "distance": (
        ds.DisparityMin(X, metric="euclidean"),
        -formulas.distances(X, X, "euclidean"),
        None,
    ),
    "similarities that underflow": (
        ds.FacilityLocation(X, metric="euclidean", gamma=1000),
        -formulas.distances(X, X, "euclidean"),
        None,
    ),
    "represented": (
        ds.FacilityLocation(X, represented=R, weights=W[:25]),
        formulas.similarities(R, X, "cosine"),
        W[:25],
    ),
    "query": (ds.FacilityLocationQuery(X, query=R), S, None),
    "kernel": (ds.FacilityLocation(kernel=SKEWED), SKEWED, None),
    "knn": (ds.FacilityLocation(X, n_neighbors=4), np.where(NEAR > 0, S, NOWHERE), None),
    "clustered": (
        ds.Clustered(ds.FacilityLocation(X, weights=W), LABELS),
        np.where(LABELS[:, None] == LABELS, S, NOWHERE),
        W,
    ),
    "mixture": (ds.Modular(W) + ds.FacilityLocation(X, weights=W), S, W),
    "measure": (ds.ConditionalGain(ds.FacilityLocation(X), [0, 1]), S, None),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("budget", [0, 3, 9])
def test_items_go_to_their_most_similar_pick(name, budget):
    function, kernel, weights = CASES[name]
    picks = function.maximize(budget)
    options = np.column_stack([np.full(len(kernel), -1e300), kernel[:, picks.indices]])
    expected = np.array([-1, *picks.indices])[options.argmax(axis=1)]
    assert picks.assignment().tolist() == expected.tolist()
    weights = np.ones(len(kernel)) if weights is None else weights
    np.testing.assert_allclose(
        picks.weights(), [weights[expected == j].sum() for j in picks.indices]
    )


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_ties_go_to_the_lowest_index(form):
    picks = (ds.FacilityLocation(kernel=form(np.ones((4, 4)))) + ds.Modular([0, 1, 0, 2])).maximize(
        2
    )
    assert (picks.indices.tolist(), picks.weights().tolist()) == ([3, 1], [0, 4])


def test_a_function_without_similarities_says_so():
    with pytest.raises(ValueError, match="no similarity"):
        ds.FeatureBased(np.abs(X)).maximize(2).weights()

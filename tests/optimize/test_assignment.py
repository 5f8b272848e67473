"""Which pick stands for each item, and for how much."""

import pickle
import tracemalloc

import formulas
import numpy as np
import pytest
import scipy.sparse

import dsubmod as ds
from dsubmod.optimize import assignment
from dsubmod.optimize.scope import Scope
from dsubmod.runtime import threads
from dsubmod.runtime.dask_cluster import DaskCluster
from dsubmod.sources.inspection import inspect_path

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


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(assignment, "BLOCK_ROWS", 16)
    monkeypatch.setattr(assignment, "_FEW_PAIRS", 0)


@pytest.mark.parametrize("name", CASES)
def test_blocks_and_workers_change_nothing(name, client, small_blocks):
    function = CASES[name][0]
    picks = np.sort(function.maximize(6).indices)
    expected = function.__dsubmod_model__().nearest_picks(Scope(picks))
    weights = np.bincount(expected + 1, CASES[name][2], 41)[picks + 1]
    for where in (None, client):
        selection = ds.Selection(picks, np.zeros(6), 0, function=function)
        np.testing.assert_allclose(selection.weights(client=where), weights)
        assert selection.assignment(client=where).tolist() == expected.tolist()


def test_weights_run_where_the_selection_ran(client, small_blocks, monkeypatch, tmp_path):
    picks = ds.select(X, 5, strategy="partitioned", client=client, scratch=tmp_path)
    copy, phases, run = pickle.loads(pickle.dumps(picks)), [], DaskCluster.map
    monkeypatch.setattr(DaskCluster, "map", lambda *of: phases.append(of[1]) or run(*of))
    assert copy.weights().sum() == 40
    assert not phases
    assert picks.weights().tolist() == copy.weights().tolist()
    assert phases == ["assign"]
    assert not list(tmp_path.iterdir())


def test_weights_hold_nothing_per_item(tmp_path, monkeypatch):
    monkeypatch.setattr(assignment, "BLOCK_ROWS", 1024)
    monkeypatch.setattr(assignment, "_MOST_TASKS", 16)
    monkeypatch.setattr(threads, "cpu_count", lambda: 2)
    n_items = 300_000
    np.save(tmp_path / "x.npy", np.random.default_rng(0).random((n_items, 2), np.float32))
    picks = ds.Selection([5, 9], [0, 0], 0, function=ds.FacilityLocation(tmp_path / "x.npy"))
    tracemalloc.start()
    try:
        assert picks.weights().sum() == n_items
        assert tracemalloc.get_traced_memory()[1] < 2 * n_items
    finally:
        tracemalloc.stop()


def test_an_assignment_is_stored_whole_or_not_at_all(tmp_path, small_blocks, monkeypatch):
    import zarr

    picks, path = ds.select(X, 5), tmp_path / "nearest.zarr"
    assert picks.assignment(out=path) == str(path)
    with pytest.raises(ValueError, match="exists"):
        picks.assignment(out=path)
    with monkeypatch.context() as patch:
        patch.setattr(assignment, "_assign", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            picks.assignment(out=path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert zarr.open_group(path, mode="r")["assignment"][:].tolist() == picks.assignment().tolist()
    assert inspect_path(path, verify=True)["problems"] == []


def test_workers_store_an_assignment(client, tmp_path, monkeypatch):
    import zarr

    monkeypatch.setattr(assignment, "_FEW_PAIRS", 0)
    rows = np.random.default_rng(0).normal(size=(assignment.BLOCK_ROWS + 9, 2))
    picks = ds.Selection([3, 1], [0, 0], 0, function=ds.FacilityLocation(rows, metric="dot"))
    path = picks.assignment(out=tmp_path / "nearest.zarr", client=client)
    stored = zarr.open_group(path, mode="r")["assignment"][:]
    assert stored.tolist() == np.where(rows @ rows[3] > rows @ rows[1], 3, 1).tolist()


def test_an_approximate_assignment_is_close_and_is_not_kept():
    rows = np.random.default_rng(0).normal(size=(2500, 24))
    picks = ds.Selection(range(2000), np.zeros(2000), 0, function=ds.FacilityLocation(rows))
    nearest = formulas.cosines(rows[2000:], rows[:2000]).argmax(axis=1)
    assert picks.weights(approximate=True).sum() == 2500
    assert 0.7 < np.mean(picks.assignment(approximate=True)[2000:] == nearest) < 1
    assert picks.weights().tolist() == (1 + np.bincount(nearest, minlength=2000)).tolist()

"""Inputs that have broken selection libraries, each with the right result."""

import os
import pickle
import random
import signal
import subprocess
import sys
import time

import dask.array
import numpy as np
import pytest
import scipy.sparse

import dsubmod as ds

OPTIMIZERS = ["auto", "naive", "lazy", "stochastic", "lazier"]
EXACT = OPTIMIZERS[:3]


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def two_blobs(first, second):
    centres = np.repeat([[5.0, 0], [-5, 0]], [first, second], axis=0)
    return centres + 0.3 * normal(first + second, 2)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_singular_kernel_is_named(optimizer):
    function = ds.LogDeterminant(kernel=np.ones((5, 5)), ridge=0)
    with pytest.raises(ValueError, match=r"singular.*pick 2"):
        function.maximize(3, optimizer=optimizer)
    with pytest.raises(ValueError, match="singular"):
        function.maximize(1, optimizer=optimizer, initial=[0, 1])
    with pytest.raises(ValueError, match="singular"):
        function.evaluate([0, 1])
    assert len(function.maximize(3, optimizer=optimizer, stop="negative_gain")) == 1


@pytest.mark.parametrize("optimizer", ["stochastic", "lazier"])
def test_a_sample_of_copies_does_not_make_the_kernel_singular(optimizer):
    X = np.vstack([np.tile([1.0, 0, 0], (60, 1)), [[0, 1, 0], [0, 0, 1]]])
    function = ds.LogDeterminant(X, metric="dot", ridge=0)
    assert {60, 61} < set(function.maximize(3, optimizer=optimizer, epsilon=0.9).indices)


@pytest.mark.parametrize("optimizer", ["stochastic", "lazier"])
@pytest.mark.parametrize(
    ("budget", "epsilon"), [(10, 1e-4), (30, 0.9), (40, 0.999999), (1, 1e-300)]
)
def test_any_sample_size_fills_the_budget(optimizer, budget, epsilon):
    picks = ds.FacilityLocation(normal(40, 3)).maximize(
        budget, optimizer=optimizer, epsilon=epsilon
    )
    assert len(set(picks.indices)) == len(picks) == budget


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_ties(optimizer, form):
    for kernel in (np.zeros((10, 10)), 1 - np.eye(10), np.ones((10, 10))):
        picks = ds.FacilityLocation(kernel=form(kernel)).maximize(8, optimizer=optimizer)
        assert len(set(picks.indices)) == 8
        assert optimizer not in EXACT or picks.indices.tolist() == list(range(8))
    assert picks.gains.tolist() == [10] + [0] * 7


FAMILIES = [
    ds.FacilityLocation, ds.GraphCut, ds.LogDeterminant, ds.SaturatedCoverage, ds.DisparitySum,
    ds.DisparityMin, ds.DisparityMinSum, ds.FeatureBased, ds.SetCover, ds.ProbabilisticSetCover,
    lambda X: ds.FacilityLocation(X, n_neighbors=4, metric="euclidean"),
    lambda X: ds.FacilityLocationQuery(X, query=np.ones(X.shape[1])),
    lambda X: ds.ConcaveOverModular(X, query=np.ones(X.shape[1]), metric="euclidean"),
    lambda X: ds.Clustered(ds.FacilityLocation(X), n_clusters=1),
]  # fmt: skip


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("optimizer", ["auto", "stochastic"])
def test_full_and_empty_rankings(family, optimizer):
    X = np.random.default_rng(0).random((9, 3))
    assert sorted(family(X).maximize(9, optimizer=optimizer).indices) == list(range(9))
    empty = family(X).maximize(0, optimizer=optimizer)
    assert (len(empty), empty.value) == (0, 0)
    assert family(X[:1]).maximize(1, optimizer=optimizer).indices.tolist() == [0]
    with pytest.raises(ValueError, match=r"12 .* 9 items"):
        family(X).maximize(12, optimizer=optimizer)


@pytest.mark.parametrize("family", [ds.FacilityLocation, ds.SaturatedCoverage])
def test_a_quadratic_job_is_refused_before_any_row_is_read(family):
    def unreadable(block):
        raise AssertionError("a chunk was computed")

    lazy = dask.array.zeros((7_000_000, 8), chunks=(1_000_000, 8))
    lazy = lazy.map_blocks(unreadable, meta=np.empty((0, 8)))
    with pytest.raises(ValueError, match=r"7,000,000 items needs .*TB .*select"):
        family(lazy, metric="euclidean").maximize(10)


def test_stating_properties_builds_no_neighbours():
    lazy = dask.array.full((1000, 8), np.nan)  # reading it would be an error
    function = 2 * ds.GraphCut(lazy, n_neighbors=5)
    assert (function.submodular, function.monotone) == (True, False)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_initial_combines_with_each_optimizer(optimizer):
    function = ds.FacilityLocation(normal(20, 4))
    picks = function.maximize(3, initial=[1, 5], optimizer=optimizer)
    assert len(set(picks.indices) - {1, 5}) == len(picks) == 3
    values = [function.evaluate([1, 5, *picks.indices[:size]]) for size in range(4)]
    np.testing.assert_allclose(picks.gains, np.diff(values), atol=1e-5)


@pytest.mark.parametrize("family", [ds.FacilityLocation, ds.GraphCut, ds.LogDeterminant])
@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_private_vectors_need_not_be_items(family, metric):
    function = family(two_blobs(10, 10), metric=metric, private=[5.0, 0])
    assert function.maximize(1).indices[0] >= 10


@pytest.mark.parametrize("family", FAMILIES)
def test_indices_are_rows_of_the_whole_input(family):
    X = np.random.default_rng(0).random((30, 5))
    chunked = family(dask.array.from_array(X, chunks=(10, 5))).maximize(15).indices
    assert chunked.tolist() == family(X).maximize(15).indices.tolist()
    assert chunked.max() >= 10


@pytest.mark.parametrize("family", FAMILIES[:7])
def test_euclidean_picks_ignore_shift_and_scale(family):
    X = normal(60, 5)
    picks = family(X, metric="euclidean").maximize(8).indices.tolist()
    for moved in (X + 100, 1000 * X, 1000 * (X + 100), X / 1e6):
        assert family(moved, metric="euclidean").maximize(8).indices.tolist() == picks
        assert len(family(moved).maximize(8)) == 8


def test_a_kernel_mixes_with_scores():
    picks = (ds.FacilityLocation(kernel=np.eye(3)) + ds.Modular([0, 5, 0])).maximize(1)
    assert (picks.indices.tolist(), picks.gains.tolist()) == ([1], [6])


@pytest.mark.parametrize(
    ("family", "phases"),
    [(ds.FacilityLocation, ["kernel", "greedy"]), (ds.FeatureBased, ["greedy"])],
)
def test_progress_shows_every_phase(family, phases, capsys):
    function = family(np.abs(normal(300, 4)))
    function.maximize(5)
    assert capsys.readouterr().err == ""
    function.maximize(5, progress=True)
    shown = capsys.readouterr().err
    assert all(phase in shown for phase in phases)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1.0])
def test_bad_features_are_refused_before_the_first_pick(bad, capsys):
    X = np.ones((100_000, 4), np.float32)
    X[99_998, 2] = bad
    with pytest.raises(ValueError, match=r"row 99,?998"):
        ds.FeatureBased(X).maximize(100, progress=True)
    assert "greedy" not in capsys.readouterr().err


ENDLESS = """
import sys, time, numpy as np, dsubmod as ds
X = np.random.default_rng(0).random((100_000, 64), np.float32)
try:
    {}.maximize(50_000, optimizer="naive", progress=True)
except KeyboardInterrupt:
    print(time.process_time())
"""


@pytest.mark.parametrize("function", ["ds.FeatureBased(X)", "ds.DisparitySum(X)"])
def test_ctrl_c_ends_greedy_within_a_second_of_work(function):
    import psutil

    command = [sys.executable, "-c", ENDLESS.format(function)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    # A test run started in the background inherits an ignored SIGINT.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, **pipes) as child:
        signal.signal(signal.SIGINT, handler)
        try:
            shown = b""
            while b"greedy" not in shown:
                shown += (more := os.read(child.stderr.fileno(), 4096))
                assert more, shown

            # Processor time, not the clock, so that a busy machine does not matter.
            def worked():
                return sum(psutil.Process(child.pid).cpu_times()[:2])

            started = worked()
            while (signalled := worked()) < started + 0.2:
                time.sleep(0.02)
            child.send_signal(signal.SIGINT)
            assert float(child.communicate(timeout=120)[0]) - signalled < 1
        finally:
            child.kill()


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_weights_count_each_blob(metric):
    picks = ds.FacilityLocation(two_blobs(7, 3), metric=metric).maximize(2)
    assert picks.weights().tolist() == [7, 3]
    assert picks.assignment().tolist() == np.repeat(picks.indices, [7, 3]).tolist()


@pytest.mark.parametrize("optimizer", ["stochastic", "lazier"])
def test_the_seed_alone_decides(optimizer):
    function, states = ds.FacilityLocation(normal(200, 4)), []
    for _ in range(2):
        states.append(pickle.dumps((np.random.get_state(), random.getstate())))
        one, again, other = (
            function.maximize(10, optimizer=optimizer, epsilon=0.5, seed=seed).indices.tolist()
            for seed in (1, 1, 2)
        )
    assert one == again != other
    assert states[0] == states[1]


def test_a_repeated_neighbour_is_one_edge():
    kernel = scipy.sparse.csr_array(([1, 0.8, 0.8], [0, 3, 3], [0, 3, 3, 3, 3]), shape=(4, 4))
    for family in (ds.FacilityLocation, lambda kernel: ds.GraphCut(kernel=kernel, lam=0)):
        assert family(kernel=kernel).evaluate([3]) == pytest.approx(0.8)
    assert kernel.nnz == 3


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("n_neighbors", [None, 4])
def test_zero_vectors_have_cosine_zero_to_everything(form, n_neighbors):
    X = form(np.array([[0.0, 0], [0, 0], [1, 0], [0, 1]]))
    function = ds.FacilityLocation(X, n_neighbors=n_neighbors)
    assert [function.evaluate([item]) for item in range(4)] == [2, 2, 2.5, 2.5]
    assert ds.GraphCut(X, lam=1, n_neighbors=n_neighbors).evaluate([0, 1]) == 2
    assert ds.DisparitySum(X).evaluate([0, 1]) == 1
    assert ds.LogDeterminant(X).evaluate([0, 1]) == pytest.approx(np.log(2))


def test_a_small_job_imports_nothing_heavy():
    code = (
        "import sys, dsubmod; assert 'numpy' not in sys.modules; import numpy as np;"
        "dsubmod.FacilityLocation(np.eye(9)).maximize(2).weights(); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numba", "distributed", "dask", "scipy", "zarr", "pandas"} & set(loaded)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_selection_can_be_shipped(family):
    picks = family(np.random.default_rng(0).random((9, 3))).maximize(4)
    copy = pickle.loads(pickle.dumps(picks))
    assert (copy.indices.tolist(), copy.value) == (picks.indices.tolist(), picks.value)
    assert copy.function.maximize(4).gains.tolist() == picks.gains.tolist()

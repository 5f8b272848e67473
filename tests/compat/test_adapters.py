"""What callers rely on besides the numbers, and Submodlib's faults that are left out."""

import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy.sparse import csr_matrix

import dsubmod
import dsubmod.compat as submodlib
from dsubmod.compat import (
    ClusteredFunction,
    ConcaveOverModularFunction,
    DisparityMinFunction,
    DisparitySumFunction,
    FacilityLocationConditionalGainFunction,
    FacilityLocationFunction,
    FacilityLocationMutualInformationFunction,
    FeatureBasedFunction,
    GraphCutFunction,
    GraphCutMutualInformationFunction,
    LogDeterminantFunction,
    LogDeterminantMutualInformationFunction,
    ProbabilisticSetCoverFunction,
    SetCoverFunction,
    helper,
)

N = 40
DATA = np.random.default_rng(0).normal(size=(N, 4))
QUERY = np.random.default_rng(1).normal(size=(2, 4))
LABELS = [item % 3 for item in range(N)]
OPTIMIZERS = ["NaiveGreedy", "LazyGreedy", "StochasticGreedy", "LazierThanLazyGreedy"]
VECTORS = {"data": DATA, "queryData": QUERY}

BUILDERS = {
    "dense": lambda: FacilityLocationFunction(N, "dense", data=DATA.tolist()),
    "sparse": lambda: FacilityLocationFunction(N, "sparse", data=DATA, num_neighbors=5),
    "clustered": lambda: ClusteredFunction(N, "GraphCut", DATA, "multi", LABELS, 3, lambdaVal=0.2),
    "graph cut": lambda: GraphCutFunction(N, "dense", 0.4, data=DATA),
    "sparse log det": lambda: LogDeterminantFunction(N, "sparse", 4, data=DATA, num_neighbors=5),
    "log det MI": lambda: LogDeterminantMutualInformationFunction(N, 2, 1, **VECTORS),
    "concave": lambda: ConcaveOverModularFunction(N, 2, **VECTORS, metric="euclidean"),
    "disparity sum": lambda: DisparitySumFunction(N, "dense", data=DATA, metric="euclidean"),
    "disparity min": lambda: DisparityMinFunction(N, "dense", data=DATA),
    "cover": lambda: SetCoverFunction(N, [{item % 7, item % 5} for item in range(N)], 7),
    "features": lambda: FeatureBasedFunction(N, DATA.tolist(), 4, False),
}


@pytest.fixture(params=BUILDERS)
def function(request):
    return BUILDERS[request.param]()


def indices(picks):
    return [index for index, _ in picks]


def by_score(scores):
    return GraphCutMutualInformationFunction(len(scores), 1, np.array(scores, float)[:, None])


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_full_ranking_is_a_plain_list(function, optimizer):
    picks = function.maximize(N, optimizer)
    assert type(picks) is list
    assert {tuple(map(type, pick)) for pick in picks} == {(int, float)}
    assert sorted(indices(picks)) == list(range(N))
    value = function.evaluate(set(indices(picks[:9])))
    assert sum(gain for _, gain in picks[:9]) == pytest.approx(value, abs=1e-4)
    assert function.maximize(0, optimizer) == []


def test_each_call_starts_afresh_and_objects_pickle(function):
    first = function.maximize(6)
    function.setMemoization({1, 2})
    copy = pickle.loads(pickle.dumps(function))
    assert copy.evaluateWithMemoization({1, 2}) == pytest.approx(function.evaluate({1, 2}))
    assert function.maximize(6) == copy.maximize(6) == first


@pytest.mark.parametrize("strategy", ["exact", "partitioned"])
def test_select_takes_an_adapter(function, strategy):
    selection = dsubmod.select(function, 5, strategy=strategy)
    assert len(set(selection.indices.tolist())) == 5
    value = function.evaluate(set(selection.indices.tolist()))
    assert selection.value == pytest.approx(value, rel=5e-3, abs=1e-5)


def test_select_on_a_cluster_gives_the_adapters_picks(client):
    data = np.random.default_rng(2).normal(size=(600, 8))
    labels = (np.arange(600) % 4).tolist()
    function = FacilityLocationFunction(
        600, "clustered", data=data, num_clusters=4, cluster_labels=labels
    )
    selection = dsubmod.select(function, 20, client=client, strategy="partitioned")
    assert selection.indices.tolist() == indices(function.maximize(20))


@pytest.mark.parametrize(
    "build",
    [
        lambda n, data: FacilityLocationFunction(n, "sparse", data=data, num_neighbors=8),
        lambda n, data: GraphCutFunction(n, "sparse", 0.3, data=data, num_neighbors=8),
        lambda n, data: LogDeterminantFunction(n, "sparse", 9, data=data, num_neighbors=8),
        lambda n, data: DisparitySumFunction(n, "sparse", None, data, "dot", 8),
        lambda n, data: DisparityMinFunction(n, "sparse", None, data, "euclidean", 8),
        lambda n, data: FacilityLocationFunction(n, "clustered", data=data, num_clusters=40),
        lambda n, data: ClusteredFunction(n, "DisparityMin", data, "single", np.arange(n) % 40, 40),
    ],
)
def test_sparse_and_clustered_modes_build_no_square_matrix(build):
    n = 12_000
    data = np.random.default_rng(3).normal(size=(n, 4))
    tracemalloc.start()
    try:
        assert len(build(n, data).maximize(5)) == 5
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < n * n  # a quarter of the matrix in float32


@pytest.mark.parametrize("optimizer", OPTIMIZERS[2:])
def test_stochastic_runs_differ_from_call_to_call_but_not_from_program_to_program(optimizer):
    state = np.random.get_state()[1].copy()
    function, again = by_score(range(500)), by_score(range(500))
    runs = [function.maximize(10, optimizer, epsilon=0.5) for _ in range(2)]
    assert runs[0] != runs[1]
    assert again.maximize(10, optimizer, epsilon=0.5) == runs[0]
    assert (np.random.get_state()[1] == state).all()


@pytest.mark.parametrize(("epsilon", "sample_size"), [(1, 1), (4, 4), (160, 160), (0.5, 139)])
def test_sample_size(epsilon, sample_size):
    class Counting(dsubmod.SetFunction):
        n_calls = 0

        def evaluate(self, items):
            return len(items)

        def marginal_gain(self, items, item):
            self.n_calls += 1
            return 1.0

    counting = Counting(1_000)
    submodlib.SetFunction(1_000, counting, None).maximize(5, "StochasticGreedy", epsilon=epsilon)
    assert counting.n_calls == 5 * sample_size


def test_lazy_greedy_on_disparity_finds_what_naive_greedy_does():
    function = DisparitySumFunction(N, "dense", data=DATA)
    assert function.maximize(8, "LazyGreedy") == function.maximize(8, "NaiveGreedy")


def test_a_gain_below_one_is_not_zero():
    picks = by_score([2, 0.5, 0, -1]).maximize(4, stopIfZeroGain=True)
    assert picks == [(0, 2), (1, 0.5)]


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("sensitive", [False, True])
def test_every_optimizer_keeps_to_a_cost_budget(optimizer, sensitive):
    costs = np.linspace(1, 9, N)
    options = {"costs": costs.tolist(), "costSensitiveGreedy": sensitive}
    spent = costs[indices(by_score(range(N)).maximize(100, optimizer, **options))].sum()
    assert 91 < spent <= 100


def test_a_fractional_count_is_rounded_up():
    assert len(by_score(range(9)).maximize(2.5)) == 3


def test_a_singular_kernel_is_an_error_and_the_object_stays_usable():
    function = LogDeterminantFunction(5, "dense", 0, sijs=np.ones((5, 5)))
    with pytest.raises(ValueError, match="singular"):
        function.maximize(3)
    assert function.maximize(1) == [(4, 0)]


def test_an_asymmetric_kernel_counts_with_its_mean_in_a_log_determinant():
    kernel = np.array([[1, 0.2], [0.6, 1]])
    value = LogDeterminantFunction(2, "dense", 0, sijs=kernel).evaluate({0, 1})
    assert value == pytest.approx(np.log(1 - 0.4**2))


def test_no_private_items():
    kernel = helper.create_kernel(DATA, "cosine")
    function = FacilityLocationConditionalGainFunction(N, 0, kernel, np.empty((N, 0)))
    assert function.maximize(4) == FacilityLocationFunction(N, "dense", sijs=kernel).maximize(4)


def test_sparse_features():
    dense = [[0, 2, 0], [1, 0, 0], [0, 4, 3]]
    pairs = [[(1, 2)], [(0, 1)], [(1, 4), (2, 3)]]
    for features in (pairs, csr_matrix(dense)):
        value = FeatureBasedFunction(3, features, 3, True).evaluate({0, 2})
        assert value == pytest.approx(np.log(2.5) + np.log(2))


def test_data_is_copied_at_construction():
    data = DATA.astype(np.float32)
    functions = [FacilityLocationFunction(N, "dense", data=data, metric="dot") for _ in range(2)]
    expected = functions[0].maximize(3)
    data[:] = 0
    assert functions[1].maximize(3) == expected


def test_verbose_prints_the_picks(capsys):
    by_score([1, 3]).maximize(1, verbose=True)
    assert capsys.readouterr().out == "picked 1 with gain 3\n"


def test_ignored_input_is_named():
    with pytest.warns(UserWarning, match="data is ignored"):
        FacilityLocationFunction(N, "dense", sijs=np.eye(N), data=DATA)
    with pytest.warns(UserWarning, match="data_sijs is ignored"):
        FacilityLocationMutualInformationFunction(N, 2, np.eye(N), **VECTORS)


def test_libraries_that_import_submodlib_can_be_redirected():
    program = """
import sys, dsubmod.compat
sys.modules["submodlib"] = sys.modules["submodlib_cpp"] = dsubmod.compat
import submodlib
from submodlib.functions.facilityLocation import FacilityLocationFunction
from submodlib.functions.featureBased import FeatureBased as same
from submodlib.helper import create_kernel
from submodlib_cpp import FeatureBased
assert FacilityLocationFunction is submodlib.functions.facilityLocation.FacilityLocationFunction
assert FacilityLocationFunction is dsubmod.compat.FacilityLocationFunction
assert FeatureBased.logarithmic is FeatureBased.Type.logarithmic is same.logarithmic
print(FacilityLocationFunction(1, "dense", sijs=create_kernel([[2.0]], "dot")).maximize(1))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "[(0, 4.0)]\n", done.stderr


def facility(mode="dense", n=N, **arguments):
    return FacilityLocationFunction(n, mode, **arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: facility(), "data is missing"),
        (lambda: facility("thin", data=DATA), "mode must be one of"),
        (lambda: facility(n=2, data=[[1, 2], [3]]), "data"),
        (lambda: facility(n=2, data=[[1, 2], [3, "x"]]), "data"),
        (lambda: facility(n=5, data=DATA), "data has 40 rows"),
        (lambda: facility(data=DATA, metric="l1"), "metric must be one of"),
        (lambda: facility(data=np.where(DATA[7, 1] == DATA, np.nan, DATA)), "row 7"),
        (lambda: facility(data=DATA, num_neighbors=3), "num_neighbors applies"),
        (lambda: facility("sparse", data=DATA), "num_neighbors must be"),
        (lambda: facility("sparse", data=DATA, num_neighbors=41), "only 40 items"),
        (lambda: facility("sparse", sijs=np.eye(N)), "sijs must be a sparse"),
        (lambda: facility(sijs=np.eye(3)), "sijs must have the shape"),
        (lambda: facility(sijs=np.full((N, N), np.inf)).maximize(1), "row 0"),
        (lambda: facility(data=DATA, separate_rep=True), "n_rep"),
        (lambda: facility(data=DATA, separate_rep=True, n_rep=2), "data_rep is missing"),
        (lambda: facility("sparse", data=DATA, separate_rep=True), "needs mode='dense'"),
        (lambda: facility("clustered", data=DATA, cluster_labels=LABELS, num_clusters=2), "row 2"),
        (lambda: facility("clustered", data=DATA, num_clusters=0), "num_clusters"),
        (lambda: ClusteredFunction(N, "SetCover", DATA, "multi"), "f_name"),
        (lambda: GraphCutFunction(N, "dense", -1, data=DATA), "lambdaVal"),
        (lambda: FacilityLocationMutualInformationFunction(N, 2, np.eye(N)), "query_sijs"),
        (lambda: FacilityLocationMutualInformationFunction(N, 3, **VECTORS), "queryData has 2"),
        (lambda: GraphCutMutualInformationFunction(N, 2, np.ones((2, N))), "query_sijs must have"),
        (lambda: SetCoverFunction(2, [{0}, {3}], 3), "row 1 lists 3"),
        (lambda: SetCoverFunction(2, [{0}, {"a"}], 3), "whole numbers"),
        (lambda: SetCoverFunction(2, [{0}, {1}], 2, [1]), "concept_weights"),
        (lambda: ProbabilisticSetCoverFunction(1, [[0.5, 2]], 2).maximize(1), "probabilities"),
        (lambda: FeatureBasedFunction(N, DATA, 5, False), "4 columns"),
        (lambda: FeatureBasedFunction(N, DATA, 4, False, mode="cube"), "mode must be one of"),
        (lambda: by_score([1, 2]).maximize(3), "only 2 items"),
        (lambda: by_score([1, 2]).maximize(-1), "budget"),
        (lambda: by_score([1, 2]).maximize(1, "Greedy"), "optimizer"),
        (lambda: by_score([1, 2]).maximize(1, "StochasticGreedy", epsilon=0), "epsilon"),
        (lambda: by_score([1, 2]).maximize(1, costs=[1]), "costs"),
        (lambda: by_score([1, 2]).maximize(1, costSensitiveGreedy=True), "needs costs"),
        (lambda: by_score([1, 2]).evaluate({2}), "no item 2"),
        (lambda: by_score([1, 2]).evaluate({0.5}), "item indices"),
        (lambda: by_score([1, 2]).marginalGain(set(), -1), "no item -1"),
        (lambda: helper.create_kernel(DATA, "cosine", "sparse", 3, X_rep=DATA), "X_rep"),
        (lambda: helper.create_kernel(DATA, "cosine", method="fast"), "method"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_lazy_greedy_on_gains_that_can_grow_refreshes_only_the_best_bound():
    rows = np.random.default_rng(0).random((405, 12))
    function = LogDeterminantMutualInformationFunction(
        n=400, num_queries=5, lambdaVal=0.1, data=rows[5:], queryData=rows[:5]
    )
    held, bounds = [], [function.marginalGain(set(), item) for item in range(400)]
    while len(held) < 25:
        fresh = set()
        while (item := int(np.argmax(bounds))) not in fresh:
            bounds[item] = function.marginalGain(set(held), item)
            fresh.add(item)
        held.append(item)
        bounds[item] = -np.inf
    lazy, naive = (
        [item for item, _ in function.maximize(25, optimizer, show_progress=False)]
        for optimizer in ("LazyGreedy", "NaiveGreedy")
    )
    assert lazy == held != naive

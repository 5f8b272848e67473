"""The same program, run on Submodlib and on dsubmod.compat, gives the same answers."""

import inspect
import os
from enum import Enum
from functools import partial
from importlib import import_module

import numpy as np
import pytest
from scipy.sparse import csr_matrix

import dsubmod.compat as compat

REQUIRED = os.environ.get("DSUBMOD_REQUIRE_SUBMODLIB")  # so that CI cannot pass by skipping
submodlib = (import_module if REQUIRED else pytest.importorskip)("submodlib")
submodlib_cpp = import_module("submodlib_cpp")

pytestmark = pytest.mark.filterwarnings("ignore:.*scipy.sparse.csr:DeprecationWarning")

N, N_REP, N_QUERIES, N_PRIVATES, N_CONCEPTS, BUDGET = 30, 12, 3, 4, 25, 8
METRICS = ("cosine", "euclidean", "dot")
CLASSES = sorted(name for name in dir(submodlib) if name.endswith("Function"))

random = np.random.default_rng(0)
DATA, REP, QUERY, PRIVATE = (
    random.normal(0.1, 0.4, (size, 5)) for size in (N, N_REP, N_QUERIES, N_PRIVATES)
)
LABELS = random.permutation(np.arange(N) % 3).tolist()
ASYMMETRIC = random.uniform(-0.3, 1, (N, N))
SYMMETRIC = (ASYMMETRIC + ASYMMETRIC.T) / 2
STORED = (random.random((N, N)) < 0.2) | np.eye(N, dtype=bool)
SPARSE_SYMMETRIC, SPARSE_ASYMMETRIC = (csr_matrix(k * STORED) for k in (SYMMETRIC, ASYMMETRIC))
TO_REP, TO_QUERY, TO_PRIVATE = (
    random.uniform(-0.4, 1, shape) for shape in ((N_REP, N), (N, N_QUERIES), (N, N_PRIVATES))
)
COVER = [set(random.choice(N_CONCEPTS, random.integers(4)).tolist()) for _ in range(N)]
PROBS = (random.random((N, N_CONCEPTS)) * (random.random((N, N_CONCEPTS)) < 0.4)).tolist()
WEIGHTS = random.uniform(0.5, 2, N_CONCEPTS).tolist()
COSTS = random.uniform(0.5, 3, N).tolist()
SUBSETS = [set(random.choice(N, size, replace=False).tolist()) for size in (0, 1, 2, 3, 6, 11)]


def parameters(name):
    return inspect.signature(getattr(submodlib, name)).parameters


def fill(name, **given):
    """Complete a class's arguments, with every parameter away from its default."""
    common = {
        "n": N,
        "num_queries": N_QUERIES,
        "num_privates": N_PRIVATES,
        "lambdaVal": 3.5 if "LogDet" in name else 0.3,
        "magnificationEta": 0.8,
        "queryDiversityEta": 0.6,
        "privacyHardness": 0.7,
        "num_concepts": N_CONCEPTS,
        "query_concepts": set(range(15)),
        "private_concepts": set(range(10, 20)),
    }
    return {key: value for key, value in (common | given).items() if key in parameters(name)}


def given_kernels(kernel):
    return {
        "data_sijs": kernel,
        "query_sijs": TO_QUERY,
        "private_sijs": TO_PRIVATE,
        "query_query_sijs": SYMMETRIC[:N_QUERIES, :N_QUERIES],
        "private_private_sijs": SYMMETRIC[-N_PRIVATES:, -N_PRIVATES:],
        "query_private_sijs": SYMMETRIC[:N_QUERIES, -N_PRIVATES:],
    }


def cases():
    """Yield (class name, variant, arguments)."""
    for name in CLASSES:
        takes = parameters(name)
        if "num_neighbors" in takes:
            yield from mode_cases(name, "ggsijs" if "ggsijs" in takes else "sijs")
        elif name == "ConcaveOverModularFunction":
            for mode in ("logarithmic", "squareRoot", "inverse"):
                yield name, f"{mode}-kernel", {"mode": mode, "query_sijs": abs(TO_QUERY)}
                for metric in METRICS:
                    vectors = {"data": abs(DATA), "queryData": abs(QUERY), "metric": metric}
                    yield name, f"{mode}-{metric}", {"mode": mode, **vectors}
            for mode in ("logarithmic", "inverse"):
                yield name, f"{mode}-signed", {"mode": mode, "query_sijs": TO_QUERY / 5}
        elif takes.keys() & {"queryData", "privateData"}:
            for metric in METRICS:
                vectors = {"data": DATA, "queryData": QUERY, "privateData": PRIVATE}
                yield name, metric, {**vectors, "metric": metric}
            yield name, "symmetric", given_kernels(SYMMETRIC)
            if "data_sijs" in takes:
                yield name, "asymmetric", given_kernels(ASYMMETRIC)
        elif "num_concepts" in takes:
            yield name, "weighted", {"cover_set": COVER, "probs": PROBS, "concept_weights": WEIGHTS}
            yield name, "unweighted", {"cover_set": COVER, "probs": PROBS}
    for mode in ("logarithmic", "squareRoot", "inverse"):
        features = np.column_stack([DATA, np.ones(N)]).tolist()
        given = {"features": features, "numFeatures": 6, "sparse": False, "mode": mode}
        yield "FeatureBasedFunction", mode, given
        yield "FeatureBasedFunction", f"{mode}-weighted", given | {"featureWeights": WEIGHTS[:6]}
    for metric in METRICS[:2]:
        given = {"data": DATA, "metric": metric, "num_clusters": 3}
        clustered = given | {"mode": "clustered"}
        yield "FacilityLocationFunction", f"birch-{metric}", clustered
        yield "FacilityLocationFunction", f"labels-{metric}", clustered | {"cluster_labels": LABELS}
        for family in ("FacilityLocation", "GraphCut", "LogDeterminant", *DISPARITIES):
            for mode in ("single", "multi"):
                clustered = given | {"f_name": family, "mode": mode, "cluster_lab": LABELS}
                yield "ClusteredFunction", f"{family}-{mode}-{metric}", clustered
    positive = {"mode": "clustered", "data": abs(DATA), "num_clusters": 3, "cluster_labels": LABELS}
    yield "FacilityLocationFunction", "labels-cosine-positive", positive
    birch = {"data": DATA, "f_name": "FacilityLocation", "mode": "single", "metric": "dot"}
    yield "ClusteredFunction", "birch-dot", birch


def mode_cases(name, kernel):
    for metric in METRICS:
        given = {"data": DATA, "metric": metric}
        yield name, f"dense-{metric}", given | {"mode": "dense"}
        yield name, f"sparse-{metric}", given | {"mode": "sparse", "num_neighbors": 6}
    dense, sparse = {"mode": "dense", "separate_rep": False}, {"mode": "sparse", "num_neighbors": 6}
    yield name, "dense-symmetric", dense | {kernel: SYMMETRIC}
    yield name, "sparse-symmetric", sparse | {kernel: SPARSE_SYMMETRIC}
    positive = abs if name == "DisparityMinFunction" else np.positive  # see has_faulty_gains
    yield name, "dense-asymmetric", dense | {kernel: positive(ASYMMETRIC)}
    yield name, "sparse-asymmetric", sparse | {kernel: SPARSE_ASYMMETRIC}
    if "n_rep" in parameters(name):
        separate = {"mode": "dense", "separate_rep": True, "n_rep": N_REP}
        for metric in METRICS:
            vectors = {"data": DATA, "data_rep": REP, "metric": metric}
            yield name, f"represented-{metric}", separate | vectors
        kernels = {"sijs": TO_REP, "mgsijs": TO_REP, "ggsijs": ASYMMETRIC}
        yield name, "represented-kernel", separate | kernels
    if kernel == "ggsijs":
        yield name, "mgsijs-alone", dense | {"mgsijs": SYMMETRIC}
        yield name, "mgsijs-and-data", separate | {"mgsijs": TO_REP, "data": DATA}
        yield name, "ggsijs-and-data", separate | vectors | {"ggsijs": SYMMETRIC}


DISPARITIES = ("DisparitySum", "DisparityMin")
CASES = {f"{name}-{variant}": (name, fill(name, **given)) for name, variant, given in cases()}
# Otherwise Submodlib's value depends on the order of a hash set; only its `maximize` is repeatable.
WITH_VALUES = [case for case in CASES if not ("LogDet" in case and "asymmetric" in case)]
# Here its gains outside `maximize` depend on whether the memoized set was set or updated.
WITH_GAINS = [case for case in WITH_VALUES if case != "DisparityMinFunction-dense-asymmetric"]


def has_faulty_gains(case):
    """Whether Submodlib's gains contradict its values. Ours follow the values."""
    name, arguments = CASES[case]
    if name == "FacilityLocationFunction":  # a cluster's first gain counts negative cosines
        return arguments["mode"] == "clustered" and case.endswith("cosine")
    # Its values cap the distance at 1, which only negative similarities exceed.
    return "DisparityMin" in case and not case.endswith(("euclidean", "dense-asymmetric"))


def value_gain(function, held, item):
    return function.evaluate(held | {item}) - function.evaluate(held)


def build(case):
    """Return the case's function from dsubmod.compat, and from Submodlib."""
    name, arguments = CASES[case]
    functions = []
    for library, enums in ((compat, compat), (submodlib, submodlib_cpp)):
        own = {}
        if name in ("FeatureBasedFunction", "ConcaveOverModularFunction"):
            own["mode"] = getattr(getattr(enums, name.removesuffix("Function")), arguments["mode"])
        functions.append(getattr(library, name)(**arguments | own))
    return functions


def close(value):
    return pytest.approx(value, rel=1e-4, abs=1e-4)


def assert_same_picks(ours, theirs):
    assert [index for index, _ in ours] == [index for index, _ in theirs]
    assert [gain for _, gain in ours] == close([gain for _, gain in theirs])


def test_every_class_has_cases():
    assert {name for name, _ in CASES.values()} == set(CLASSES) - {"SetFunction"}
    assert len(CLASSES) == 26


def describe(function):
    return [
        (name, getattr(parameter.default, "name", parameter.default), parameter.kind)
        for name, parameter in inspect.signature(function).parameters.items()
    ]


@pytest.mark.parametrize("name", CLASSES)
def test_signature_and_module(name):
    theirs = getattr(submodlib, name)
    module = import_module(theirs.__module__.replace("submodlib", "dsubmod.compat"))
    assert getattr(module, name) is getattr(compat, name) is getattr(compat.functions, name)
    assert issubclass(getattr(compat, name), compat.SetFunction)
    assert describe(getattr(compat, name)) == describe(theirs)


def test_signatures_of_methods_and_helpers():
    for name in (name for name in vars(submodlib.SetFunction) if not name.startswith("_")):
        ours, theirs = (getattr(library.SetFunction, name) for library in (compat, submodlib))
        assert describe(ours) == describe(theirs)
    for name, theirs in vars(submodlib.helper).items():
        theirs = getattr(theirs, "py_func", theirs)
        if getattr(theirs, "__module__", None) == "submodlib.helper":
            assert describe(getattr(compat.helper, name)) == describe(theirs), name


@pytest.mark.parametrize("name", ["FeatureBased", "ConcaveOverModular"])
def test_enums(name):
    ours, theirs = getattr(compat, name), getattr(submodlib_cpp, name)
    assert issubclass(ours, Enum)
    members = {key: int(member) for key, member in theirs.Type.__members__.items()}
    assert {member.name: int(member) for member in ours} == members


@pytest.mark.parametrize("case", WITH_VALUES)
def test_values(case):
    ours, theirs = build(case)
    assert ours.getEffectiveGroundSet() == theirs.getEffectiveGroundSet() == set(range(N))
    assert [ours.evaluate(s) for s in SUBSETS] == close([theirs.evaluate(s) for s in SUBSETS])


@pytest.mark.parametrize("case", WITH_GAINS)
def test_gains_and_memoization(case):
    ours, theirs = build(case)
    for subset in SUBSETS:
        ours.setMemoization(subset)
        theirs.setMemoization(subset)
        if has_faulty_gains(case):
            value = theirs.evaluate(subset)
            expected = [value_gain(theirs, subset, item) for item in range(N)]
        else:
            expected = [theirs.marginalGain(subset, item) for item in range(N)]
            memoized = [theirs.marginalGainWithMemoization(subset, item) for item in range(N)]
            assert memoized == close(expected)
            value = theirs.evaluateWithMemoization(subset)
        assert [ours.marginalGain(subset, item) for item in range(N)] == close(expected)
        assert [ours.marginalGainWithMemoization(subset, j) for j in range(N)] == close(expected)
        assert ours.evaluateWithMemoization(subset) == close(value)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("optimizer", ["NaiveGreedy", "LazyGreedy"])
def test_picks(case, optimizer):
    ours, theirs = build(case)
    picks = ours.maximize(BUDGET, optimizer, show_progress=False)
    assert len(picks) == BUDGET
    if has_faulty_gains(case):
        expected = greedy_on_values(theirs)
    else:  # Submodlib's lazy greedy returns a disparity function's items in index order
        their_optimizer = "NaiveGreedy" if "Disparity" in case else optimizer
        expected = theirs.maximize(BUDGET, their_optimizer, show_progress=False)
    held = set()
    for (index, gain), (their_index, their_gain) in zip(picks, expected, strict=True):
        assert gain == close(their_gain)
        if index != their_index:  # allowed at a tie only
            theirs.setMemoization(held)
            gain_of = partial(value_gain, theirs) if has_faulty_gains(case) else theirs.marginalGain
            assert gain_of(held, index) == pytest.approx(gain_of(held, their_index), abs=1e-5)
            break
        held.add(index)


def greedy_on_values(function):
    held, picks = set(), []
    for _ in range(BUDGET):
        gain, item = max((value_gain(function, held, j), j) for j in set(range(N)) - held)
        picks.append((item, gain))
        held.add(item)
    return picks


@pytest.mark.parametrize(
    "case",
    [
        "SetCoverFunction-unweighted",
        "SetCoverMutualInformationFunction-unweighted",
        "DisparitySumFunction-dense-cosine",
        "DisparitySumFunction-dense-euclidean",
        "DisparityMinFunction-dense-euclidean",
    ],
)
def test_naive_greedy_breaks_exact_ties_alike(case):
    assert_same_picks(*(f.maximize(N - 1, show_progress=False) for f in build(case)))


@pytest.mark.parametrize("optimizer", ["NaiveGreedy", "LazyGreedy"])
@pytest.mark.parametrize("sensitive", [False, True])
@pytest.mark.parametrize("budget", [1, 4.5, 14])
@pytest.mark.parametrize(
    "case", ["FacilityLocationFunction-dense-asymmetric", "GraphCutFunction-dense-euclidean"]
)
def test_costs(case, budget, sensitive, optimizer):
    options = {"costs": COSTS, "costSensitiveGreedy": sensitive, "show_progress": False}
    assert_same_picks(*(f.maximize(budget, optimizer, **options) for f in build(case)))


@pytest.mark.parametrize("optimizer", ["NaiveGreedy", "LazyGreedy"])
@pytest.mark.parametrize("zero", [False, True])
@pytest.mark.parametrize("negative", [False, True])
@pytest.mark.parametrize("scores", [[3, -2, 0, 5, -7, -9], [3, -2, 4, 5, -7, -9]])
def test_stop_rules(scores, negative, zero, optimizer):
    kernel = np.array(scores, float)[:, None]
    functions = (lib.GraphCutMutualInformationFunction(6, 1, kernel) for lib in (compat, submodlib))
    picks = (f.maximize(5, optimizer, zero, negative, show_progress=False) for f in functions)
    assert_same_picks(*picks)


@pytest.mark.parametrize("mode", ["logarithmic", "squareRoot"])
def test_items_are_passed_over_while_their_gain_is_undefined(mode):
    kernel = np.random.default_rng(1).uniform(-1.3, 1.5, (60, N_QUERIES))
    ours = compat.ConcaveOverModularFunction(60, N_QUERIES, kernel, mode=mode)
    their_mode = getattr(submodlib_cpp.ConcaveOverModular, mode)
    theirs = submodlib.ConcaveOverModularFunction(60, N_QUERIES, kernel, mode=their_mode)
    assert any(np.isnan(theirs.marginalGain(set(), item)) for item in range(60))
    assert_same_picks(*(f.maximize(BUDGET, show_progress=False) for f in (ours, theirs)))


def test_memoization_step_by_step_and_after_maximize():
    traces = []
    for function in build("FacilityLocationFunction-dense-cosine"):
        held = {index for index, _ in function.maximize(3, show_progress=False)}
        trace = [function.evaluateWithMemoization(held)]
        for item in (4, 9, 4, 17):
            trace.append(function.marginalGainWithMemoization(held, item))
            function.updateMemoization(held, item)
            held.add(item)
            trace += [function.evaluate({0, 1}), function.evaluateWithMemoization(held)]
        function.clearMemoization()
        traces.append([*trace, function.marginalGainWithMemoization(set(), 4)])
    assert traces[0] == close(traces[1])


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("represented", [None, REP])
@pytest.mark.parametrize("method", ["sklearn", "np", "scipy", "rowwise", "other"])
def test_dense_kernels(method, represented, metric, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # "rowwise" writes a file
    if metric == "dot" and method in ("scipy", "other"):
        method = "sklearn"
    if method == "other" and represented is not None:  # Submodlib's takes equal sizes only
        expected = submodlib.helper.create_kernel(DATA, metric, X_rep=-DATA, method=method).T
        represented = -DATA
    else:
        expected = submodlib.helper.create_kernel(DATA, metric, X_rep=represented, method=method)
    kernel = compat.helper.create_kernel(DATA.tolist(), metric, "dense", -1, 1, represented, method)
    assert type(kernel) is np.ndarray
    np.testing.assert_allclose(kernel, expected, atol=1e-5)


@pytest.mark.parametrize("metric", METRICS[:2])
@pytest.mark.parametrize("n_neighbors", [1, 5, N, -1])
def test_sparse_kernels(n_neighbors, metric):
    ours, theirs = (
        lib.helper.create_kernel(DATA, metric, "sparse", n_neighbors) for lib in (compat, submodlib)
    )
    assert type(ours) is type(theirs)
    np.testing.assert_allclose(ours.toarray(), theirs.toarray(), atol=1e-5)


@pytest.mark.parametrize("metric", METRICS[:2])
@pytest.mark.parametrize("labels", [None, LABELS])
def test_cluster_kernels(labels, metric):
    ours, theirs = (
        lib.helper.create_cluster_kernels(DATA, metric, labels, 3) for lib in (compat, submodlib)
    )
    assert (ours[0], ours[2]) == (theirs[0], theirs[2])
    for kernel, expected in zip(ours[1], theirs[1], strict=True):
        np.testing.assert_allclose(kernel, expected, atol=1e-5)
    assert compat.helper.create_cluster_kernels(DATA, metric, labels, 3, True)[1:] == (None, None)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("cos_sim_square", [DATA]), ("cos_sim_rectangle", [DATA, REP]), ("euc_dis", [DATA, REP])],
)
def test_small_helpers(name, arguments):
    ours, theirs = (getattr(lib.helper, name)(*arguments) for lib in (compat, submodlib))
    np.testing.assert_allclose(ours, theirs, atol=1e-5)

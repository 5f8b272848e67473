"""The forms that arguments may take, and the one-line refusal of those that they may not."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import dsubmod as ds

X = np.random.default_rng(0).random((8, 3))
K = X @ X.T
FL, GC, LD = ds.FacilityLocation, ds.GraphCut, ds.LogDeterminant
AB = list("aaaaabbb")
csr = scipy.sparse.csr_array


def spoilt(array, value, row=5):
    array = np.array(array, dtype=object if value is None else float)
    array[row] = value
    return array


def assert_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        call()
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": None}, "budget or a target"),
        ({"target": 1}, "not both"),
        *(({"budget": bad}, "budget") for bad in (-1, 2.5, 9, np.nan, np.inf, True, [2], 10**400)),
        *(({"budget": bad}, "budget") for bad in ("2", "101%", "-1%", "%", "nan%", "1/0%", "")),
        ({"budget": 7, "initial": [0], "exclude": [1]}, "7 .* only 6"),
        ({"budget": -1, "costs": np.ones(8)}, "budget"),
        *(({"budget": None, "target": bad}, "target") for bad in (np.nan, np.inf, "1")),
        *(({"optimizer": bad}, "optimizer") for bad in ("LazyGreedy", None, 1)),
        *(({"epsilon": bad}, "epsilon") for bad in (0, 1, -1, np.nan, "0.1")),
        *(({"seed": bad}, "seed") for bad in (-1, 0.5, "1", np.random.default_rng(0))),
        *(({"stop": bad}, "stop") for bad in ("zero", True)),
        *(
            ({"costs": spoilt(np.ones(8), bad)}, "costs.*row 5")
            for bad in (0, -1, np.nan, np.inf, None)
        ),
        *(
            ({"costs": bad}, "costs")
            for bad in (np.ones(7), 1, np.ones((8, 2)), AB, "price", {0: 1})
        ),
        ({"costs": [1, [2, 3], 1, 1, 1, 1, 1, 1]}, "costs"),
        ({"costs": np.ma.masked_greater(np.arange(1.0, 9), 5)}, "costs.*row 5"),
        *(({"initial": bad}, "initial") for bad in ([8], [-1], [0.5], [True], "held", [[0, 1]])),
        *(({"exclude": bad}, "exclude") for bad in ([8], [-1], ["a"], np.ones(7, bool))),
        ({"quotas": "equal"}, "quotas need groups"),
        *(({"groups": bad}, "groups") for bad in (AB[:7], "label", 3)),
        ({"groups": spoilt(np.ones(8), np.nan)}, "groups: row 5"),
        ({"groups": spoilt(np.ones(8), np.nan).astype(object)}, "groups: row 5"),
        ({"groups": [*AB[:5], None, "b", "b"]}, "groups: row 5"),
        ({"groups": [*AB[:5], np.nan, "b", "b"]}, "groups: row 5"),
        ({"groups": [None, *AB[1:]]}, "groups: row 0"),
        ({"groups": pd.Series([*AB[:5], None, "b", "b"], dtype="string")}, "groups: row 5"),
        *(({"groups": AB, "quotas": bad}, "quotas") for bad in ("even", "", 2, [1, 1])),
        ({"groups": AB, "quotas": {"c": 1}}, "no item is labelled 'c'.*'a', 'b'"),
        *(
            ({"groups": AB, "quotas": {"a": bad}}, r"quotas\['a'\]")
            for bad in (-1, 0.5, "1", (2, 1), (1, 2, 3), (np.nan, 2))
        ),
        ({"budget": 6, "groups": AB, "quotas": {"b": 4}}, "4 items labelled 'b', but only 3"),
        ({"groups": AB, "quotas": {"a": 2, "b": 1}}, "at least 3 of the budget, which is 2"),
        ({"groups": AB, "quotas": {"a": 1, "b": 0}}, "at most 1 picks"),
    ],
)
def test_bad_options_are_refused_before_the_data_is_read(options, message):
    unreadable = FL(spoilt(X, np.nan, row=7))
    assert_refused(lambda: unreadable.maximize(**{"budget": 2} | options), message)


VECTORS = ("represented", "query", "private")
BAD_FUNCTIONS = [
    (FL, {}, "give the data"),
    *((FL, {"data": bad}, "data") for bad in (X[:0], X[:, :0], X[None], X + 1j, 3, "nowhere.npy")),
    *((FL, {"data": spoilt(X, bad)}, "data.*row 5") for bad in (np.nan, np.inf, 1e300)),
    (FL, {"data": csr(spoilt(X, np.nan))}, "data.*row 5"),
    (FL, {"data": X * 1e30, "metric": "dot"}, "scale the data"),
    (FL, {"data": X, "metric": "manhattan"}, "metric"),
    (FL, {"data": X, "gamma": 1}, "gamma applies"),
    *((FL, {"data": X, "metric": "euclidean", "gamma": g}, "gamma") for g in (0, -1, "1", 1e300)),
    *((FL, {"data": X, "n_neighbors": bad}, "n_neighbors") for bad in (0, 1.5, "3")),
    (FL, {"kernel": K, "n_neighbors": 2}, "n_neighbors"),
    (FL, {"kernel": K, "represented": X}, "represented"),
    (FL, {"data": X[:5], "kernel": K}, "8 columns .* 5 items"),
    *((FL, {"kernel": bad}, "kernel") for bad in (K[0], K[:0], K + 1j, "nowhere.npy")),
    *(
        (family, {"kernel": form(K + spoilt(0 * K, bad, (5, 5)))}, "kernel.*row 5")
        for family in (FL, GC, LD, ds.SaturatedCoverage, ds.DisparityMin)
        for form in (np.asarray, np.float32)
        for bad in (np.nan, -np.inf)
    ),
    (FL, {"kernel": csr(spoilt(K, np.nan))}, "kernel.*row 5"),
    *((FL, {"data": X, name: X[:, :2]}, name) for name in VECTORS),
    *((FL, {"data": X, n: spoilt(X, np.nan)}, f"{n}.*row 5") for n in VECTORS),
    *((FL, {"data": X, "query": bad}, "query") for bad in (X[:0], [], np.array(1), [[1, 2], [3]])),
    (FL, {"data": X, "query": X, "query_kernel": K}, "not both"),
    (FL, {"kernel": K, "query": X}, "query_kernel"),
    (FL, {"kernel": K, "query_kernel": K[:2]}, "query_kernel.*transpose"),
    (FL, {"kernel": K, "private_kernel": spoilt(K, np.nan)}, "private_kernel.*row 5"),
    (FL, {"data": X, "weights": spoilt(np.ones(8), -1)}, "weights.*row 5"),
    (FL, {"data": X, "represented": X[:3], "weights": np.ones(8)}, "weights.*3 entries"),
    *((f, {"data": X, n: bad}, n) for f in (FL, LD) for n in ("eta", "nu") for bad in (-1, None)),
    *((GC, {"data": X, "lam": bad}, "lam") for bad in (-1, np.inf, "1")),
    (GC, {"kernel": K[:5]}, "square"),
    (GC, {"data": X, "represented": X[:3], "n_neighbors": 2}, "square"),
    (GC, {"query_kernel": K, "metric": "nearest"}, "metric"),
    (LD, {"data": X, "ridge": -1}, "ridge"),
    (LD, {"kernel": np.triu(K)}, "symmetric"),
    (LD, {"kernel": -5 * np.eye(8)}, "positive definite"),
    (LD, {"data": X, "query": X, "eta": 9}, "eta and nu"),
    (LD, {"kernel": K, "query_kernel": K[:, :2]}, "query_query_kernel"),
    (LD, {"kernel": K, "query_kernel": K[:, :2], "query_query_kernel": K}, "2 x 2"),
    (LD, {"kernel": K, "private_private_kernel": K}, "private_private_kernel"),
    *(
        (family, sparse, "sparse or kNN kernel: .")
        for family in (LD, ds.DisparitySum, ds.DisparityMin, ds.DisparityMinSum)
        for sparse in ({"kernel": csr(K)}, {"data": X, "n_neighbors": 3})
    ),
    (ds.DisparitySum, {"data": X, "metric": "dot"}, "distance"),
    *((ds.SaturatedCoverage, {"data": X, "alpha": bad}, "alpha") for bad in (0, 1.5)),
    (ds.FacilityLocationQuery, {"data": X}, "needs query"),
    (ds.FacilityLocationQuery, {"query": X}, "needs the data"),
    (ds.ConcaveOverModular, {"data": X, "query": X, "concave": np.sqrt}, "concave"),
    (ds.FeatureBased, {"data": X, "concave": "square"}, "concave"),
    (ds.FeatureBased, {"data": csr(spoilt(X, -1))}, "row 5"),
    (ds.FeatureBased, {"data": X, "weights": [1, 1]}, "weights"),
    (ds.FeatureBased, {"data": [[0.5, 2.0], [3.0]]}, "data: row 0"),
    (ds.FeatureBased, {"data": [{"a": 1}, {"a": "many"}]}, "data: row 1"),
    (ds.FeatureBased, {"data": [{"a": 1}, {"a": np.nan}]}, "data.*row 1"),
    (ds.ProbabilisticSetCover, {"data": spoilt(X, 1.5)}, "row 5"),
    (ds.ProbabilisticSetCover, {"data": X, "query": 2 * X}, "query"),
    (ds.SetCover, {"data": [[0], [1, -2]]}, "row 1"),
    (ds.SetCover, {"data": [[0.0, 1.0], [1.0, 0.0]]}, "row 0.*array"),
    (ds.SetCover, {"data": [[True, False], [False, True]]}, "row 0.*array"),
    (ds.SetCover, {"data": [["a"], [["b"]]]}, "row 1"),
    (ds.SetCover, {"data": [["a"], "bc"]}, "row 1"),
    (ds.SetCover, {"data": [["a"], None]}, "row 1"),
    (ds.SetCover, {"data": [["a"], ["b"]], "weights": [1, 2]}, "weights"),
    (ds.SetCover, {"data": [["a"], ["b"]], "weights": {"a": -1}}, "weights"),
    (ds.SetCover, {"data": [["a"], ["b"]], "weights": {"A": 2}}, "weights.*'A'"),
    (ds.SetCover, {"data": [["a"], ["b"]], "query": ["A"]}, "query.*'A'"),
    (ds.SetCover, {"data": [["a"], ["b"]], "query": 3}, "query"),
    (ds.SetCover, {"data": X, "private": [3]}, "private"),
    *((ds.Modular, {"scores": bad}, "scores") for bad in ([], X, AB, "quality", [1, np.nan])),
    (ds.Modular, {"scores": [1, 2], "data": X}, "scores"),
    (ds.Clustered, {"function": X, "labels": AB}, "function"),
    (ds.Clustered, {"function": FL(X)}, "labels or n_clusters"),
    (ds.Clustered, {"function": FL(X), "labels": AB, "n_clusters": 2}, "labels or n_clusters"),
    (ds.Clustered, {"function": FL(X), "labels": AB[:3]}, "labels"),
    *((ds.Clustered, {"function": FL(X), "n_clusters": bad}, "n_clusters") for bad in (0, 9, 1.5)),
    (ds.Clustered, {"function": FL(kernel=K), "n_clusters": 2}, "needs data"),
    (ds.Clustered, {"function": ds.ConditionalGain(FL(X), [0]), "labels": AB}, "apply the measure"),
    (ds.Clustered, {"function": ds.SaturatedCoverage(kernel=K[:3]), "labels": AB}, "square"),
    (ds.MutualInformation, {"function": FL(X), "query": X}, "query"),
    (ds.MutualInformation, {"function": FL(X), "query": None}, "query"),
    (ds.ConditionalGain, {"function": FL(X), "private": [8]}, "private"),
    (lambda: FL(X) + FL(X[:5]), {}, "8 and 5 items"),
    (lambda: np.nan * FL(X), {}, "weight"),
    (lambda: FL(X) * FL(X), {}, "unsupported operand"),
    (ds.SetFunction, {"n_items": 0}, "n_items"),
    (ds.SetFunction, {"n_items": 3}, "must define evaluate"),
]  # fmt: skip


@pytest.mark.parametrize(("family", "arguments", "message"), BAD_FUNCTIONS)
@pytest.mark.filterwarnings("error")
def test_bad_arguments_of_functions(family, arguments, message):
    assert_refused(lambda: family(**arguments).maximize("100%"), message)


@pytest.mark.parametrize("bad", [[8], [-1], [0.5], X, "ab"])
def test_bad_items(bad):
    assert_refused(lambda: FL(X).evaluate(bad), "items")
    assert_refused(lambda: FL(X).marginal_gain(bad, 0), "items")


@pytest.mark.parametrize("bad", [8, -1, 0.5, [0, 1], None, True])
def test_bad_item(bad):
    assert_refused(lambda: FL(X).marginal_gain([0], bad), "item")


def test_a_user_s_mistakes_are_named_and_their_errors_pass_through():
    class Forgetful(ds.SetFunction):
        def __init__(self):
            pass

    class Returning(ds.SetFunction):
        def __init__(self, answer):
            super().__init__(4)
            self.evaluate = answer

    assert_refused(lambda: Forgetful().maximize(1), r"super\(\).__init__")
    assert_refused(lambda: Forgetful() + FL(X), r"super\(\).__init__")
    assert_refused(lambda: Returning(lambda A: np.nan if 2 in A else 0).maximize(1), "item 2")
    with pytest.raises(ZeroDivisionError):
        Returning(lambda A: 1 / (2 - len(A))).maximize(3)


def picks_of(function, **options):
    return function.maximize(4, **options).indices.tolist()


def test_any_layout_of_the_data_gives_the_same_picks_and_is_left_alone(tmp_path):
    whole = np.random.default_rng(0).integers(1, 9, (30, 5))
    np.save(tmp_path / "data.npy", whole)
    forms = [
        *(whole.astype(dtype) for dtype in ("f2", "f4", ">f4", "f8", "u1")),
        np.asfortranarray(whole, "f4"),
        np.repeat(whole, 2, axis=0).astype("f4")[::2],
        np.load(tmp_path / "data.npy", mmap_mode="r"),
    ]
    for family in (FL, GC, LD, ds.SaturatedCoverage, ds.DisparityMinSum, ds.FeatureBased):
        expected = picks_of(family(whole))
        for data in (*forms, whole.tolist(), pd.DataFrame(whole), tmp_path / "data.npy"):
            assert picks_of(family(data)) == expected
    for family in (FL, GC, ds.SaturatedCoverage, ds.DisparitySum):
        expected = picks_of(family(kernel=whole[:5]))
        assert all(picks_of(family(kernel=kernel[:5])) == expected for kernel in forms)
    assert all(np.array_equal(form, whole) for form in forms)


def test_read_only_sparse_arrays():
    frozen = csr(K.astype(np.float32))
    for array in (frozen.data, frozen.indices, frozen.indptr):
        array.flags.writeable = False
    for family in (FL, GC, ds.SaturatedCoverage):
        assert picks_of(family(kernel=frozen)) == picks_of(family(kernel=K))
    for family in (FL, ds.FeatureBased, ds.SetCover):
        assert picks_of(family(frozen)) == picks_of(family(K))


def test_sparse_rows_stay_sparse():
    wide = scipy.sparse.hstack([csr(X), csr((8, 2_000_000))]).tocsr()
    tall = scipy.sparse.vstack([wide, csr((50_000, wide.shape[1]))])  # 400 GB if it were dense
    assert picks_of(ds.FeatureBased(tall)) == picks_of(ds.FeatureBased(X))
    assert picks_of(ds.FacilityLocationQuery(tall, query=wide[:2])) == picks_of(
        ds.FacilityLocationQuery(X, query=X[:2])
    )


def test_columns_stand_for_arrays():
    price, held = np.arange(1.0, 9), np.arange(8) == 2
    columns = {"vector": list(X), "price": price, "kind": AB, "held": held}
    frame = pd.DataFrame(columns, index=list("stuvwxyz"))

    def run(data, price, kind, held):
        function = ds.Clustered(FL(data, weights=price), kind) + ds.Modular(price, data=data)
        return function.maximize(15, costs=price, groups=kind, quotas={"a": 2}, initial=held)

    named, given = run(frame, "price", "kind", "held"), run(X, price, AB, held)
    assert named.indices.tolist() == given.indices.tolist()
    assert named.ids.tolist() == frame.index[given.indices].tolist()


@pytest.mark.parametrize("one", [X[2], X[2].tolist(), pd.Series(X[2]), csr(X[2:3])])
def test_a_query_may_be_a_single_vector(one):
    assert ds.FacilityLocationQuery(X, query=one).maximize(1).indices.tolist() == [2]


@pytest.mark.parametrize("family", [FL, GC, LD, ds.SetCover])
def test_an_empty_private_set_changes_nothing(family):
    for nothing in (X[:0], []):
        assert family(X, private=nothing).evaluate([1, 2]) == family(X).evaluate([1, 2])


@pytest.mark.filterwarnings("error")
def test_a_huge_eta_lifts_the_cap_and_a_huge_nu_leaves_nothing():
    picks = FL(X, query=X[0], eta=1e300).maximize(3)
    assert picks.gains.tolist() == FL(X).maximize(3).gains.tolist()
    assert FL(X, private=X[0], nu=1e300).evaluate([1, 2]) == 0


def test_concepts_may_be_anything_hashable():
    for concepts in (
        [["cat", "dog"], ["dog", "dog"], ["eel", "cat"]],
        pd.Series([np.array([7, 2**40]), np.array([2**40]), np.array([3, 7])]),
        [{(0, 1), "x"}, {"x"}, frozenset([2, (0, 1)])],
    ):
        assert ds.SetCover(concepts).maximize(3).gains.tolist() == [2, 1, 0]
        assert ds.FeatureBased(concepts).evaluate([0, 2]) == pytest.approx(2 + np.sqrt(2))
    assert ds.SetCover([[], []]).maximize(2).value == 0


def test_concepts_that_no_item_holds_count_for_nothing():
    assert ds.SetCover([[0, 1], [2]], query=[1, 99]).evaluate([0, 1]) == 1
    assert ds.SetCover([["a"], ["b"]], weights={"a": 5, "z": 9}).evaluate([0, 1]) == 6


def test_a_term_of_weight_zero_is_not_computed():
    mixture = 0 * LD(kernel=np.ones((8, 8)), ridge=0) + FL(X)
    assert picks_of(mixture) == picks_of(FL(X))
    assert mixture.evaluate([0, 1]) == FL(X).evaluate([0, 1])
    assert (0 * FL(X)).maximize(2).value == 0

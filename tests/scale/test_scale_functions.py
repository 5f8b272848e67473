"""Every function and option through the partitioned plan, judged by `maximize` and `evaluate`."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.cluster import KMeans

import dsubmod as ds
from dsubmod.optimize.solve import Outcome
from dsubmod.scale import job
from dsubmod.scale.merge import Merger
from dsubmod.scale.sampled.sizes import SampledSizes

N = 9000
rng = np.random.default_rng(0)
LABELS = rng.choice(30, N, p=np.arange(1, 31) / 465)
X = (rng.normal(size=(30, 12))[LABELS] + 0.6 * rng.normal(size=(N, 12))).astype(np.float32)
OTHERS = X[LABELS < 12].repeat(4, axis=0) + 0.3 * rng.normal(size=(4 * (LABELS < 12).sum(), 12))
QUERY, PRIVATE = X[:5] + 0.1, X[5:9] + 0.1
FEATURES = rng.random((N, 40)) ** 6
CONCEPTS = scipy.sparse.random_array(
    (N, 3000), density=0.002, random_state=np.random.default_rng(1), format="csr"
)
QUALITY = rng.random(N) * (LABELS == 3)
COSTS = rng.uniform(0.5, 3, N)


class Spread(ds.SetFunction):
    def __init__(self):
        super().__init__(N, monotone=True, submodular=True)

    def evaluate(self, items):
        return float(np.sqrt(FEATURES[items, :4].sum(axis=0)).sum())


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """Without the floor of work these jobs get a large one's plan. The sweep covers the floor."""
    monkeypatch.setattr("dsubmod.scale.linked.sizes.FLOOR_PAIRS", 0)


pytestmark = pytest.mark.filterwarnings("error:these picks are no better")

FUNCTIONS = {
    "facility": lambda: ds.FacilityLocation(X),
    "facility euclidean": lambda: ds.FacilityLocation(X + 100, metric="euclidean"),
    "facility dot": lambda: ds.FacilityLocation(X, metric="dot"),
    "facility weights": lambda: ds.FacilityLocation(X, weights=COSTS**6 * (LABELS % 2)),
    "facility query": lambda: ds.FacilityLocation(X, query=QUERY, eta=1.2),
    "facility private": lambda: ds.FacilityLocation(X, private=PRIVATE),
    "facility represented": lambda: ds.FacilityLocation(X, represented=OTHERS),
    "facility few represented": lambda: ds.FacilityLocation(X, represented=OTHERS[::20]),
    "facility sparse rows": lambda: ds.FacilityLocation(scipy.sparse.csr_array(X.clip(0.5) - 0.5)),
    "facility neighbours": lambda: ds.FacilityLocation(X, n_neighbors=20),
    "flqmi": lambda: ds.FacilityLocationQuery(X, query=QUERY, eta=0.3),
    "concave over modular": lambda: ds.ConcaveOverModular(X, query=QUERY),
    "graph cut": lambda: ds.GraphCut(X, lam=20),
    "graph cut euclidean": lambda: ds.GraphCut(X, metric="euclidean", private=PRIVATE),
    "graph cut represented": lambda: ds.GraphCut(X, represented=OTHERS),
    "graph cut query": lambda: ds.GraphCut(X, query=QUERY),
    "log determinant": lambda: ds.LogDeterminant(X, private=PRIVATE),
    "log determinant query": lambda: ds.LogDeterminant(X, query=QUERY),
    "disparity sum": lambda: ds.DisparitySum(X, metric="euclidean"),
    "disparity min": lambda: ds.DisparityMin(X),
    "disparity min sum": lambda: ds.DisparityMinSum(X),
    "saturated": lambda: ds.SaturatedCoverage(X, alpha=0.01),
    "set cover": lambda: ds.SetCover(CONCEPTS),
    "probabilistic cover": lambda: ds.ProbabilisticSetCover(CONCEPTS),
    "features": lambda: ds.FeatureBased(FEATURES),
    "modular": lambda: ds.Modular(QUALITY),
    "quality in one cluster": lambda: ds.FacilityLocation(X) + 30 * ds.Modular(QUALITY),
    "two spaces": lambda: ds.FacilityLocation(X) + ds.FacilityLocation(FEATURES),
    "near and far terms": lambda: ds.FacilityLocation(X) + 0.001 * ds.GraphCut(X),
    "clustered in a sum": lambda: (
        ds.Clustered(ds.FacilityLocation(X), LABELS) + ds.FeatureBased(FEATURES)
    ),
    "conditional gain": lambda: ds.ConditionalGain(ds.FacilityLocation(X), np.arange(40)),
    "mutual information": lambda: ds.MutualInformation(ds.FeatureBased(FEATURES), np.arange(40)),
    "user's": Spread,
}


def score(function, picks, exact, held=()):
    """0 is a random subset and 1 is exact greedy."""
    draws = [np.random.default_rng(s).choice(N, len(exact), replace=False) for s in range(3)]
    random = np.mean([function.evaluate([*held, *draw]) for draw in draws])
    return (function.evaluate([*held, *picks.indices]) - random) / (exact.value - random)


def check_result(function, picks, held=()):
    assert not picks.exact
    assert len(set(picks.indices)) == len(picks)
    value = function.evaluate([*held, *picks.indices])
    assert picks.value == pytest.approx(value, rel=0.005)
    assert picks.gains.sum() + function.evaluate(held) == pytest.approx(value, rel=0.005)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_partitioned_is_nearly_as_good_as_exact(name):
    function = FUNCTIONS[name]()
    picks = ds.select(function, 80, strategy="partitioned")
    assert len(picks) == 80
    check_result(function, picks)
    assert score(function, picks, function.maximize(80)) > 0.95


@pytest.fixture(params=["facility", "features", "regions", "rounds"])
def function(request, monkeypatch):
    if request.param in ("regions", "rounds"):
        monkeypatch.setattr(job, "MERGE_BYTES", 4e6 if request.param == "regions" else 6e5)
        monkeypatch.setattr(job.Job, "group_rows", 1500)
    linked = request.param in ("facility", "regions")
    return FUNCTIONS["facility" if linked else "features"]()


def both(function, budget=None, **options):
    picks = ds.select(function, budget, strategy="partitioned", **options)
    check_result(function, picks, options.get("initial", ()))
    return picks, function.maximize(budget, **options)


def test_plain_budget(function):
    picks, exact = both(function, 300)
    assert len(picks) == 300
    assert score(function, picks, exact) > 0.9


def test_costs(function):
    picks, exact = both(function, 200.0, costs=COSTS)
    assert 197 < COSTS[picks.indices].sum() <= 200
    assert score(function, picks, exact) > 0.85


def test_initial_and_exclude(function):
    held, barred = np.flatnonzero(LABELS > 25)[:300], np.arange(0, N, 2)
    picks, exact = both(function, 150, initial=held, exclude=barred)
    assert len(picks) == 150
    assert not np.isin(picks.indices, [*held, *barred]).any()
    assert score(function, picks, exact, held) > 0.9


@pytest.mark.parametrize("quotas", ["equal", "proportional", {0: 15, 1: (20, 25), 29: (0, 1)}])
def test_quotas(function, quotas):
    picks, exact = both(function, 300, groups=LABELS, quotas=quotas)
    counts, wanted = (np.bincount(LABELS[s.indices], minlength=30) for s in (picks, exact))
    assert len(picks) == 300
    if isinstance(quotas, str):
        assert counts.tolist() == wanted.tolist()
    else:
        assert (counts[0], 20 <= counts[1] <= 25, counts[29] <= 1) == (15, True, True)
    assert score(function, picks, exact) > 0.8


def test_costs_with_minimums(function):
    picks, _ = both(function, 150.0, costs=COSTS, groups=LABELS, quotas={0: (12, None), 2: 20})
    counts = np.bincount(LABELS[picks.indices])
    assert counts[0] >= 12
    assert counts[2] == 20
    assert COSTS[picks.indices].sum() <= 150


@pytest.mark.parametrize("costs", [None, COSTS])
def test_target(function, costs):
    target = function.maximize(150).value
    picks, exact = both(function, target=target, costs=costs)
    assert function.evaluate(picks.indices) >= target * (1 - 1e-6)
    prices = np.ones(N) if costs is None else costs
    assert prices[picks.indices].sum() <= 1.25 * prices[exact.indices].sum()


def test_target_with_minimums(function):
    target = function.maximize(20).value
    picks, _ = both(function, target=target, groups=LABELS, quotas={0: (10, None)})
    assert (LABELS[picks.indices] == 0).sum() >= 10
    assert function.evaluate(picks.indices) >= target * (1 - 1e-6)


def test_unreachable_target_says_how_far_it_got():
    with pytest.raises(ValueError, match=r"cannot be reached: the value gets to 8\d\d\d"):
        ds.select(X, target=10 * N, strategy="partitioned")


@pytest.mark.parametrize("optimizer", ["naive", "stochastic", "lazier"])
def test_optimizers(optimizer):
    function = FUNCTIONS["facility"]()
    picks, exact = both(function, 60, optimizer=optimizer, seed=3)
    assert score(function, picks, exact) > 0.95


def test_stop_at_zero_gain():
    copies = np.eye(25)[np.arange(N) % 25]
    picks = ds.select(copies, 200, stop="zero_gain", strategy="partitioned")
    assert sorted(picks.indices % 25) == list(range(25))


@pytest.mark.parametrize("n, budget", [(1, 1), (5, 0), (5, 5), (2500, 2500), (N, 4000)])
@pytest.mark.parametrize("family", [ds.FacilityLocation, ds.GraphCut])
def test_extreme_budgets(family, n, budget):
    function = family(X[:n])
    picks = ds.select(function, budget, strategy="partitioned")
    assert len(picks) == budget
    check_result(function, picks)


@pytest.mark.parametrize("partition", ["random", "kmeans", LABELS])
@pytest.mark.parametrize("name", ["facility", "log determinant"])
def test_partitions(name, partition):
    function = FUNCTIONS[name]()
    picks = ds.select(function, 80, strategy="partitioned", partition=partition)
    assert score(function, picks, function.maximize(80)) > 0.95


def test_random_parts_nominate_the_whole_budget_and_the_best_one_can_win(monkeypatch):
    function = FUNCTIONS["features"]()
    options = {"strategy": "partitioned", "partition": "random", "initial": [3, 4]}
    merged = ds.select(function, 600, **options)
    assert score(function, merged, function.maximize(600, initial=[3, 4]), [3, 4]) > 0.99
    # A share that is less than the budget, and a merge that takes the worst nominees.
    monkeypatch.setattr(SampledSizes, "nominated_share", lambda *_: 0.01)

    def careless(self, problem, n_picks):
        picks = self.pool.items[np.argsort(self.pool.scores)[2 : 2 + n_picks]]
        value = function.evaluate([3, 4, *picks])
        gains = np.full(n_picks, (value - function.evaluate([3, 4])) / n_picks)
        return Outcome(picks, gains, value, exact=False)

    monkeypatch.setattr(Merger, "pick", careless)
    part = ds.select(function, 600, **options)
    check_result(function, part, [3, 4])
    assert len(part) == 600
    assert np.all(np.diff(part.gains) <= 1e-9) and part.gains[0] > 2 * part.gains[-1]


def test_coverage_that_is_all_but_saturated():
    """Random picks saturate every item here, and exact greedy's fall just short of that."""
    function = ds.SaturatedCoverage(X, alpha=0.008)
    with pytest.warns(UserWarning, match="no better than random.*saturated"):
        picks, exact = both(function, 80)
    assert function.evaluate(picks.indices) > 0.998 * exact.value
    assert score(function, picks, exact) == pytest.approx(1, abs=0.15)
    # Half way, the function still tells good picks from random ones.
    assert score(function, *both(function, 40)) > 0.95


def test_tight_blobs_are_all_found():
    """A blob's neighbours all look alike, which must not pass for being covered."""
    sizes = np.random.default_rng(1).integers(5, 150, 200)
    blobs = np.repeat(np.arange(200), sizes)
    data = rng.normal(size=(200, 24))[blobs] + 1e-3 * rng.normal(size=(len(blobs), 24))
    assert len(set(blobs[ds.select(data, 220, strategy="partitioned").indices])) == 200


def test_one_row_repeated():
    with pytest.warns(UserWarning, match="gains all tie"):
        assert len(set(ds.select(np.ones((40_000, 4)), 300).indices)) == 300


CLUSTERED = {
    "facility": lambda: ds.Clustered(ds.FacilityLocation(X), LABELS),
    "k-means": lambda: ds.Clustered(ds.FacilityLocation(X, metric="euclidean"), n_clusters=12),
    "one rich cluster": lambda: ds.Clustered(ds.GraphCut(X), LABELS) + 900 * ds.Modular(QUALITY),
    "not submodular": lambda: ds.Clustered(ds.DisparityMinSum(X), LABELS),
    "represented": lambda: ds.Clustered(ds.FacilityLocation(X, represented=QUERY), LABELS),
    "sparse rows": lambda: ds.Clustered(ds.SetCover(CONCEPTS), LABELS),
}
OPTIONS = {
    "budget": {"budget": 400},
    "held": {"budget": 100, "initial": np.arange(50), "exclude": np.arange(50, 3000)},
    "costs": {"budget": 120.0, "costs": COSTS},
    "quotas": {"budget": 100, "groups": np.arange(N) % 3, "quotas": {0: 70, 1: (0, 5)}},
    "stop": {"budget": 2000, "stop": "zero_gain"},
}


def assert_same(picks, exact):
    assert picks.exact
    assert picks.indices.tolist() == exact.indices.tolist()
    np.testing.assert_allclose(picks.gains, exact.gains, rtol=1e-6, atol=1e-9)
    assert picks.value == pytest.approx(exact.value, rel=1e-6)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("name", CLUSTERED)
def test_clustered_equals_maximize(name, options):
    function, options = CLUSTERED[name](), OPTIONS[options]
    assert_same(
        ds.select(function, strategy="partitioned", **options), function.maximize(**options)
    )


@pytest.mark.parametrize("costs", [None, COSTS])
def test_clustered_target_equals_maximize(costs):
    function = CLUSTERED["facility"]()
    options = {"target": 0.999 * function.maximize(25).value, "costs": costs}
    assert_same(
        ds.select(function, strategy="partitioned", **options), function.maximize(**options)
    )


@pytest.mark.parametrize("name", CLUSTERED)
def test_clustered_on_a_cluster_equals_maximize(name, client):
    function = CLUSTERED[name]()
    picks = ds.select(function, 300, strategy="partitioned", client=client)
    assert_same(picks, function.maximize(300))


@pytest.mark.parametrize("on_workers", [False, True])
@pytest.mark.parametrize("options", [{}, {"costs": 1 + 1e-9 * COSTS}])
def test_scores_and_costs_that_float32_would_round(options, on_workers, client):
    unix_times = 1.7e9 + 3600 * COSTS
    function = CLUSTERED["facility"]() + ds.Modular(unix_times)
    picks = ds.select(
        function, 50, strategy="partitioned", client=client if on_workers else None, **options
    )
    assert_same(picks, function.maximize(50, **options))


@pytest.mark.parametrize("unit", [1e-300, 1e-9])
def test_random_parts_see_scores_whole(unit):
    scores = (unit > 1e-100) + unit * COSTS
    picks = ds.select(ds.Modular(scores), 50, strategy="partitioned")
    assert picks.gains.tolist() == sorted(scores)[:-51:-1]


def test_a_factor_or_a_term_of_zeros_changes_no_pick():
    function = FUNCTIONS["facility"]()
    plain = ds.select(function, 200, strategy="partitioned").indices
    for same in (1.0 * function, 4 * function + ds.Modular(np.zeros(N))):
        assert ds.select(same, 200, strategy="partitioned").indices.tolist() == plain.tolist()


def test_many_clusters_are_tight_and_survive_copies():
    labels = ds.Clustered(ds.FacilityLocation(X, metric="euclidean"), n_clusters=600).labels
    assert 590 <= labels.max() + 1 <= 600
    peer = KMeans(600, n_init=1, random_state=0).fit(X)
    spread = sum(X[labels == n].var(axis=0).sum() * np.sum(labels == n) for n in np.unique(labels))
    assert spread < 1.1 * peer.inertia_
    copies = np.where(np.arange(N)[:, None] < 100, X, X[0])
    assert ds.Clustered(ds.FacilityLocation(copies), n_clusters=600).labels.max() + 1 == 100


def test_cluster_too_big_for_a_kernel_is_not_exact():
    data = np.concatenate([X] * 12) + 0.1 * rng.normal(size=(12 * N, 12))
    labels = np.arange(12 * N) < 100_000
    function = ds.Clustered(ds.FacilityLocation(data), labels)
    picks = ds.select(function, 60)
    check_result(function, picks)
    assert len(picks) == 60
    thinned = np.arange(0, 12 * N, 23)
    greedy = ds.Clustered(ds.FacilityLocation(data[thinned]), labels[thinned]).maximize(60)
    random = np.mean([function.evaluate(rng.choice(12 * N, 60)) for _ in range(3)])
    best = function.evaluate(thinned[greedy.indices])
    assert (function.evaluate(picks.indices) - random) / (best - random) > 0.98


@pytest.mark.parametrize(
    "name", ["facility represented", "facility sparse rows", "near and far terms", "user's"]
)
def test_functions_travel_to_workers(name, client):
    function = FUNCTIONS[name]()
    options = {"strategy": "partitioned", "costs": COSTS, "initial": [4, 9]}
    here, there = (ds.select(function, 40.0, client=c, **options) for c in (None, client))
    assert there.indices.tolist() == here.indices.tolist()

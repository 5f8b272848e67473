"""Every function with every optimizer and option, and greedy's guarantees against brute force."""

import math
from collections import Counter

import formulas
import numpy as np
import pytest
from catalogue import DISTINCT, NAMES, case

import dsubmod as ds

N = 12
COSTS = np.random.default_rng(1).uniform(0.5, 2, N)
GROUPS = np.array(list("abcabaabcaba"))
QUOTAS = {"a": (0, 2), "b": (1, None), "c": 1}
HELD = {"initial": [1, 5], "exclude": [0, 7]}
OPTIONS = [
    {"budget": 5},
    {"budget": "50%"},
    {"budget": 4, **HELD},
    {"budget": 8, "stop": "zero_gain"},
    {"budget": 8, "stop": "negative_gain"},
    {"budget": 5.5, "costs": COSTS},
    {"budget": 5, "groups": GROUPS, "quotas": QUOTAS},
    {"budget": 6, "groups": GROUPS, "quotas": "equal"},
    {"budget": 5.5, "costs": COSTS, "groups": GROUPS, "quotas": QUOTAS, **HELD},
    {"budget": 5.5, "costs": COSTS, "groups": GROUPS, "quotas": "proportional"},
    {"target": None},
    {"target": None, "costs": COSTS, **HELD},
    {"target": None, "costs": COSTS, "groups": GROUPS, "quotas": {"c": (1, None)}},
    {"target": None, "groups": GROUPS, "quotas": "equal"},
]


def optimizers_of(function):
    lazy = ["lazy", "lazier"] if function.submodular else []
    return ["naive", "auto", "stochastic", *lazy]


def check_constraints(picks, options, f):
    chosen, held = picks.indices.tolist(), options.get("initial", [])
    assert len(set(chosen)) == len(chosen)
    assert not set(chosen) & {*held, *options.get("exclude", [])}
    values = [f([*held, *chosen[:size]]) for size in range(len(chosen) + 1)]
    np.testing.assert_allclose(
        [*picks.gains, picks.value], [*np.diff(values), values[-1]], atol=1e-4
    )
    if "target" in options:
        assert values[-1] >= options["target"] - 1e-4
    elif "costs" in options:
        assert COSTS[chosen].sum() <= options["budget"]
    elif "stop" in options:
        assert len(chosen) <= options["budget"]
        assert np.all(picks.gains > 0 if options["stop"] == "zero_gain" else picks.gains >= 0)
        if len(chosen) < options["budget"]:
            assert max(f([*chosen, j]) for j in range(N)) < values[-1] + 1e-5
    else:
        assert len(chosen) == {"50%": 6}.get(options["budget"], options["budget"])
    counts, quotas = Counter(GROUPS[chosen]), options.get("quotas")
    if quotas == "equal":
        assert abs(counts["a"] - counts["b"]) <= 1 or counts["b"] == 4
        assert counts["c"] >= min(2, counts["a"] - 1)
    elif quotas == "proportional":
        assert all(abs(counts[g] - len(chosen) * np.mean(g == GROUPS)) < 1 for g in "abc")
    for label, quota in quotas.items() if isinstance(quotas, dict) else []:
        low, high = quota if isinstance(quota, tuple) else (quota, quota)
        assert low <= counts[label] <= (high or N)


@pytest.mark.parametrize("name", DISTINCT)
def test_every_optimizer_with_every_option(name):
    function, f = case(name, N)
    for options in OPTIONS:
        if "target" in options:
            if not function.monotone:
                continue  # no target is sure to be within its reach
            most = f(set(range(N)) - set(options.get("exclude", [])))
            start = f(options.get("initial", []))
            options = options | {"target": start + 0.8 * (most - start) - 1e-5}
        runs = {
            optimizer: function.maximize(optimizer=optimizer, epsilon=0.2, **options)
            for optimizer in optimizers_of(function)
        }
        for picks in runs.values():
            check_constraints(picks, options, f)
        for optimizer, same in (("auto", "naive"), ("lazy", "naive"), ("lazier", "stochastic")):
            if optimizer in runs:
                assert runs[optimizer].indices.tolist() == runs[same].indices.tolist(), options


@pytest.mark.parametrize("name", DISTINCT)
def test_each_pick_has_the_best_gain(name):
    function, f = case(name, N)
    chosen = function.maximize(7).indices.tolist()
    for size in range(7):
        rivals = [f([*chosen[:size], j]) for j in range(N) if j not in chosen[:size]]
        assert f(chosen[: size + 1]) >= max(rivals) - 1e-5


def test_lazy_equals_naive_wherever_it_is_allowed():
    n_lazy = 0
    for name in NAMES:
        function, _ = case(name, N)
        if function.submodular:
            naive, lazy = (function.maximize(N, optimizer=o).indices for o in ("naive", "lazy"))
            assert lazy.tolist() == naive.tolist(), name
            n_lazy += 1
            continue
        for optimizer in ("lazy", "lazier"):
            with pytest.raises(ValueError, match="submodular"):
                function.maximize(2, optimizer=optimizer)
    assert len(NAMES) / 2 < n_lazy < len(NAMES)


@pytest.mark.parametrize("seed", range(12))
def test_lazy_equals_naive_among_copies_and_ties(seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(0, 3, size=(15, 4))[rng.integers(0, 15, 40)] / 3
    for function in (
        ds.FacilityLocation(X),
        ds.FacilityLocation(X, metric="euclidean", n_neighbors=5),
        ds.SaturatedCoverage(X, alpha=0.3),
        ds.GraphCut(X),
        ds.LogDeterminant(X),
        ds.FeatureBased(X, concave="log"),
        ds.ProbabilisticSetCover(X),
        ds.ConcaveOverModular(X, query=X[:3]),
    ):
        naive, lazy = (function.maximize(40, optimizer=o).indices for o in ("naive", "lazy"))
        assert lazy.tolist() == naive.tolist(), function


def cover_instance(seed, n=9):
    """Small weighted set covers with uneven costs, where greedy is often not optimal."""
    rng = np.random.default_rng(seed)
    matrix, weights = rng.random((n, 14)) < rng.uniform(0.1, 0.6, (n, 1)), rng.integers(1, 6, 14)
    f = formulas.set_cover([np.flatnonzero(row) for row in matrix], weights)
    table = [(items, f(items, None)) for items in formulas.subsets(range(n))]
    return ds.SetCover(matrix, weights=weights), table, np.exp(rng.normal(size=n)), rng


@pytest.mark.parametrize("seed", range(25))
def test_guarantees_against_the_optimum(seed):
    function, table, costs, rng = cover_instance(seed)
    for k in (1, 2, 3):
        optimum = max(value for items, value in table if len(items) == k)
        assert function.maximize(k).value >= (1 - (1 - 1 / k) ** k) * optimum - 1e-9

    for budget in (costs.min(), 1.0, costs.max(), costs.sum() / 3):
        optimum = max(value for items, value in table if costs[items].sum() <= budget)
        picks = function.maximize(budget, costs=costs)
        assert costs[picks.indices].sum() <= budget
        assert picks.value >= (1 - 1 / math.e) / 2 * optimum
        singles = [v for items, v in table if len(items) <= 1 and costs[items].sum() <= budget]
        assert picks.value >= max(singles)

    largest = max(value for items, value in table if len(items) == 1)
    for target in (1, table[-1][1] // 2, table[-1][1]):
        harmonic = sum(1 / i for i in range(1, min(largest, target) + 1))
        for price in (costs, None):
            paid = np.ones(9) if price is None else price
            cheapest = min(paid[items].sum() for items, value in table if value >= target)
            picks = function.maximize(target=target, costs=price)
            assert picks.value >= target > picks.value - picks.gains[-1]
            assert paid[picks.indices].sum() <= harmonic * cheapest + 1e-9

    groups = rng.permutation(9) % 3
    optimum = max(v for items, v in table if sorted(groups[items]) == [0, 1, 2])
    assert function.maximize(3, groups=groups, quotas="equal").value >= optimum / 2


@pytest.mark.parametrize("seed", range(40))
def test_quotas_with_costs_are_met_exactly_when_some_set_meets_them(seed):
    function, table, costs, rng = cover_instance(seed, n=7)
    groups, lows = rng.permutation(7) % 3, rng.integers(0, 3, 3)
    highs, budget = lows + rng.integers(0, 2, 3), rng.uniform(0.1, 0.7) * costs.sum()

    def admissible(items):
        counts = np.bincount(groups[items], minlength=3)
        return costs[items].sum() <= budget and np.all((lows <= counts) & (counts <= highs))

    quotas = {group: (lows[group], highs[group]) for group in range(3)}
    options = {"costs": costs, "groups": groups, "quotas": quotas}
    if not any(admissible(items) for items, _ in table):
        with pytest.raises(ValueError, match="minimums take at least"):
            function.maximize(budget, **options)
        return
    for optimizer in optimizers_of(function):
        chosen = function.maximize(budget, optimizer=optimizer, **options).indices.tolist()
        assert admissible(chosen)
        assert not any(admissible([*chosen, j]) for j in range(7) if j not in chosen)


def test_knapsack_does_not_pass_over_one_precious_item():
    picks = ds.Modular([2, 100, 0.1]).maximize(100, costs=[1, 99.5, 0.5])
    assert (picks.indices.tolist(), picks.gains.tolist()) == ([1, 2], [100, 0.1])


def test_cover_does_not_pay_for_value_beyond_the_target():
    assert ds.Modular([1000, 1]).maximize(target=1, costs=[100, 1]).indices.tolist() == [1]


@pytest.mark.parametrize("name", [n for n in DISTINCT if case(n, N)[0].monotone])
def test_the_whole_set_s_value_is_a_target_within_reach(name):
    function, _ = case(name, N)
    whole = function.evaluate(range(N))
    assert function.maximize(target=whole).value == pytest.approx(whole)


def test_an_unreachable_target_says_how_far_it_got():
    with pytest.raises(ValueError, match=r"target 9 .* gets to 5 with 2 picks"):
        ds.Modular([2, -1, 3]).maximize(target=9)
    with pytest.raises(ValueError, match="gets to 3 with 1 picks"):
        ds.Modular([2, 1, 3]).maximize(target=5, groups=[0, 0, 0], quotas={0: (0, 1)})


def test_a_target_that_is_met_already_needs_no_picks():
    assert len(ds.Modular([2, 3]).maximize(target=2, initial=[1])) == 0
    assert len(ds.Modular([2, 3]).maximize(target=0, groups=[0, 1], quotas="equal")) == 0


def test_stochastic_greedy_meets_its_guarantee_on_average():
    function = ds.Modular(np.arange(200) < 10)  # the worst case: only the optimum is worth anything
    runs = [function.maximize(10, optimizer="stochastic", epsilon=0.1, seed=s) for s in range(50)]
    assert 10 * (1 - 1 / math.e - 0.1) <= np.mean([picks.value for picks in runs]) < 10


@pytest.mark.parametrize(
    ("quotas", "budget", "counts"),
    [
        ("proportional", 10, [7, 2, 1]),
        (None, 10, [7, 2, 1]),
        ("proportional", 20, [14, 4, 2]),
        ("equal", 6, [2, 2, 2]),
        ("equal", 9, [4, 3, 2]),
        ("equal", 15, [9, 4, 2]),
        ("equal", 0, [0, 0, 0]),
        ({0: 1}, 6, [1, 3, 2]),
        ({"0": (5, None), "2": 0}, 6, [5, 1, 0]),
    ],
)
def test_quotas_share_out_the_budget(quotas, budget, counts):
    groups = np.repeat([0, 1, 2], [14, 4, 2])
    picks = ds.Modular(np.arange(20)).maximize(budget, groups=groups, quotas=quotas)
    assert np.bincount(groups[picks.indices], minlength=3).tolist() == counts


def test_minimums_outrank_the_stop_rule_and_the_target():
    function, options = ds.Modular([5, 4, -1, -2]), {"groups": list("aabb"), "quotas": {"b": 1}}
    assert function.maximize(3, stop="negative_gain", **options).indices.tolist() == [0, 1, 2]
    assert function.maximize(target=3, **options).indices.tolist() == [0, 2]
    assert function.maximize(target=5, **options).indices.tolist() == [0, 2, 1]
    with pytest.raises(ValueError, match="gets to 8 with 3 picks"):
        function.maximize(target=9, **options)


def test_stop_rules():
    function = ds.Modular([0, 3, -1, 2])
    stops = {"budget": [1, 3, 0, 2], "negative_gain": [1, 3, 0], "zero_gain": [1, 3]}
    assert {stop: function.maximize(4, stop=stop).indices.tolist() for stop in stops} == stops


@pytest.mark.parametrize(("budget", "count"), [("0%", 0), ("0.1%", 1), ("12.5 %", 3), ("100%", 20)])
def test_a_share_is_rounded_and_never_vanishes(budget, count):
    assert len(ds.Modular(np.ones(20)).maximize(budget)) == count


def test_a_share_with_costs_is_a_share_of_their_total():
    function, costs = ds.Modular(np.ones(30)), np.full(30, 0.1)
    assert len(function.maximize("100%", costs=costs)) == 30
    assert len(function.maximize("50%", costs=np.full(30, 4))) == 15


def test_continuing_from_a_selection_gives_the_rest_of_the_ranking():
    function, _ = case("cosine/fl", N)
    first = function.maximize(3)
    rest, whole = function.maximize(4, initial=first), function.maximize(7)
    assert [*first.indices, *rest.indices] == whole.indices.tolist()
    assert rest.value == pytest.approx(whole.value)


WEIGHT_SPREADS = {
    "tied": lambda rng, n: np.ones(n),
    "few values": lambda rng, n: rng.integers(0, 4, n).astype(float),
    "narrow": lambda rng, n: 1 + 1e-12 * rng.random(n),
    "even": lambda rng, n: rng.random(n),
    "heavy tail": lambda rng, n: rng.pareto(0.5, n),
    "tiny": lambda rng, n: 1e-290 * rng.random(n),
}


@pytest.mark.parametrize("spread", WEIGHT_SPREADS)
@pytest.mark.parametrize("constrained", [False, True])
def test_lazy_picks_equal_naive_ones_however_thousands_of_gains_are_spread(spread, constrained):
    rng = np.random.default_rng(0)
    concepts = rng.integers(0, 900, (3000, 6)).tolist()
    function = ds.SetCover(concepts, weights=WEIGHT_SPREADS[spread](rng, 900))
    options = {"budget": 400}  # beyond the point where everything is covered
    if constrained:
        options |= {"costs": rng.integers(1, 4, 3000), "groups": rng.integers(0, 3, 3000)}
        options["quotas"] = {0: (0, 20), 1: (150, None)}
    lazy, naive = (function.maximize(optimizer=name, **options) for name in ("lazy", "naive"))
    assert len(naive) > 150
    assert lazy.indices.tolist() == naive.indices.tolist()

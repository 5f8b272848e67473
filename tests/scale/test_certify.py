"""The upper bound of `certify`, against brute force and against a solver of linear programs."""

import itertools
import logging

import catalogue
import formulas
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import dsubmod as ds
from dsubmod.kernels import exact
from dsubmod.scale.certify import Certificate, bound, cover, forecast, gains, pairs, prices

N = 8


def best_value(value, allowed, held, costs, budget):
    fitting = (items for items in formulas.subsets(allowed) if costs[items].sum() <= budget)
    return max(value([*items, *held]) for items in fitting)


@pytest.fixture
def few_steps(monkeypatch):
    monkeypatch.setattr(prices, "MOST_STEPS", 60)


@pytest.fixture
def small_parts(monkeypatch):
    """Several bands, runs and blocks on a few hundred items, which are screened too."""
    monkeypatch.setattr(cover, "_FEWEST_BAND_ROWS", 150)
    monkeypatch.setattr(pairs, "_QUERY_ROWS", 90)
    monkeypatch.setattr(pairs, "_SEARCHED_ROWS", 110)
    monkeypatch.setattr(pairs, "_KERNEL_ENTRIES", 8000)
    monkeypatch.setattr(exact, "_FEWEST_SCREENED_ROWS", 20)
    monkeypatch.setattr(exact, "_PAIRS_PER_SCORE", 2)
    monkeypatch.setattr(bound, "_FEW_ENTRIES", 1)


@pytest.mark.parametrize("part", range(4))
def test_no_selection_beats_the_bound_of_any_function_with_any_options(part, few_steps):
    n_certified = 0
    for seed, name in list(enumerate(catalogue.NAMES))[part::4]:
        function, value = catalogue.case(name, N)
        if not (function.monotone and function.submodular):
            with pytest.raises(ValueError, match="needs a monotone submodular function"):
                ds.certify(function, [0])
            continue
        rng = np.random.default_rng(seed)
        n_held, n_excluded, n_picks = rng.integers([0, 0, 1], [2, 3, 4])
        held, excluded, allowed = np.split(rng.permutation(N), [n_held, n_held + n_excluded])
        costs = rng.uniform(0.2, 2, N) if rng.random() < 0.4 else None
        each = np.ones(N) if costs is None else costs
        picks = allowed[:n_picks]
        options = {"initial": held, "exclude": excluded, "costs": costs}
        if seed % 3:  # good picks, where the bound is tight
            picks = function.maximize(each[picks].sum(), **options).indices
        proof = ds.certify(function, picks, **options, seed=seed)
        best = best_value(value, allowed, held, each, each[picks].sum())
        assert proof.upper_bound >= best, name
        assert proof.value == pytest.approx(value([*picks, *held]), rel=1e-4, abs=1e-5), name
        assert proof.random_value <= best + 1e-4 * abs(best) + 1e-5, name
        n_certified += 1
    assert n_certified > 20


@pytest.mark.parametrize("metric", ["cosine", "euclidean", "dot"])
@pytest.mark.parametrize("shape", ["plain", "far", "near copies", "tiny", "huge", "sparse"])
def test_rounding_never_brings_the_bound_below_the_exact_optimum(metric, shape, few_steps):
    """For one pick the bound has no gap of its own, so only the allowance keeps it above."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(20, 200))
        if shape == "near copies":
            rows = rows[np.arange(20) % 2] + 0.07 * rows
        rows = rows * {"tiny": 1e-21, "huge": 1e15}.get(shape, 1) + 3e3 * (shape == "far")
        weights = rng.lognormal(size=20)
        data = scipy.sparse.csr_array(rows) if shape == "sparse" else rows
        function = ds.FacilityLocation(data, metric=metric, weights=weights)
        kernel = formulas.similarities(rows, rows, metric, function.gamma).clip(0)
        for picks in ([int((weights @ kernel).argmax())], np.arange(20)):
            proof = ds.certify(function, picks)
            assert proof.upper_bound >= weights @ kernel[:, picks].max(axis=1)
            assert proof.upper_bound >= function.evaluate(picks)


def relaxation(kernel, weights, costs, budget):
    """The optimum with fractional picks, which no prices can get below, and the best ones reach."""
    n_items, n_candidates = kernel.shape
    items, candidates = np.nonzero(kernel > 0)
    pair, n_pairs = np.arange(len(items)), len(items)

    def rows(at, columns, values, count):
        return scipy.sparse.coo_array((values, (at, columns)), (count, n_pairs + n_candidates))

    ones, every = np.ones(n_pairs), np.arange(n_candidates)
    limits = [
        rows(items, pair, ones, n_items),
        rows(pair, pair, ones, n_pairs) - rows(pair, n_pairs + candidates, ones, n_pairs),
        rows(0 * every, n_pairs + every, costs, 1),
    ]
    gains = np.append(weights[items] * kernel[items, candidates], np.zeros(n_candidates))
    most = np.concatenate([np.ones(n_items), np.zeros(n_pairs), [budget]])
    return -scipy.optimize.linprog(-gains, scipy.sparse.vstack(limits), most, bounds=(0, 1)).fun


@pytest.mark.parametrize("costly", [False, True])
def test_the_bound_comes_close_to_the_linear_relaxation(costly):
    rng = np.random.default_rng(1)
    rows, weights = rng.normal(size=(60, 4)), rng.lognormal(size=60)
    costs = rng.uniform(0.5, 2, 60) if costly else None
    function = ds.FacilityLocation(rows, weights=weights)
    proof = ds.certify(function, function.maximize(6, costs=costs), costs=costs)
    kernel = formulas.similarities(rows, rows, "cosine")
    least = relaxation(kernel, weights, costs if costly else np.ones(60), 6)
    assert least <= proof.upper_bound < least + 0.01 * (least - proof.random_value)


def clustered_rows(n_items, width=40, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(12, width))[rng.integers(12, size=n_items)] + rng.normal(
        size=(n_items, width)
    )


@pytest.mark.parametrize("listed", ["all", "some"])
@pytest.mark.parametrize(
    "form", ["cosine", "euclidean", "dot", "represented", "query", "excluding", "dense", "knn"]
)
def test_the_passes_count_every_pair_above_its_price(form, listed, small_parts, monkeypatch):
    """The bound is recomputed from the prices, with the whole kernel in float64."""
    rows, rng = clustered_rows(400), np.random.default_rng(0)
    metric = form if form in ("euclidean", "dot") else "cosine"
    others = clustered_rows(330, seed=1) if form == "represented" else rows
    weights = rng.random(len(others)) * (rng.random(len(others)) > 0.1)
    kernel = formulas.similarities(others, rows, metric, 0.1)
    kernel = formulas.nearest_only(kernel, 150) if form == "knn" else kernel
    arguments = {
        "euclidean": {"gamma": 0.1},
        "represented": {"represented": others},
        "query": {"query": rows[:60] + 1, "eta": 0.95},
        "dense": {"kernel": kernel},
        "knn": {"kernel": scipy.sparse.csr_array(kernel)},
    }.get(form, {})
    function = ds.FacilityLocation(rows, metric=metric, weights=weights, **arguments)
    if form == "query":
        caps = 0.95 * formulas.similarities(rows, rows[:60] + 1, metric).max(axis=1)
        kernel = np.minimum(kernel, caps[:, None])
    excluded = np.arange(0, 400, 7) if form != "excluding" else np.arange(100, 350)
    picks = function.maximize(12, exclude=excluded)

    monkeypatch.setattr(bound, "list_sizes", lambda _, n, k: (n if listed == "all" else 100, 50))
    monkeypatch.setattr(bound, "_FEWEST_SAMPLED_ITEMS", 100)
    monkeypatch.setattr(bound, "_SAMPLED_ITEMS_PER_PICK", 10)
    monkeypatch.setattr(bound, "_MOST_EXACT_ROUNDS", 1)
    monkeypatch.setattr(prices, "MOST_STEPS", 60)
    seen, total = [], bound.Bound._total
    monkeypatch.setattr(bound.Bound, "_total", lambda *of: seen.append(of[1][0]) or total(*of))
    proof = ds.certify(function, picks, exclude=excluded)
    rewards = np.delete(weights @ (kernel - seen[-1][:, None]).clip(0), excluded)
    recomputed = weights @ seen[-1] + np.sort(rewards)[-12:].sum()
    assert proof.upper_bound - proof.rounding == pytest.approx(recomputed, rel=1e-6)
    assert proof.upper_bound > recomputed
    assert proof.value == pytest.approx(picks.value, rel=1e-6)


def test_workers_prove_the_same(client, tmp_path, monkeypatch, few_steps):
    monkeypatch.setattr(cover, "_FEWEST_BAND_ROWS", 600)
    monkeypatch.setattr(gains, "_BLOCK_BYTES", 1 << 18)
    rows = clustered_rows(1200)
    function = ds.FacilityLocation(rows) + 0.1 * ds.FeatureBased(np.abs(rows))
    picks = function.maximize(100)
    proof = ds.certify(function, picks, client=client, scratch=tmp_path)
    assert proof == ds.certify(function, picks)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("family", [ds.SaturatedCoverage, ds.GraphCut, ds.LogDeterminant])
def test_other_functions_get_their_value_and_the_best_gains(family, monkeypatch):
    monkeypatch.setattr(gains, "_BLOCK_BYTES", 1)
    monkeypatch.setattr(gains, "_FEWEST_BLOCK_ROWS", 8)
    function = family(clustered_rows(30), **({"ridge": 1} if family is ds.LogDeterminant else {}))
    picks = [3, 17]
    best = sorted(function.marginal_gain(picks, item) for item in range(30))[-2:]
    expected = function.evaluate(picks) + sum(best)
    assert expected < ds.certify(function, picks).upper_bound < 1.0001 * expected


def test_a_modular_term_is_bounded_exactly():
    rng = np.random.default_rng(0)
    function = ds.FacilityLocation(rng.normal(size=(12, 3))) + ds.Modular(3 * rng.random(12))
    best = max(map(function.evaluate, itertools.combinations(range(12), 2)))
    assert best <= ds.certify(function, [0, 1]).upper_bound < 1.01 * best


def test_a_selection_brings_its_metric_and_its_budget(tmp_path):
    rows, costs = clustered_rows(50), np.full(50, 2.0)
    picks = ds.select(rows, 7, metric="euclidean", costs=costs)
    picks.save(tmp_path / "picks.parquet")
    expected = ds.certify(rows, picks.indices, metric="euclidean", costs=costs, budget=7)
    for given in (picks, tmp_path / "picks.parquet"):
        assert ds.certify(rows, given, costs=costs) == expected
    spent = ds.certify(rows, picks.indices, metric="euclidean", costs=costs)
    assert spent.upper_bound < expected.upper_bound
    with pytest.warns(UserWarning, match="selected with costs=, but are certified without"):
        ds.certify(rows, picks)
    with pytest.warns(UserWarning, match="selected with GraphCut"):
        ds.certify(rows, ds.GraphCut(rows).maximize(2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"picks": [1, 2], "exclude": [2]}, "row 2 is excluded"),
        ({"picks": [1, 2], "budget": 1}, "more than the budget"),
        ({"picks": [50]}, "out of range"),
        ({"picks": None}, "picks must be"),
        ({"picks": "absent.parquet"}, "neither a file nor a column"),
        ({"picks": [1], "client": "local"}, "must be a distributed.Client"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ds.certify(clustered_rows(20), **arguments)


@pytest.mark.parametrize(
    ("rows", "picks", "options"),
    [
        (np.ones((30, 3)), [4], {}),
        (np.zeros((5, 3)), [4], {"metric": "dot"}),
        (np.eye(5), [], {}),
        (np.eye(5), range(5), {}),
        (np.eye(3), [], {"initial": [0], "exclude": [1, 2]}),
        (np.eye(1), [0], {"metric": "euclidean"}),
    ],
)
def test_where_there_is_nothing_to_choose(rows, picks, options):
    proof = ds.certify(rows, picks, **options)
    assert proof.share == 1
    assert "but so is a random subset" in str(proof)


def test_rounding_that_hides_everything_proves_nothing():
    function = ds.FacilityLocation(clustered_rows(9), metric="euclidean", gamma=1e30)
    assert ds.certify(function, [0, 1]).share <= 0


def test_the_sentence_rounds_down():
    def sentence(value):
        return str(Certificate(value=value, random_value=1, upper_bound=2, rounding=1e-9))

    assert "at least 95.9% of the way from a random subset to the best" in sentence(1.95999)
    assert "at least 99.9%" in sentence(2 - 1e-9)
    assert "no better than a random subset" in sentence(0.9)


def test_a_forecast_comes_first(monkeypatch, capsys, caplog):
    monkeypatch.setattr(forecast, "_FEW_PAIRS", 0)
    ds.certify(clustered_rows(40), [1, 2], progress=True)
    assert capsys.readouterr().err.startswith("certify: about 2 seconds")
    monkeypatch.setattr(forecast, "_LONG_SECONDS", 0)
    with pytest.warns(UserWarning, match="add workers"), caplog.at_level(logging.INFO, "dsubmod"):
        ds.certify(clustered_rows(40), [1, 2], progress=False)
    assert caplog.messages[0].startswith("certify: about")

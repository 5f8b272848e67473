"""High effort on small jobs: against brute force, and never below greedy under any options."""

import itertools

import numpy as np
import pytest
import scipy.sparse

import dsubmod as ds

N_ITEMS = 16
GROUPS = np.arange(N_ITEMS) % 3


def coverage(kernel, picks):
    return kernel[:, list(picks)].max(axis=1, initial=0).sum(dtype=float)


def keeps(picks, budget, options):
    picks, costs = list(picks), options.get("costs")
    counts = np.bincount(GROUPS[picks], minlength=3)
    return (
        (len(picks) == budget if costs is None else costs[picks].sum() <= budget)
        and not {*picks} & {*options.get("initial", []), *options.get("exclude", [])}
        and all(low <= counts[of] <= high for of, (low, high) in options.get("quotas", {}).items())
    )


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("rules", ["none", "held", "counts", "ranges", "costs"])
def test_small_problems_are_solved_where_greedy_fails(rules, sparse):
    n_missed = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        kernel = (rng.random((60, N_ITEMS)) * (rng.random((60, N_ITEMS)) < 0.6)).astype(np.float32)
        options = {
            "none": {},
            "held": {"initial": [3], "exclude": [5, 6]},
            "counts": {"groups": GROUPS, "quotas": {0: (2, 2), 1: (1, 1), 2: (1, 1)}},
            "ranges": {"groups": GROUPS, "quotas": {0: (2, 3), 1: (0, 1)}},
            "costs": {"costs": rng.choice([1.0, 1.5, 2.0], N_ITEMS)},
        }[rules]
        function = ds.FacilityLocation(kernel=scipy.sparse.csr_array(kernel) if sparse else kernel)
        held = options.get("initial", [])
        subsets = (s for size in (2, 3, 4) for s in itertools.combinations(range(N_ITEMS), size))
        best = max(coverage(kernel, [*held, *s]) for s in subsets if keeps(s, 4, options))
        high = ds.select(function, 4, effort="high", **options)
        assert keeps(high.indices, 4, options)
        # With costs the best may be a set of another size, which few moves lead to.
        assert high.value == pytest.approx(best, rel=0.01 if rules == "costs" else 1e-6)
        steps = [coverage(kernel, [*held, *high.indices[:n]]) for n in range(len(high) + 1)]
        np.testing.assert_allclose(high.gains, np.diff(steps))
        n_missed += ds.select(function, 4, **options).value < best - 1e-6
    assert n_missed


@pytest.mark.parametrize("variant", ["plain", "capped", "held", "copies"])
def test_many_picks_end_where_no_swap_helps(variant):
    """So many are annealed on a thinned kernel, and that must not show in the result."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(500, 4)).round(0 if variant == "copies" else 6)
    kernel = np.exp(-np.linalg.norm(points[:, None] - points, axis=2)).astype(np.float32)
    weights, caps = rng.uniform(0.5, 2, 500), rng.uniform(0.3, 1, (500, 1)).astype(np.float32)
    query = {"query_kernel": caps} if variant == "capped" else {}
    function = ds.FacilityLocation(kernel=kernel, weights=weights, **query)
    kernel = np.minimum(kernel, caps) if query else kernel
    held = list(range(10)) if variant == "held" else []
    high = ds.select(function, 50, effort="high", initial=held)
    assert high.value > ds.select(function, 50, initial=held).value
    assert high.value == pytest.approx(kernel[:, [*held, *high.indices]].max(axis=1) @ weights)
    assert (np.diff(high.gains) <= 1e-9).all()
    for place in range(50):
        rest = kernel[:, [*held, *np.delete(high.indices, place)]].max(axis=1)
        assert (weights @ np.maximum(kernel, rest[:, None])).max() <= high.value + 1e-4


def functions():
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(120, 6))
    facility = ds.FacilityLocation(rows)
    return {
        "cover": ds.SetCover(rng.random((120, 300)) < 0.06),
        "log-determinant": ds.LogDeterminant(rows),
        "disparity": ds.DisparityMin(rows),
        "sum": facility + 0.3 * ds.LogDeterminant(rows),
        "scores": facility + ds.Modular(rng.random(120) / 4),
        "clustered": ds.Clustered(facility, labels=np.arange(120) % 2),
    }


@pytest.mark.parametrize("name", functions())
def test_other_functions_gain_too(name):
    function = functions()[name]
    high = ds.select(function, 14, effort="high")
    assert len({*high.indices}) == 14
    assert high.value > ds.select(function, 14).value
    assert high.value == pytest.approx(function.evaluate(high.indices), rel=1e-5)
    assert high.gains.sum() == pytest.approx(high.value)


@pytest.mark.parametrize("options", [{}, {"groups": np.arange(300) % 3, "quotas": {0: (20, 99)}}])
def test_a_target_takes_fewer_picks(options):
    function = ds.FacilityLocation(np.random.default_rng(0).normal(size=(300, 4)))
    medium, high = (
        ds.select(function, target=280, effort=effort, **options) for effort in ("medium", "high")
    )
    assert function.evaluate(high.indices) >= 280
    assert len(high) < len(medium)
    assert not options or (high.indices % 3 == 0).sum() >= 20


def test_scores_with_costs_fill_the_knapsack():
    function = ds.Modular([7, 5, 5, 1])
    options = {"costs": [6, 5, 5, 5]}
    assert ds.select(function, 10, **options).value == 7
    assert sorted(ds.select(function, 10, effort="high", **options).indices) == [1, 2]


@pytest.mark.filterwarnings("ignore:these picks are no better")
@pytest.mark.parametrize("budget", [0, 1, 39, 40])
@pytest.mark.parametrize("stop", ["budget", "zero_gain"])
def test_nothing_to_improve(budget, stop):
    rows = np.tile(np.eye(4), (10, 1))
    medium, high = (ds.select(rows, budget, effort=of, stop=stop) for of in ("medium", "high"))
    np.testing.assert_array_equal(high.indices, medium.indices)


def test_effort_is_checked_seeded_and_recorded(tmp_path):
    rows = np.random.default_rng(0).normal(size=(200, 8))
    with pytest.raises(ValueError, match=r"effort.*'high'"):
        ds.select(rows, 5, effort="most")
    for effort in ("low", "medium"):
        picks = ds.select(rows, 20, effort=effort)
        np.testing.assert_array_equal(picks.indices, ds.FacilityLocation(rows).maximize(20).indices)
    first, again = (ds.select(rows, 20, effort="high", seed=3) for _ in range(2))
    np.testing.assert_array_equal(first.indices, again.indices)
    first.save(tmp_path / "picks.parquet")
    assert ds.load_selection(tmp_path / "picks.parquet").settings["effort"] == "high"
    assert "high effort" in str(ds.plan(rows, 20, effort="high"))

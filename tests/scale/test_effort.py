"""Effort on jobs in parts: judged in plain NumPy, with every kind of rule, and on workers."""

from importlib import import_module

import numpy as np
import pytest
import scipy.sparse

import dsubmod as ds
from dsubmod.scale import job
from dsubmod.scale.linked import sizes
from dsubmod.scale.sampled import sizes as sampled_sizes
from dsubmod.scale.separable import merge

N, BUDGET = 4000, 120
rng = np.random.default_rng(0)
X = (rng.normal(size=(30, 12))[rng.integers(30, size=N)] + rng.normal(size=(N, 12))).astype("f4")
UNIT = X / np.linalg.norm(X, axis=1, keepdims=True)
LABELS, COSTS = rng.integers(3, size=N), rng.integers(1, 4, N).astype(float)
PARTS = {"strategy": "partitioned"}


@pytest.fixture(autouse=True)
def like_a_large_job(monkeypatch):
    """Few nominees and a link, which so few items would not get."""
    monkeypatch.setattr(sizes, "FLOOR_PAIRS", 0)
    monkeypatch.setattr(sizes, "FEWEST_CANDIDATES", 300)


def value(picks):
    return ((1 + (UNIT @ UNIT[picks].T).max(axis=1)) / 2).sum(dtype=float)


def both(data, budget=None, **options):
    return (ds.select(data, budget, effort=of, **PARTS, **options) for of in ("medium", "high"))


@pytest.mark.parametrize(("budget", "merge_bytes"), [(8, 7e8), (BUDGET, 7e8), (BUDGET, 1.5e6)])
def test_high_beats_exact_greedy_and_its_prefixes_stay_good(budget, merge_bytes, monkeypatch):
    monkeypatch.setattr(job, "MERGE_BYTES", merge_bytes)
    exact, (medium, high) = ds.select(X, budget).indices, both(X, budget)

    def score(picks):
        random = np.mean([value(np.arange(len(picks)) + 200 * at) for at in range(8)])
        return (value(picks) - random) / (value(exact[: len(picks)]) - random)

    assert len({*high.indices}) == budget
    assert score(high.indices) > max(score(medium.indices), 1.02)
    assert score(high.indices[: budget // 4]) > 0.8
    assert high.value == pytest.approx(value(high.indices), rel=1e-3)
    assert high.gains.sum() == pytest.approx(high.value)
    step = str(ds.plan(X, budget, effort="high", **PARTS)).partition("search")[2].splitlines()[0]
    assert ("parts" in step) == (merge_bytes < 7e8)


@pytest.mark.parametrize("merge_bytes", [7e8, 1.5e6])
def test_high_keeps_every_rule(merge_bytes, monkeypatch):
    monkeypatch.setattr(job, "MERGE_BYTES", merge_bytes)
    held, barred = np.arange(20), np.arange(20, N // 3)
    medium, high = both(
        X, 150, costs=COSTS, groups=LABELS, quotas={0: (60, None), 1: 10}, initial=held,
        exclude=barred,
    )  # fmt: skip
    counts = np.bincount(LABELS[high.indices])
    assert counts[0] >= 60
    assert counts[1] == 10
    assert COSTS[high.indices].sum() <= 150
    assert high.indices.min() >= N // 3
    assert len({*high.indices}) == len(high)
    assert value([*held, *high.indices]) > value([*held, *medium.indices])


def test_high_reaches_a_target_with_fewer_picks():
    medium, high = both(X, target=0.89 * N)
    assert value(high.indices) >= 0.89 * N
    assert len(high) < len(medium)


FUNCTIONS = {
    "weights": lambda: ds.FacilityLocation(X, metric="euclidean", weights=COSTS, query=X[:500]),
    "represented": lambda: ds.FacilityLocation(X[:2000], represented=np.vstack([X, -X[:500]])),
    "sparse": lambda: ds.FacilityLocation(scipy.sparse.csr_array(X.clip(0))),
    "sum": lambda: ds.FacilityLocation(X) + ds.Modular(COSTS / 10),
    "conditional": lambda: ds.ConditionalGain(ds.FacilityLocation(X), private=[1, 2, 3]),
    "cover": lambda: ds.SetCover(np.random.default_rng(1).random((N, 900)) < 0.01),
    "clustered": lambda: ds.Clustered(ds.FacilityLocation(X), labels=LABELS),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_high_beats_medium(name):
    function = FUNCTIONS[name]()
    medium, high = both(function, 60)
    assert len({*high.indices}) == 60
    assert function.evaluate(high.indices) > function.evaluate(medium.indices)
    assert high.value == pytest.approx(function.evaluate(high.indices), rel=2e-3)


def test_more_nominees_count_only_where_they_do_better(monkeypatch):
    """Without the search, which would make up for a worse merge."""
    monkeypatch.setattr(
        import_module("dsubmod.scale.sampled.search"), "improved", lambda *of: of[3]
    )
    monkeypatch.setattr(sampled_sizes, "FEWEST_CANDIDATES", 50)
    monkeypatch.setattr(sampled_sizes, "RANDOM_CLUSTER_ROWS", 60)
    function, leads = ds.LogDeterminant(np.random.default_rng(0).normal(size=(600, 8))), []
    for seed in range(6):
        medium, high = both(function, 12, seed=seed)
        leads.append(function.evaluate(high.indices) - function.evaluate(medium.indices))
    assert min(leads) == 0 < max(leads)


def test_clusters_keep_their_quotas_also_when_too_large_for_a_task(monkeypatch):
    monkeypatch.setattr(merge, "LARGEST_CLUSTER_BYTES", 1e7)
    function = ds.Clustered(ds.FacilityLocation(X), labels=np.arange(N) < 600)
    medium, high = both(function, 60, groups=LABELS, quotas="equal")
    assert not high.exact
    assert np.bincount(LABELS[high.indices]).tolist() == [20, 20, 20]
    assert function.evaluate(high.indices) > function.evaluate(medium.indices)


def test_low_is_near_medium_from_less_work():
    low, medium = (ds.select(X, BUDGET, effort=of, **PARTS) for of in ("low", "medium"))
    random = value(np.arange(BUDGET))
    assert value(low.indices) - random > 0.9 * (value(medium.indices) - random)
    large = np.broadcast_to(X[0], (10**6, 12))
    plans = [ds.plan(large, 10_000, effort=of) for of in ("low", "medium", "high")]
    assert plans[0].n_tasks < plans[1].n_tasks < plans[2].n_tasks


def test_high_is_the_same_on_workers_and_has_its_own_checkpoint(client, tmp_path):
    options = {"checkpoint": tmp_path, **PARTS}
    medium = ds.select(X, 60, **options)
    high = ds.select(X, 60, effort="high", client=client, **options)
    assert high.indices.tolist() != medium.indices.tolist()
    assert high.indices.tolist() == ds.select(X, 60, effort="high", **PARTS).indices.tolist()
    assert len(list(tmp_path.iterdir())) == 2
    assert high.indices.tolist() == ds.select(X, 60, effort="high", **options).indices.tolist()

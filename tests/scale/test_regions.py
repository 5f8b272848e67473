"""A merge in regions, against the same merge in one task, judged in plain NumPy."""

import numpy as np
import pytest

import dsubmod as ds
from dsubmod.scale import job
from dsubmod.scale.linked import sizes

N, BUDGET = 40_000, 400
rng = np.random.default_rng(0)
# The worst case: one cloud of many dimensions, where every item has neighbours in other regions.
X = rng.normal(size=(N, 24)).astype(np.float32)
X /= np.linalg.norm(X, axis=1, keepdims=True)
OPTIONS = {
    "plain": {},
    "quotas": {"groups": rng.choice(5, N, p=[0.02, 0.08, 0.2, 0.3, 0.4]), "quotas": "equal"},
    "costs": {"costs": rng.uniform(0.5, 1.5, N)},
    "held": {"initial": np.arange(100), "exclude": np.arange(100, N, 3)},
}


def cover(picks, options):
    return (X @ X[[*options.get("initial", ()), *picks]].T).max(axis=1).mean(dtype=float)


def split(monkeypatch, way, **options):
    monkeypatch.setattr(job.Job, "group_rows", 2000)
    room = 4e6 if way == "many" else 2e7
    monkeypatch.setattr(job, "MERGE_BYTES", room * (1.5 if "quotas" in options else 1))
    if way != "shortlist":
        monkeypatch.setattr(sizes, "_DEEPEST_SHORTLIST", 0)
    last = str(ds.plan(X, BUDGET, strategy="partitioned", **options)).rsplit("picks from", 1)[1]
    assert "parts" in last
    assert ("shortlist" in last) == (way == "shortlist")


@pytest.fixture(scope="module", params=OPTIONS)
def case(request):
    """The options, and what random picks and one task's picks cover."""
    options = OPTIONS[request.param]
    picks = ds.select(X, BUDGET, strategy="partitioned", **options).indices
    drawn = np.random.default_rng(1).choice(N, len(picks), replace=False)
    return options, cover(drawn, options), cover(picks, options)


@pytest.mark.parametrize("way", ["shortlist", "waves", "many"])
def test_regions_come_close_to_one_task_and_keep_the_rules(case, way, monkeypatch):
    options, random, whole = case
    split(monkeypatch, way, **options)
    picks = ds.select(X, BUDGET, strategy="partitioned", **options).indices
    # Regions that see only their own items get about half of the way.
    assert cover(picks, options) - random > 0.88 * (whole - random)
    assert len(set(picks)) == len(picks)
    assert not {*options.get("initial", ()), *options.get("exclude", ())} & set(picks)
    assert BUDGET - 1 < options.get("costs", np.ones(N))[picks].sum() <= BUDGET
    if "groups" in options:
        assert np.bincount(options["groups"][picks]).tolist() == [BUDGET // 5] * 5


@pytest.mark.parametrize("way", ["shortlist", "many"])
def test_workers_give_the_picks_of_threads(way, client, monkeypatch):
    split(monkeypatch, way)
    here, there = (ds.select(X, BUDGET, strategy="partitioned", client=c) for c in (None, client))
    assert here.indices.tolist() == there.indices.tolist()

"""Centres in two levels are as good as in one, and no task fits them all."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

import dsubmod as ds
from dsubmod.kernels import centres, kmeans
from dsubmod.kernels.centres import NearestCentre
from dsubmod.kernels.metric import Metric
from dsubmod.runtime import Runner
from dsubmod.shuffle import blocks, regroup
from dsubmod.shuffle.parts import Part, PartStore
from dsubmod.shuffle.survey import survey
from dsubmod.sources import open_ground_set

N, K = 24_000, 300
rng = np.random.default_rng(0)
X = (rng.normal(size=(40, 6))[rng.integers(40, size=N)] + rng.normal(size=(N, 6)) / 2).astype("f")


def routed(rows):
    """The centres, and each row's nearest and second nearest."""
    sources, part = {0: open_ground_set(rows)}, Part(np.arange(N), {0: rows})
    with Runner(False, False) as runner, runner.scratch(n_bytes=1 << 20) as scratch:
        store = PartStore.of(scratch, sources)
        sample = survey(runner, store, "sample", sources, 32 * K, 0).sample
        router = NearestCentre.fit(runner, store, "centres", sample, 0, Metric("euclidean"), K, 0)
        routes = router(scratch, part), replace(router, second=True)(scratch, part)
        return scratch.read("centres")["centres"], *routes


def test_rows_find_their_nearest_centres_and_no_task_fits_them_all(monkeypatch):
    fitted, fit = [], kmeans.kmeans
    monkeypatch.setattr(kmeans, "kmeans", lambda *given: fitted.append(given[2]) or fit(*given))
    found, first, second = routed(X)
    assert max(fitted) < K / 4
    assert 0.95 * K < len(found) <= K
    truth = cdist(X, found).argsort(axis=1)
    assert np.mean(first == truth[:, 0]) > 0.98
    assert np.mean(second == truth[:, 1]) > 0.95
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 1)
    monkeypatch.setattr(regroup, "BLOCK_BYTES", 1 << 16)
    assert routed(X)[1].tolist() == first.tolist()


@pytest.mark.parametrize("n_distinct", [1, 2, 5])
def test_copies_of_a_few_rows(n_distinct):
    found, first, second = routed(X[np.arange(N) % n_distinct])
    np.testing.assert_allclose(found[first], X[np.arange(N) % n_distinct], atol=1e-4)
    assert second.min() >= 0


def test_clusters_that_users_see_are_nearly_as_tight_as_flat_ones():
    labels = ds.Clustered(ds.FacilityLocation(X, metric="euclidean"), n_clusters=K).labels
    assert 0.98 * K < labels.max() + 1 <= K
    spread = sum(X[labels == n].var(axis=0).sum() * np.sum(labels == n) for n in np.unique(labels))
    assert spread < 1.1 * KMeans(K, n_init=1, max_iter=20, random_state=0).fit(X).inertia_


def test_a_selection_through_two_levels_is_as_good(monkeypatch):
    monkeypatch.setattr(regroup, "_MOST_GROUP_ROWS", 400)
    function = ds.FacilityLocation(X[:8000], metric="euclidean")
    flat = ds.select(function, 240, strategy="partitioned").indices
    monkeypatch.setattr(regroup, "MOST_RANGES", 8)
    monkeypatch.setattr(centres, "MOST_FLAT", 8)
    picks = ds.select(function, 240, strategy="partitioned").indices
    ours, best, random = map(function.evaluate, (picks, flat, rng.choice(8000, 240, replace=False)))
    assert (ours - random) / (best - random) > 0.98

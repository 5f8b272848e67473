"""DisparityMin's greedy is farthest-first traversal, whatever is held already."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import dsubmod as ds

RNG = np.random.default_rng(3)
LABELS = np.repeat(np.arange(12), 1000)
X = 4 * RNG.normal(size=(12, 6))[LABELS] + RNG.normal(size=(12_000, 6))
HELD = RNG.choice(5000, 60, replace=False)  # seven of the blobs have none
FEW, FEW_HELD = X[::20], np.arange(0, 200, 5)


def farthest_first(rows, held, count, metric="euclidean"):
    nearest, picks = cdist(rows, rows[held], metric).min(axis=1), []
    for _ in range(count):
        picks.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, cdist(rows, rows[picks[-1:]], metric)[:, 0])
    return picks


def share_of_the_way(rows, held, picks):
    """By how far the picks lie from all chosen before: 0 for random, 1 for farthest-first."""

    def spacing(items):
        chosen = rows[[*held, *items]]
        distances = cdist(rows[items], chosen)
        return np.mean([row[: len(held) + at].min() for at, row in enumerate(distances)])

    chance = spacing(np.random.default_rng(0).choice(len(rows), len(picks), replace=False))
    return (spacing(picks) - chance) / (spacing(farthest_first(rows, held, len(picks))) - chance)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("optimizer", ["auto", "naive"])
def test_picks_are_farthest_first_and_gains_stay_true(metric, optimizer):
    function = ds.DisparityMin(FEW, metric=metric)
    picks = function.maximize(25, initial=FEW_HELD, optimizer=optimizer)
    assert picks.indices.tolist() == farthest_first(FEW, FEW_HELD, 25, metric)
    held = cdist(FEW[FEW_HELD], FEW[FEW_HELD], metric)[np.triu_indices(len(FEW_HELD), 1)]
    assert picks.value == pytest.approx(held.min(), rel=1e-3)
    assert not picks.gains.any()


def test_ties_are_broken_inside_sums_measures_and_given_kernels():
    function, expected = ds.DisparityMin(FEW, metric="euclidean"), farthest_first(FEW, FEW_HELD, 9)
    distances = cdist(FEW, FEW)
    given = ds.DisparityMin(kernel=1 - distances / distances.max())
    for variant in (2 * function, function + ds.Modular(np.ones(len(FEW))), given):
        assert variant.maximize(9, initial=FEW_HELD).indices.tolist() == expected
    assert ds.ConditionalGain(function, FEW_HELD).maximize(9).indices.tolist() == expected


def test_stochastic_greedy_takes_the_farthest_of_its_sample():
    picks = ds.DisparityMin(X, metric="euclidean").maximize(
        40, initial=HELD, optimizer="stochastic"
    )
    assert share_of_the_way(X, HELD, picks.indices) > 0.8  # it sees a ninth of the items per pick


@pytest.mark.parametrize("partition", ["auto", "kmeans", LABELS], ids=["auto", "kmeans", "labels"])
@pytest.mark.parametrize("budget", [10, 300])
def test_in_parts(partition, budget):
    function = ds.DisparityMin(X, metric="euclidean")
    picks = ds.select(function, budget, initial=HELD, strategy="partitioned", partition=partition)
    assert share_of_the_way(X, HELD, picks.indices) > 0.98
    assert picks.value == pytest.approx(function.evaluate([*HELD, *picks.indices]))


def test_clusters_are_merged_by_distance_too():
    labels = np.arange(len(FEW)) % 3
    function = ds.Clustered(ds.DisparityMin(FEW, metric="euclidean"), labels)
    apart = np.column_stack([FEW, 1000 * labels])  # no item is nearest to another cluster's
    for strategy in ("exact", "partitioned"):
        picks = ds.select(function, 30, initial=FEW_HELD, strategy=strategy)
        assert picks.indices.tolist() == farthest_first(apart, FEW_HELD, 30)

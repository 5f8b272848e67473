"""`select` warns of picks that are no better than random ones, and only of those."""

import numpy as np
import pytest

import dsubmod as ds
from dsubmod.optimize.solve import Outcome
from dsubmod.scale import doubts
from dsubmod.scale.merge import Merger

pytestmark = pytest.mark.filterwarnings("error")

N = 1500
rng = np.random.default_rng(0)
LABELS = rng.integers(20, size=N)
X = rng.normal(size=(20, 16))[LABELS] + 0.4 * rng.normal(size=(N, 16))
STRATEGIES = pytest.mark.parametrize("strategy", ["exact", "partitioned"])


@STRATEGIES
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (ds.FacilityLocation(X, metric="euclidean", gamma=1e4), "gains all tie.*lower gamma"),
        (ds.FacilityLocation(np.ones((N, 4))), "gains all tie at 0.*copies"),
        (ds.Modular(np.ones(N)), "gains all tie.*parameters"),
        (ds.Clustered(ds.Modular(np.ones(N)), LABELS), "gains all tie"),
    ],
)
def test_gains_that_all_tie(function, cause, strategy):
    with pytest.warns(UserWarning, match=f"no better than random.*{cause}") as caught:
        ds.select(function, 20, strategy=strategy)
    assert caught[0].filename == __file__


def test_a_budget_that_any_picks_saturate():
    with pytest.warns(UserWarning, match="nothing is left to gain after 5 picks"):
        ds.select(np.eye(5)[LABELS % 5], 200, strategy="partitioned")


@pytest.mark.parametrize("options", [{}, {"initial": np.flatnonzero(LABELS > 10)}])
def test_a_merge_that_goes_wrong(options, monkeypatch):
    picks = np.flatnonzero(LABELS == 0)[:20]
    poor = Outcome(picks, np.linspace(2, 1, 20), np.nan, exact=False)
    monkeypatch.setattr(Merger, "pick", lambda *_: poor)
    with pytest.warns(UserWarning, match="no better than random.*strategy='exact'"):
        ds.select(X, 20, strategy="partitioned", **options)


@STRATEGIES
@pytest.mark.parametrize(
    ("function", "options"),
    [
        (ds.FacilityLocation(X), {"budget": N}),
        (ds.FacilityLocation(X), {"budget": 1}),
        (ds.FacilityLocation(np.eye(20)[np.arange(N) % 20]), {"budget": 20}),  # ties, well broken
        (ds.Modular(LABELS == 0), {"budget": 20}),
        (ds.DisparityMin(X), {"budget": 10, "initial": np.arange(200)}),
        # The rules force picks that free random ones would beat.
        (ds.FacilityLocation(X), {"budget": 20, "groups": LABELS, "quotas": {0: 20}}),
        (ds.FacilityLocation(X), {"budget": 20, "exclude": LABELS > 0}),
        (ds.FacilityLocation(X), {"budget": 20.0, "costs": np.where(LABELS > 0, 50, 1)}),
    ],
)
def test_no_false_alarm(function, options, strategy):
    assert len(ds.select(function, strategy=strategy, **options))


def test_a_glance_suffices_for_an_ordinary_job_and_cannot_alarm_by_itself(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(doubts, "_loses", lambda *_: pytest.fail("measured in full"))
        picks = ds.select(X, 20, strategy="partitioned")
    monkeypatch.setattr(doubts, "_wins_at_a_glance", lambda *_: False)
    assert ds.select(X, 20, strategy="partitioned").value == picks.value

"""A problem that reads its options in blocks answers as one that holds them all."""

import numpy as np
import pytest

import dsubmod as ds
from dsubmod import core
from dsubmod.optimize.large_problem import LargeProblem
from dsubmod.optimize.model import model_of
from dsubmod.optimize.problem import make_problem
from dsubmod.optimize.solve import Outcome, with_shares
from dsubmod.sources import columns
from dsubmod.sources.arrays import MemoryGround

N = 700


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(columns, "BLOCK_ROWS", 64)


def model_with(**kept):
    return model_of(ds.FacilityLocation(MemoryGround(np.ones((N, 2)), "data", None, kept)))


def both_kinds(seed):
    rng = np.random.default_rng(seed)
    labels = rng.choice(["a", "b", "c", "d"], N, p=[0.6, 0.3, 0.07, 0.03])
    model = model_with(
        label=np.sort(labels) if seed % 2 else labels,
        cost=rng.integers(1, 30, N) / 8,  # with ties
        bad=(rng.random(N) < 0.3).astype(int),
    )
    quotas = [None, "equal", "proportional", {"a": (0, 9), "c": (6, None), "d": 3}][seed // 2 % 4]
    options = {
        "groups": quotas and "label",
        "quotas": quotas,
        "costs": "cost" if seed // 8 % 2 else None,
        "exclude": ["bad", np.arange(5, 200), rng.random(N) < 0.5][seed % 3],
        "initial": rng.choice(N, 20, replace=False),
    }
    found = Outcome(np.arange(25), np.zeros(25), 0)
    problems = (
        make_problem(model, 60, submodular=True, **options, **kind)
        for kind in ({}, {"kind": LargeProblem})
    )
    return rng, *(with_shares(problem, lambda _: found)[0] for problem in problems)


def assert_alike(plain, large, items):
    assert (large.n_allowed, large.most_picks()) == (plain.n_allowed, plain.most_picks())
    assert large.settings == plain.settings
    needed = plain.reserve.items
    if plain.quotas is not None and plain.costs is None:  # what greedy takes when all gains tie
        needed = core.Greedy(core.Modular(np.zeros(N)), plain.limits(), lazy=True).run()[0]
    assert sorted(large.essentials()) == sorted(plain.essentials()) == sorted(needed)
    np.testing.assert_equal(tuple(large.reserve), tuple(plain.reserve))
    np.testing.assert_equal(large.on(items).limits().admitted(), plain.limits().admitted()[items])
    np.testing.assert_equal(large.loaded().limits().admitted(), plain.limits().admitted())
    if plain.quotas is not None:
        np.testing.assert_equal(large.label_sizes, plain.label_sizes)


@pytest.mark.parametrize("seed", range(16))
def test_same_answers_before_and_after_picks(seed):
    rng, plain, large = both_kinds(seed)
    assert large.expected_picks() == plain.expected_picks()
    for _ in range(4):
        assert_alike(plain, large, np.sort(rng.choice(N, 90, replace=False)))
        limits, picks = plain.limits(), []
        for item in rng.permutation(N):
            if len(picks) < 5 and limits.admits(item):
                limits.take(item)
                picks.append(item)
        plain, large = (problem.after(np.array(picks, np.int64)) for problem in (plain, large))


@pytest.mark.parametrize("seed", [0, 2, 8])
def test_rivals_are_allowed_and_enough(seed):
    _, plain, large = both_kinds(seed)
    picks = np.flatnonzero(plain.allowed())[::40]
    rivals = large.rivals_of(picks)
    assert plain.allowed()[rivals].all()
    assert 2 * len(picks) < len(rivals) < plain.n_allowed
    if plain.quotas is not None:
        assert (plain.quotas.sizes(rivals) >= plain.quotas.sizes(picks)).all()


@pytest.mark.parametrize(
    ("option", "good", "bad"),
    [("costs", 1.0, -1), ("groups", 1.0, np.nan), ("exclude", 0, 2), ("exclude", "no", "perhaps")],
)
def test_a_bad_value_in_a_late_block_is_named_by_its_row(option, good, bad):
    values = np.array([good] * 650 + [bad] + [good] * (N - 651))
    with pytest.raises(ValueError, match="row 650 "):
        make_problem(model_with(x=values), 5, submodular=True, kind=LargeProblem, **{option: "x"})

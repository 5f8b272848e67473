"""The seam between functions and the engine, as users' subclasses and sums meet it."""

import pickle

import numpy as np
import pytest

import dsubmod as ds
from dsubmod.optimize.model import Model, model_of
from dsubmod.scale.checkpoint import fingerprint

X = np.random.default_rng(0).random((60, 4))
LABELS = np.arange(60) % 3
# The model's own names, with and without an underscore, and others that a user might choose.
WORDS = [name for name in {*vars(Model), *Model.__annotations__} if not name.startswith("_")]
WORDS += ["items", "inputs", "model", "similarity", "weights", "maximize", "selection", "terms"]
NAMES = sorted({prefix + word for word in WORDS for prefix in ("", "_")} - set(dir(ds.SetFunction)))
NAMES.remove("n_items")


def test_set_function_has_no_private_name():
    assert not [name for name in dir(ds.SetFunction) if name[0] == "_" and name[-2:] != "__"]


@pytest.mark.parametrize("name", NAMES)
def test_a_subclass_may_use_any_other_name(name):
    class Scores(ds.SetFunction):
        def __init__(self):
            super().__init__(6, submodular=True)
            setattr(self, name, [1, 5, 2, 4, 0, 3])

        def evaluate(self, items):
            return sum(getattr(self, name)[item] for item in items)

    assert Scores().marginal_gain([1], 3) == 4
    for function in (Scores(), 2 * Scores(), ds.ConditionalGain(Scores(), [0])):
        for strategy in ("exact", "partitioned"):
            assert ds.select(function, 3, strategy=strategy).indices.tolist() == [1, 3, 5]


@pytest.mark.parametrize(
    "family", [ds.FacilityLocation, ds.GraphCut, ds.DisparitySum, ds.FeatureBased]
)
def test_a_subclass_of_a_built_in_function_keeps_its_names_and_gives_its_own(family):
    class Mine(family):
        def __init__(self):
            super().__init__(X)
            vars(self).update(dict.fromkeys(NAMES, "mine"))

    for strategy in ("exact", "partitioned"):
        mine, plain = (ds.select(f, 4, strategy=strategy) for f in (Mine(), family(X)))
        assert (mine.indices.tolist(), mine.value) == (plain.indices.tolist(), plain.value)
        assert mine.settings["function"] == "Mine"


def test_a_subclass_s_promises_count():
    class Doubtful(ds.FacilityLocation):
        submodular = False

    with pytest.raises(ValueError, match="this Doubtful is not known to be submodular"):
        Doubtful(X).maximize(3, optimizer="lazy")
    assert not (Doubtful(X) + ds.Modular(LABELS)).submodular


def mixed(lam=0.3):
    return ds.Clustered(ds.GraphCut(X, lam=lam), LABELS) + 2 * ds.FacilityLocation(X, query=X[:2])


def test_a_function_and_its_selection_survive_pickling():
    picks = mixed().maximize(5)
    copy = pickle.loads(pickle.dumps(picks))
    assert copy.function.maximize(5).gains.tolist() == picks.gains.tolist()
    assert copy.weights().tolist() == picks.weights().tolist()


def test_a_fingerprint_follows_the_parameters_inside_a_model():
    assert fingerprint(mixed()) == fingerprint(mixed()) != fingerprint(mixed(lam=0.4))


def test_a_sum_needs_what_its_terms_need():
    facility, cut = ds.FacilityLocation(X, represented=X[:9]), ds.GraphCut(X)
    needs = model_of(facility + facility + ds.ConditionalGain(cut, [4, 2])).needs()
    assert needs.inputs == (model_of(facility).ground, model_of(cut).ground)
    assert needs.coverages == (model_of(facility),)
    assert needs.summed == (model_of(cut).lead,)
    assert {entry.inputs[0].n_items for entry in needs.separate} == {9}
    assert [items.tolist() for items in needs.anchors] == [[2, 4]]


@pytest.mark.parametrize(
    ("other", "separable"),
    [
        (ds.Modular(LABELS), True),
        (ds.Clustered(ds.GraphCut(X), LABELS), True),
        (ds.Clustered(ds.GraphCut(X), LABELS // 2), False),
        (ds.GraphCut(X), False),
    ],
)
def test_a_sum_is_separable_if_its_terms_share_their_clusters(other, separable):
    needs = model_of(ds.Clustered(ds.FacilityLocation(X), LABELS) + other).needs()
    assert (needs.shared_clusters is not None) == separable

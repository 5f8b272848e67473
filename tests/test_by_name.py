"""The table of named functions, against the classes that it describes."""

import inspect

import pytest

import dsubmod as ds
from dsubmod.by_name import FUNCTIONS, check_function


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_parameter_of_a_class_is_reachable(name):
    family = FUNCTIONS[name]
    parameters = inspect.signature(getattr(ds, family.class_name)).parameters
    assert set(family.takes) == parameters.keys() - {"data"}


@pytest.mark.parametrize(
    ("name", "parameters", "complaint"),
    [
        ("kmeans", {}, "choose from facility-location"),
        ("graph-cut", {"lamb": 1}, "did you mean 'lam'"),
        ("graph-cut", {"lam": "0.5"}, "lam must be a finite number"),
        ("graph-cut", {"lam": True}, "lam must be a finite number"),
        ("graph-cut", {"n_clusters": 2.5}, "n_clusters must be a whole number"),
        ("graph-cut", {"metric": 2}, "metric must be text"),
        ("graph-cut", {"quality": 0.5}, "quality must be a column"),
        ("graph-cut", {"quality_weight": 2}, "needs quality"),
        ("graph-cut", {"clusters": "label", "n_clusters": 2}, "not both"),
        ("modular", {}, "needs scores"),
    ],
)
def test_mistakes_are_named(name, parameters, complaint):
    with pytest.raises(ValueError, match=complaint):
        check_function(name, parameters)

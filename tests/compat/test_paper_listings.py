"""The calls in each listing of the Submodlib paper (Kaushal et al., 2022), on data of our own."""

import numpy as np
import pytest

import dsubmod.compat as submodlib
from dsubmod.compat import helper

random = np.random.default_rng(0)
GROUND, REPRESENTED, QUERIES = (random.normal(0, 4, (size, 2)) for size in (48, 36, 2))
OPTIMIZERS = ["NaiveGreedy", "StochasticGreedy", "LazyGreedy", "LazierThanLazyGreedy"]
AS_IN_THE_PAPER = {"stopIfZeroGain": False, "stopIfNegativeGain": False, "verbose": False}


def similarity(left, right):
    return np.exp(-np.linalg.norm(left[:, None] - right, axis=2) / 2)


def check(picks, budget, formula):
    """The picks are distinct, and their gains add up to the formula's value."""
    indices = [element[0] for element in picks]
    assert len(set(indices)) == budget
    assert sum(element[1] for element in picks) == pytest.approx(formula(indices), rel=1e-4)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_sample_usage_and_optimizers(optimizer):
    data = GROUND[:43]
    function = submodlib.FacilityLocationFunction(n=43, data=data, mode="dense", metric="euclidean")
    for options in ({}, AS_IN_THE_PAPER):
        picks = function.maximize(budget=10, optimizer=optimizer, **options)
        check(picks, 10, lambda picked: similarity(data, data[picked]).max(axis=1).sum())


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_timing_analysis(optimizer):
    data = np.random.default_rng(1).random((50, 1024))
    kernel = helper.create_kernel(data, mode="dense", metric="euclidean", method="other")
    function = submodlib.FacilityLocationFunction(
        n=50, mode="dense", sijs=kernel, separate_rep=False, pybind_mode="array"
    )
    picks = function.maximize(budget=5, optimizer=optimizer, show_progress=False, **AS_IN_THE_PAPER)
    squared = ((data[:, None] - data) ** 2).sum(axis=2)
    check(picks, 5, lambda picked: (squared.max() - squared[:, picked]).max(axis=1).sum())


def test_representation():
    function = submodlib.FacilityLocationFunction(
        n=48,
        data=GROUND,
        separate_rep=True,
        n_rep=36,
        data_rep=REPRESENTED,
        mode="dense",
        metric="euclidean",
    )
    picks = function.maximize(budget=10, optimizer="NaiveGreedy", **AS_IN_THE_PAPER)
    check(picks, 10, lambda picked: similarity(REPRESENTED, GROUND[picked]).max(axis=1).sum())


def test_diversity():
    function = submodlib.DisparitySumFunction(n=48, data=GROUND, mode="dense", metric="euclidean")
    picks = function.maximize(budget=10, optimizer="NaiveGreedy", **AS_IN_THE_PAPER)
    check(picks, 10, lambda picked: (1 - similarity(GROUND[picked], GROUND[picked])).sum() / 2)


def query_formula(kernel, eta):
    return lambda picked: kernel[picked].max(axis=0).sum() + eta * kernel[picked].max(axis=1).sum()


@pytest.mark.parametrize("eta", [0, 0.4, 0.8, 1, 1.4, 1.8, 2.2, 2.6, 3, 10, 50, 100])
def test_query_relevance_against_diversity(eta):
    function = submodlib.FacilityLocationVariantMutualInformationFunction(
        n=46,
        num_queries=2,
        data=GROUND[:46],
        queryData=QUERIES,
        metric="euclidean",
        queryDiversityEta=eta,
    )
    picks = function.maximize(budget=10, optimizer="NaiveGreedy", **AS_IN_THE_PAPER)
    check(picks, 10, query_formula(similarity(GROUND, QUERIES), eta))


def test_retrieval():
    function = submodlib.GraphCutMutualInformationFunction(
        n=46, num_queries=2, data=GROUND[:46], queryData=QUERIES, metric="euclidean"
    )
    picks = function.maximize(budget=10, optimizer="NaiveGreedy", **AS_IN_THE_PAPER)
    check(picks, 10, lambda picked: similarity(GROUND[picked], QUERIES).sum())


def test_image_query_kernel():
    kernel = np.random.default_rng(2).random((280, 2))
    function = submodlib.FacilityLocationVariantMutualInformationFunction(
        n=280, num_queries=2, query_sijs=kernel, metric="cosine"
    )
    picks = function.maximize(budget=20, optimizer="NaiveGreedy", **AS_IN_THE_PAPER)
    check(picks, 20, query_formula(kernel, 1))

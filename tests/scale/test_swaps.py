"""Swaps end where brute force finds no better one, whatever wraps the kernel."""

import numpy as np
import pytest
import scipy.sparse

from dsubmod import core

N_CANDIDATES, N_ITEMS = 40, 70


def facility(kernel, floor, cap, weights, form):
    if form == "dense":
        return core.DenseFacility(kernel, floor, cap, weights)
    if form == "reordered":
        places = np.arange(N_CANDIDATES)[::-1]
        return core.DenseFacility(kernel[::-1].copy(), floor, cap, weights, False, places)
    edges = scipy.sparse.csr_array(np.minimum(kernel, cap).T)
    arrays = (edges.indptr.astype(np.int64), edges.indices, edges.data)
    return core.SparseFacility(*arrays, N_CANDIDATES, floor, weights)


@pytest.mark.parametrize("form", ["dense", "reordered", "sparse"])
@pytest.mark.parametrize("wrapper", ["none", "sum", "conditioned", "costs"])
@pytest.mark.parametrize("seed", range(4))
def test_no_better_swap_is_left(form, wrapper, seed):
    rng = np.random.default_rng(seed)
    kernel = rng.random((N_CANDIDATES, N_ITEMS), np.float32)
    floor, cap, weights = rng.random((3, N_ITEMS), np.float32) / 3 + np.float32([[0], [0.8], [0.1]])
    scores = rng.normal(size=N_CANDIDATES) * (wrapper == "sum") / 5
    costs = rng.uniform(1, 2, N_CANDIDATES) if wrapper == "costs" else np.ones(N_CANDIDATES)
    objective, held, picks = facility(kernel, floor, cap, weights, form), [0, 1], np.arange(2, 6)
    if wrapper == "sum":
        objective = core.WeightedSum([core.Modular(scores), objective], [3, 3])
    if wrapper == "conditioned":
        objective = core.Conditioned(objective, np.array([1]))

    def value(items):
        cover = np.clip(kernel[[*held, *items]].max(axis=0), floor, cap).astype(float)
        return cover @ weights + scores[items].sum()

    before, budget = value(picks), costs[picks].sum() + 0.2
    given = np.array(held[:1] if wrapper == "conditioned" else held)
    kinds = np.zeros(N_CANDIDATES, np.int32)
    assert objective.improve(picks, given, kinds, 50, None, None, costs, 0.2)
    assert value(picks) > before
    assert costs[picks].sum() <= budget
    assert len({*picks, *held}) == 6
    for place in range(4):
        for other in set(range(2, N_CANDIDATES)) - set(picks):
            swapped = np.append(np.delete(picks, place), other)
            assert costs[swapped].sum() > budget or value(swapped) <= value(picks) + 1e-5


def test_swaps_for_one_term_never_lower_the_sum():
    rng, floor = np.random.default_rng(0), np.zeros(N_ITEMS, np.float32)
    for _ in range(20):
        kernels = rng.random((2, N_CANDIDATES, N_ITEMS), np.float32)
        terms = [core.DenseFacility(kernel, floor, None, None) for kernel in kernels]
        objective = core.WeightedSum(terms, [1, 1])
        limits = core.Limits(np.ones(N_CANDIDATES, bool), 4)
        picks = core.Greedy(objective, limits, lazy=True).run()[0]
        before = kernels[:, picks].max(axis=1).sum(dtype=float)
        objective.improve(picks, np.empty(0, np.int64), np.zeros(N_CANDIDATES, np.int32), 3)
        assert kernels[:, picks].max(axis=1).sum(dtype=float) >= before

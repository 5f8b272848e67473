"""Seeded degenerate input for the core: ties, zeros, copies, empty rows and malformed CSR arrays.

test_core.py calls `check` on the ordinary build, and runs this file against a bounds-checked one.
"""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

import dsubmod as ds
from dsubmod import core
from dsubmod.core import _products, _simd
from dsubmod.kernels.metric import Metric
from dsubmod.kernels.search import Index, make_shard

N_SEEDS = 60


def coarse(rng, n_rows, n_columns):
    """Few distinct values, in few distinct rows; sometimes nothing but zeros."""
    values = rng.integers(0, rng.choice([1, 2, 3, 5]), (n_rows, n_columns)) / 4
    values *= rng.random(values.shape) < rng.choice([0.05, 0.5, 1])
    return values[rng.integers(0, rng.integers(1, n_rows + 1), n_rows)].astype(np.float32)


def functions(rng, n):
    def any_form(matrix):
        return scipy.sparse.csr_array(matrix) if rng.random() < 0.4 else matrix

    width, k = rng.choice([1, 2, 15, 16, 17, 33]), rng.integers(1, n + 3)
    X, query = any_form(coarse(rng, n, width)), coarse(rng, rng.integers(1, 4), width)
    on = {"data": X, "metric": rng.choice(["cosine", "euclidean", "dot"])}
    apart = {"data": X, "metric": rng.choice(["cosine", "euclidean"])}
    plain = [
        ds.FacilityLocation(**on, weights=coarse(rng, n, 1)[:, 0], query=query, private=query[0]),
        ds.FacilityLocation(**on, n_neighbors=k),
        ds.FacilityLocation(**on, n_neighbors=k, represented=query),
        ds.FacilityLocation(kernel=any_form(coarse(rng, rng.integers(1, 40), n))),
        ds.FacilityLocationQuery(**on, query=query),
        ds.ConcaveOverModular(**on, query=query, concave="log"),
        ds.GraphCut(**on, lam=2, private=query),
        ds.GraphCut(kernel=any_form(coarse(rng, n, n))),
        ds.LogDeterminant(**on, query=query, private=query),
        ds.SaturatedCoverage(**on),
        ds.SaturatedCoverage(kernel=any_form(coarse(rng, n, n))),
        ds.DisparitySum(**apart),
        ds.DisparityMin(kernel=coarse(rng, n, n)),
        ds.DisparityMinSum(**apart),
        ds.SetCover(X),
        ds.ProbabilisticSetCover(X),
        ds.FeatureBased(X, concave=rng.choice(["sqrt", "log", "inverse"])),
    ]
    yield from plain
    first, second, third = (plain[at] for at in rng.integers(0, len(plain), 3))
    yield first + 0.5 * second
    yield ds.Clustered(second, rng.integers(0, n, n))
    yield ds.Clustered(plain[0], n_clusters=rng.integers(1, n + 1))
    yield ds.ConditionalMutualInformation(third, rng.integers(0, n, 2), rng.integers(0, n, 2))


def check_greedy(rng, function):
    n = function.n_items
    roles = rng.choice(3, n, p=[0.8, 0.1, 0.1])
    free, groups = roles == 0, rng.integers(0, 3, n)
    budget, costs = rng.integers(0, free.sum() + 1), None
    optimizers = ["naive", "stochastic", *(["lazy", "lazier"] if function.submodular else [])]
    options = {"initial": roles == 1, "exclude": roles == 2, "optimizer": rng.choice(optimizers)}
    if rng.random() < 0.5:
        costs = rng.integers(1, 3, n) / 2
    if rng.random() < 0.6:
        least = min(budget, np.sum(free & (groups == groups[0])))
        quotas = ["equal", "proportional", {groups[0]: (least, None)}][rng.integers(3)]
        options |= {"groups": groups, "quotas": quotas}
    picks = function.maximize(budget, costs=costs, epsilon=0.5, **options)
    chosen = picks.indices
    assert free[chosen].all() and len(set(chosen)) == len(chosen)
    assert len(chosen) == budget if costs is None else costs[chosen].sum() <= budget
    assert np.isfinite(picks.gains).all()
    value = function.evaluate([*chosen, *np.flatnonzero(roles == 1)])
    assert picks.value == pytest.approx(value, rel=1e-4, abs=1e-4)


def check_swaps(rng, n):
    kernel = coarse(rng, rng.integers(1, 40), n)
    edges, floor = scipy.sparse.csr_array(kernel), np.zeros(len(kernel), np.float32)
    arrays = (edges.indptr.astype(np.int64), edges.indices, edges.data)
    held, picks = np.split(rng.permutation(n)[: rng.integers(1, n + 1)], [rng.integers(0, 2)])
    if not len(picks):
        return
    before = kernel[:, [*picks, *held]].max(axis=1).sum()
    objective = core.SparseFacility(*arrays, n, floor, None)
    n_swaps = objective.improve(picks, held, rng.integers(0, 2, n, np.int32), 3)
    after = kernel[:, [*picks, *held]].max(axis=1).sum()
    assert len({*picks, *held}) == len(picks) + len(held)
    assert after > before if n_swaps else after == before


def check_search_by_cells(rng, n):
    rows, k, metric = coarse(rng, n, rng.integers(1, 20)), rng.integers(1, n + 3), Metric("dot")
    cells = np.split(rng.permutation(n), np.sort(rng.integers(0, n + 1, 3)))  # some are empty
    router = Index.exhaustive(metric, coarse(rng, 4, rows.shape[1]))
    index = Index.of_shard(metric, make_shard(metric, rows, np.arange(n), cells), router, 5)
    _, scores = index.search(rows, k).in_query_order()
    assert np.array_equal(-np.sort(-scores)[:, :n], -np.sort(-rows @ rows.T)[:, :k])


def check_malformed(rng, n):
    good = scipy.sparse.csr_array(np.ones((n + 1, n + 1), np.float32))
    bad = good.copy()
    fault = rng.integers(6)
    if fault < 2:
        bad.indices[rng.integers(good.nnz)] = [-2, n + 1][fault]
    elif fault < 5:
        bad.indptr[[0, 1, -1][fault - 2]] = [1, -1, good.nnz + 1][fault - 2]
    else:
        bad.data = bad.data[:-1]
    raw = SimpleNamespace(shape=bad.shape, data=bad.data, indices=bad.indices, indptr=bad.indptr)
    ones, floor = np.ones(n + 1), np.zeros(n + 1, np.float32)
    arrays = (bad.indptr.astype(np.int64), bad.indices, bad.data)
    for use in (
        lambda: core.SparseFacility(*arrays, n + 1, floor, None),
        lambda: core.SparsePairs(raw),
        lambda: core.ProbableCover(raw, ones),
        lambda: core.ConcaveSum(raw, ones, core.SQRT),
        lambda: ds.FacilityLocation(kernel=bad).maximize(1),
        lambda: ds.GraphCut(bad).maximize(1),
        lambda: ds.FeatureBased(bad).maximize(1),
        lambda: ds.knn_kernel(bad, 2),
    ):
        with pytest.raises(ValueError):
            use()


def check(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([1, 2, 3, 7, 16, 17, 35]))
    for function in functions(rng, n):
        check_greedy(rng, function)
    check_swaps(rng, n)
    check_search_by_cells(rng, n)
    check_malformed(rng, n)


def main():
    # A function that cannot raise reports a failed check through this hook instead.
    swallowed = []
    sys.unraisablehook = lambda report: swallowed.append(report.exc_type)
    with pytest.raises(IndexError):
        _products.pack(np.zeros((2, 2), np.float32), np.full(core.PANEL, 2))
    nothing, beyond = np.empty(0, np.int64), np.ones(1, np.int32)
    core.Limits(
        [True], 1, None, beyond, np.ones(1, np.int64), nothing, np.empty(0), nothing
    ).admits(0)
    assert set(swallowed) == {IndexError}
    swallowed.clear()

    variants = _simd.instruction_sets()
    for seed in range(N_SEEDS):
        _simd.use_instruction_set(variants[seed % len(variants)])
        check(seed)
        assert not swallowed, seed
    print(_products.__file__)


if __name__ == "__main__":
    main()

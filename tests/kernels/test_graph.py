"""The search on a graph and in bytes, against brute force."""

from functools import cache

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import dsubmod as ds
from dsubmod.core import _graph, _products, _simd
from dsubmod.kernels import dense, graph, knn
from dsubmod.kernels.metric import Metric
from dsubmod.kernels.precision import Precision
from dsubmod.kernels.search import Graph, Index
from dsubmod.kernels.stored_index import StoredIndex
from dsubmod.scale.linked import link, sizes
from dsubmod.shuffle import regroup

METRICS = ["cosine", "euclidean", "dot"]


@cache
def sentences(n, width=64):
    """Means of a few words' vectors, so that an item's neighbours lie in many directions."""
    rng = np.random.default_rng(n)
    chances = 1 / np.arange(20, 620)
    words = rng.choice(600, (n, 5), p=chances / chances.sum())
    rows = (rng.normal(size=(600, width))[words].mean(axis=1) + 0.2).astype(np.float32)
    rows.flags.writeable = False
    return rows


def scores(left, right, metric):
    left, right = left.astype(float), right.astype(float)
    if metric == "dot":
        return left @ right.T
    if metric == "euclidean":
        return -cdist(left, right, "sqeuclidean") / 2
    return np.nan_to_num(-cdist(left, right, "cosine"), nan=-1)


def recall_of(kernel, rows, metric, k, every=7):
    probes = np.arange(0, len(rows), every)
    table, found = scores(rows[probes], rows, metric), kernel.indices.reshape(-1, k)
    assert (found >= 0).all() and (np.diff(found) > 0).all()
    hits = np.take_along_axis(table, found[probes], 1) >= np.sort(table)[:, -k, None] - 1e-6
    return (hits | (found[probes] == probes[:, None])).mean()


@pytest.fixture
def walks(monkeypatch):
    """The number of queries in each walk."""
    counts, shortlist = [], Graph.shortlist

    def counting(self, queries, start, *others):
        counts.append(len(start.order))
        return shortlist(self, queries, start, *others)

    monkeypatch.setattr(Graph, "shortlist", counting)
    return counts


@pytest.fixture
def cheap_walks(monkeypatch, walks):
    """Small data takes the graph, as only large data would."""
    monkeypatch.setattr(graph, "product_cost", lambda _: 1e-3)
    return walks


@pytest.fixture(params=_simd.instruction_sets())
def variant(request):
    before = _simd.instruction_set()
    _simd.use_instruction_set(request.param)
    yield
    _simd.use_instruction_set(before)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("recall", [0.8, 0.95])
def test_a_kernel_on_a_graph_has_its_recall(cheap_walks, metric, recall):
    rows = sentences(5000)
    kernel = ds.knn_kernel(rows, 12, metric=metric, method="blocked", recall=recall)
    found = recall_of(kernel, rows, metric, 12)
    assert sum(cheap_walks) > len(rows)
    assert found >= recall and kernel.recall == pytest.approx(found, abs=0.03)
    exact = ds.knn_kernel(rows, 12, metric=metric, method="exact")
    shared = kernel.astype(bool) * exact.astype(bool)
    np.testing.assert_allclose(kernel[shared], exact[shared], rtol=1e-5)


@pytest.mark.parametrize("k", [10, 150])
def test_walks_resume_from_the_build_and_mended_lists_shorten_them(cheap_walks, monkeypatch, k):
    searches, search = [], Index.search

    def noting(self, queries, k, above=None, start=None):
        found = search(self, queries, k, above, start)
        searches.append((start.earlier is not None, self.graph.n_products))
        return found

    monkeypatch.setattr(Index, "search", noting)
    monkeypatch.setattr(graph, "_LISTED_CELLS", 4)  # as small a share of the cells as in large data
    rows, work = sentences(5000), []
    for price in (np.inf, 0):
        monkeypatch.setattr(graph, "_MENDING_PRODUCTS", price)
        searches.clear()
        assert recall_of(ds.knn_kernel(rows, k, method="blocked"), rows, "cosine", k) >= 0.95
        resumed, n_products = zip(*searches, strict=True)
        assert all(resumed)
        work.append(sum(n_products))
    assert work[1] < 0.9 * work[0]


@pytest.mark.parametrize("price", [np.inf, 0], ids=["listed", "mended"])
def test_a_graph_in_several_segments(cheap_walks, monkeypatch, price):
    monkeypatch.setattr(graph, "_MENDING_PRODUCTS", price)
    monkeypatch.setattr(graph, "SEGMENT_BYTES", 500_000)
    monkeypatch.setattr(knn, "group_rows", lambda _: 1024)
    counts, segments_of = [], graph.segments_of
    monkeypatch.setattr(
        graph, "segments_of", lambda *args: counts.append(segments_of(*args)) or counts[-1]
    )
    kernel = ds.knn_kernel(sentences(6000), 10, method="blocked", recall=0.9)
    assert len(counts[0]) > 3 and sum(cheap_walks) > 6000
    assert recall_of(kernel, sentences(6000), "cosine", 10) >= 0.9


@pytest.mark.parametrize("shape", ["copies", "zero rows", "far islands", "two dimensions"])
def test_rows_that_could_trap_a_walk(cheap_walks, shape):
    rows = sentences(4000).copy()
    if shape == "copies":
        rows[:2000] = rows[np.arange(2000) % 8]
    elif shape == "zero rows":
        rows[::3] = 0
    elif shape == "far islands":
        rows[:, :10] += 3 * np.random.default_rng(0).normal(size=(400, 10))[np.arange(4000) % 400]
    else:
        rows = rows[:, :2]
    kernel = ds.knn_kernel(rows, 16, method="blocked")
    assert recall_of(kernel, rows, "cosine", 16) >= 0.95


def test_easy_data_needs_no_graph(walks):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(30_000, 4)) @ rng.normal(size=(4, 128))
    kernel = ds.knn_kernel(rows, 8, method="blocked")
    assert not walks and recall_of(kernel, rows, "cosine", 8, every=150) >= 0.94


def test_a_graph_gives_the_same_kernel_on_workers(walks, client):
    rows = sentences(30_000, 128)
    here, there = (ds.knn_kernel(rows, 8, method="blocked", client=c) for c in (False, client))
    assert sum(walks) > len(rows) and recall_of(here, rows, "cosine", 8, every=150) >= 0.94
    assert np.array_equal(here.indices, there.indices) and np.array_equal(here.data, there.data)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("width", [1, 63, 64, 200, 384, 1100])
def test_scores_of_codes_are_close_and_the_same_everywhere(variant, metric, width):
    fitted = Metric(metric)
    rows = fitted.prepare(sentences(150, width))
    centre = rows.mean(axis=0)
    segment = _graph.encode(rows, centre, fitted.kind())
    segment |= {"cell_starts": np.array([0, 150]), "graph": np.arange(150, dtype="i4")[:, None]}

    def table():
        found, values = np.full((20, 150), -1, np.int32), np.empty((20, 150), np.float32)
        some, cell = np.arange(20), np.zeros((20, 1), np.int32)
        _graph.Walk(segment, centre, 0, 0).search(rows, some, some, cell, 150, 1, found, values)
        assert (np.sort(found) == np.arange(150)).all() and (np.diff(values) <= 0).all()
        return np.take_along_axis(values, found.argsort(), 1)

    errors = table() - scores(rows[:20], rows, metric)
    spread = np.square(rows - centre).sum(axis=1).mean()
    # A query's scores may all be shifted. Four bits leave 1.2% of the variance as error.
    assert errors.std(axis=1).mean() < 0.16 * spread / np.sqrt(max(width, 64))
    own = table()
    _simd.use_instruction_set("portable")
    assert np.array_equal(own, table())


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("width", [1, 5, 64, 301, 4100])
def test_scores_in_bytes_are_close_and_the_same_everywhere(variant, metric, width):
    rows = sentences(70, width).copy()
    rows[1], rows[2], rows[3] = np.abs(rows).max(), -np.abs(rows).max(), 0  # the largest products
    rows = Metric(metric).prepare(rows)
    centre = rows.mean(axis=0)
    precision = Precision(_products.byte_step(rows, centre), centre)

    def table():
        _, found, values = Index.exhaustive(Metric(metric), rows, precision).scores(rows, 70)
        return np.take_along_axis(values, found.argsort(), 1)

    own = table()
    errors = np.abs(own - scores(rows, rows, metric)) / precision.errors(rows)[:, None]
    # Errors do not even out over the features of the constant rows, or of a row with itself.
    assert errors.max() < 3 * np.sqrt(width) + 3
    assert (errors - np.diag(errors.diagonal()))[4:, 4:].max() < 6
    _simd.use_instruction_set("portable")
    assert np.array_equal(own, table())


@pytest.mark.parametrize("metric", METRICS)
def test_a_rough_kernel_is_close_or_else_exact(metric):
    fitted = Metric(metric)
    rows = fitted.prepare(sentences(600, 128))
    for columns in (None, rows[100:]):
        exact, rough = (f(fitted, rows, columns) for f in (dense.dense_kernel, dense.rough_kernel))
        assert 0 < np.abs(rough - exact).mean() < 0.03 * exact.std()
    islands = fitted.prepare(sentences(600, 128)[np.arange(600) % 3] + 1e-4 * sentences(600, 128))
    assert np.array_equal(dense.rough_kernel(fitted, islands), dense.dense_kernel(fitted, islands))


@pytest.mark.parametrize("width", [40, 768])
def test_fine_codes_bring_scores_close_to_the_products(variant, width):
    rows = sentences(150, width)
    centre = rows.mean(axis=0)
    segment = _graph.encode(rows, centre, Metric("dot").kind(), True)
    segment |= {"cell_starts": np.array([0, 150]), "graph": np.arange(150, dtype="i4")[:, None]}
    found, values = np.full((20, 140), -1, np.int32), np.empty((20, 140), np.float32)
    some, cell = np.arange(20), np.zeros((20, 1), np.int32)
    walk = _graph.Walk(segment, centre, 0, 0)
    walk.search(rows, some, some, cell, 150, 1, found, values, None, True)
    errors = values - np.take_along_axis(scores(rows[:20], rows, "dot"), found, 1)
    spread = np.square(rows - centre).sum(axis=1).mean()
    assert np.sqrt(np.square(errors).mean()) < 0.04 * spread / np.sqrt(width)  # one code: 0.11


@pytest.mark.parametrize("k", [1, 15, 16, 33, 100])
def test_the_best_are_kept_in_order_and_ties_by_arrival(variant, k):
    rng = np.random.default_rng(k)
    table = rng.integers(-40, 40, (30, 120)).astype(np.float32)
    table[rng.random(table.shape) < 0.2] = -np.inf
    floors = rng.choice([-np.inf, 0, 39], 30).astype(np.float32)
    labels, kept = _graph.keep_best(np.tile(np.arange(120, dtype="i4"), (30, 1)), table, k, floors)
    order = np.argsort(-table, axis=1, kind="stable")[:, :k]
    best = np.take_along_axis(table, order, 1)
    assert np.array_equal(labels, np.where(best > floors[:, None], order, -1))
    assert np.array_equal(kept, np.where(best > floors[:, None], best, -np.inf))


def test_a_link_finds_its_items_in_the_shards_of_their_groups(cheap_walks, monkeypatch):
    """All are candidates, apart from the excluded and the picks of coarser levels."""
    counts, resumed = [], StoredIndex.resumed

    def counting(self, items, shards, turn):
        start = resumed(self, items, shards, turn)
        if start is not None and len(shards) < self.n_shards:
            counts.append(len(start.order))
        return start

    monkeypatch.setattr(StoredIndex, "resumed", counting)
    monkeypatch.setattr(link, "SHARD_ROWS", 1500)
    monkeypatch.setattr(sizes, "FLOOR_PAIRS", 0)  # the plan of a large job
    monkeypatch.setattr(regroup, "_MOST_GROUP_ROWS", 600)
    function, excluded = ds.FacilityLocation(sentences(6000)), np.arange(5000, 6000)
    picks = ds.select(function, 640, strategy="partitioned", exclude=excluded)
    assert sum(counts) == 5000 - 640 // 16
    random, best = function.evaluate(range(640)), function.maximize(640, exclude=excluded).value
    assert (function.evaluate(picks.indices) - random) / (best - random) > 0.99


def test_picks_through_a_graph_are_as_good_as_greedy(cheap_walks):
    function = ds.FacilityLocation(sentences(6000))
    picks = ds.select(function, 600, strategy="partitioned")
    assert sum(cheap_walks) > 6000
    random, best = function.evaluate(range(600)), function.maximize(600).value
    assert (function.evaluate(picks.indices) - random) / (best - random) > 0.99
    assert picks.value == pytest.approx(function.evaluate(picks.indices), rel=1e-3)


def test_a_job_that_trades_recall_for_candidates_is_as_good_as_greedy(cheap_walks, monkeypatch):
    monkeypatch.setattr(sizes, "_LARGE_JOB_ITEMS", 0)
    monkeypatch.setattr(sizes, "_FEWEST_TRADING_BYTES", 0)
    monkeypatch.setattr(sizes, "FLOOR_PAIRS", 0)
    function = ds.FacilityLocation(sentences(16_000))
    assert "about 3,840 candidates" in str(ds.plan(function, 240, strategy="partitioned"))
    picks = ds.select(function, 240, strategy="partitioned")
    assert sum(cheap_walks) >= 16_000
    random, best = function.evaluate(range(240)), function.maximize(240).value
    assert (function.evaluate(picks.indices) - random) / (best - random) > 0.98

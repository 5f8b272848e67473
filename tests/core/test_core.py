"""The compiled core: each instruction set against NumPy and the others, and degenerate input."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import degenerate
import numpy as np
import pytest

from dsubmod import core
from dsubmod.core import _products, _simd
from dsubmod.kernels.dense import dense_kernel, is_symmetric, pack, padded
from dsubmod.kernels.metric import Metric
from dsubmod.kernels.precision import Precision
from dsubmod.kernels.search import Index, make_shard

ROOT = Path(__file__).resolve().parents[2]
VARIANTS = _simd.instruction_sets()
LENGTHS = [1, 3, 15, 16, 17, 63, 130, 1031]
SHAPES = [(1, 1, 1), (7, 15, 3), (8, 16, 16), (9, 49, 17), (23, 193, 40), (3, 70, 300)]


@pytest.fixture(params=VARIANTS)
def variant(request):
    _simd.use_instruction_set(request.param)
    yield request.param
    _simd.use_instruction_set(os.environ.get("DSUBMOD_SIMD") or VARIANTS[0])


def uniform(seed, *shape):
    return np.random.default_rng(seed).random(shape, np.float32)


def test_an_unknown_instruction_set_is_refused():
    assert VARIANTS[-1] == "portable"
    with pytest.raises(ValueError, match="portable"):
        _simd.use_instruction_set("mmx")


@pytest.mark.parametrize(("n_rows", "n_columns", "width"), SHAPES)
def test_kernels(variant, n_rows, n_columns, width):
    left, right = uniform(0, n_rows, width) - 0.5, uniform(1, n_columns, width) - 0.5
    right[-1] = left[-1]
    products = left.astype(float) @ right.T
    cosines = products / np.outer(*(np.linalg.norm(rows, axis=1) for rows in (left, right)))
    distances = np.linalg.norm(left[:, None].astype(float) - right, axis=2)
    for name, distance, expected, of_copies in [
        ("dot", False, products, None),
        ("cosine", False, (1 + cosines) / 2, 1),
        ("cosine", True, 1 - cosines, 0),
        ("euclidean", False, np.exp(-0.7 * distances), 1),
        ("euclidean", True, distances, 0),
    ]:
        metric = Metric(name, gamma=0.7)
        rows, columns = metric.prepare(left), metric.prepare(right)
        kernel = dense_kernel(metric, rows, columns, distance=distance)
        np.testing.assert_allclose(kernel, expected, rtol=1e-5, atol=1e-5)
        assert of_copies in (None, kernel[-1, -1])

        # The same entries, one column at a time.
        pairs = core.RowPairs(np.vstack([columns, rows[0]]), metric.kind(distance), 0.7)
        objective = core.PairSum(pairs, 0.0, 1, 0)
        objective.add(n_columns)
        np.testing.assert_allclose(objective.gains(np.arange(n_columns)), expected[0], atol=1e-5)


def test_the_exponential_over_its_whole_range(variant):
    distances = np.concatenate([np.linspace(0, 100, 5001), [1e10, 1e19]]).astype(np.float32)
    similarities = Metric("euclidean").finish(distances**2)
    np.testing.assert_allclose(similarities, np.exp(-distances.astype(float)), 1e-6, 2e-38)


def test_unit_rows_of_extreme_lengths(variant):
    rows = np.float32([[3e-30, 4e-30], [3e30, -4e30], [0, 0], [3, 4]])
    expected = [[0.6, 0.8], [0.6, -0.8], [0, 0], [0.6, 0.8]]
    np.testing.assert_allclose(_products.unit_rows(rows), expected, rtol=1e-6)


def objectives(length):
    """Objectives of five items over vectors of this length, each with its value in NumPy."""
    X, floor, cap, weights = uniform(0, 5, length), *uniform(1, 3, length)
    wide, w = X.astype(float), weights.astype(float)
    for c in (None, cap):
        for u in (None, weights):

            def facility(A, c=c, u=u):
                best = np.minimum(wide[A].max(axis=0), np.inf if c is None else c)
                return np.sum((best - floor).clip(0) * (1 if u is None else u))

            yield core.DenseFacility(X, floor, c, u), facility
    for kind, g in [
        (core.SQRT, np.sqrt),
        (core.LOG, np.log1p),
        (core.INVERSE, lambda x: x / (1 + x)),
        (core.CAPPED, lambda x: np.minimum(x, 3 * cap)),
    ]:
        yield core.ConcaveSum(X, w, kind, 3 * cap), lambda A, g=g: w @ g(wide[A].sum(axis=0))
    for scale in (1, 2.0**100):  # one logarithm of a product, and a product that overflows
        yield (
            core.ConcaveSum(X * np.float32(scale), np.full(length, 0.7), core.LOG),
            lambda A, scale=scale: 0.7 * np.log1p(scale * wide[A].sum(axis=0)).sum(),
        )
    yield core.ProbableCover(X, w), lambda A: w @ (1 - np.prod(1 - wide[A], axis=0))
    head = wide / np.sqrt(5 * length)
    yield (
        core.LogDet(core.DensePairs(np.eye(5, dtype=np.float32)), 0.5, head),
        lambda A: np.linalg.slogdet(1.5 * np.eye(len(A)) - head[A] @ head[A].T)[1],
    )


def gains_after_two(objective):
    objective.start_from([3, 4])
    return objective.gains(np.arange(3))


@pytest.mark.parametrize("length", LENGTHS)
def test_gains_equal_numpy_s_and_the_portable_ones_bit_for_bit(variant, length):
    for objective, value in objectives(length):
        _simd.use_instruction_set(variant)
        gains = gains_after_two(objective)
        expected = [value([3, 4, item]) - value([3, 4]) for item in range(3)]
        np.testing.assert_allclose(gains, expected, rtol=1e-6, atol=1e-9)
        _simd.use_instruction_set("portable")
        assert gains.tolist() == gains_after_two(objective).tolist()


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("weighted", [False, True])
def test_rough_gains_are_close_and_the_same_everywhere(variant, length, weighted):
    X, floor, weights = uniform(0, 5, length), *uniform(1, 2, length)
    objective = core.DenseFacility(X, floor, None, weights if weighted else None, True)
    gains = gains_after_two(objective)
    rises = (X[:3] - np.maximum(floor, X[3:].max(axis=0))).clip(0).astype(float)
    np.testing.assert_allclose(gains, rises @ weights if weighted else rises.sum(axis=1), 1e-5)
    _simd.use_instruction_set("portable")
    assert gains.tolist() == gains_after_two(objective).tolist()


@pytest.mark.parametrize("weighted", [False, True])
def test_gains_from_listed_entries_equal_those_from_whole_columns(variant, weighted):
    X, floor, weights = uniform(0, 400, 1031) ** 3, uniform(1, 1031) / 9, uniform(2, 1031)
    weights, no_cap = weights if weighted else None, np.full(1031, np.inf, np.float32)
    # A cap, however high, turns the lists off.
    listed, whole = (core.DenseFacility(X, floor, cap, weights) for cap in (None, no_cap))
    rest = np.arange(300, 400)
    for start in (0, 100):
        listed.reset()
        whole.reset()
        for item in range(start, start + 200):
            assert listed.gains(rest).tolist() == whole.gains(rest).tolist()
            listed.add(item)
            whole.add(item)
    rises = (X[rest] - np.maximum(floor, X[100:300].max(axis=0)).astype(float)).clip(0)
    np.testing.assert_allclose(listed.gains(rest), (rises * (weights if weighted else 1)).sum(1))


@pytest.mark.parametrize("costed", [False, True])
@pytest.mark.parametrize(
    ("lazy", "sample_size"), [(True, 0), (False, 0), (True, 900), (False, 900)]
)
def test_picks_do_not_depend_on_the_number_of_threads(lazy, sample_size, costed):
    points = uniform(0, 2100, 3)
    kernel = np.exp(-4 * np.linalg.norm(points[:, None] - points, axis=2))
    kernel[1500:] = kernel[:600]  # copies tie
    costs = 1 + np.arange(2100) % 2.0 if costed else None
    objective = core.DenseFacility(kernel, np.zeros(2100, np.float32), None, None)
    assert objective.parallel_gains

    def run(n_threads):
        objective.reset()
        limits = core.Limits(np.arange(2100) % 7 > 0, 40, costs)
        options = {"lazy": lazy, "sample_size": sample_size, "n_threads": n_threads}
        return [array.tolist() for array in core.Greedy(objective, limits, **options).run()]

    picks, gains = run(1)
    assert sum(gains) == pytest.approx(kernel[picks].max(axis=0).sum(dtype=float))
    assert run(2) == run(100) == [picks, gains]


@pytest.mark.parametrize(("n_rows", "n_columns", "width"), SHAPES)
def test_int16_products_are_close_and_the_same_everywhere(variant, n_rows, n_columns, width):
    queries, columns = 50 * uniform(0, n_rows, width) - 25, uniform(1, n_columns, width) - 0.5
    queries[n_rows // 2] = columns[-1]
    metric, length = Metric("dot"), float(np.linalg.norm(columns, axis=1).max())
    shard = make_shard(metric, columns, np.arange(n_columns), precision=Precision(length))

    def products():
        _, found, scores = Index.of_shard(metric, shard, precision=Precision(length)).scores(
            queries, n_columns
        )
        return np.take_along_axis(scores, found.argsort(axis=1), 1)

    found, sizes = products(), length * np.linalg.norm(queries, axis=1, keepdims=True)
    np.testing.assert_allclose(found / sizes, queries.astype(float) @ columns.T / sizes, atol=7e-5)
    _simd.use_instruction_set("portable")
    assert np.array_equal(found, products())


def test_products_agree_across_instruction_sets(variant):
    rows = uniform(0, 300, 37)
    kernel = dense_kernel(Metric("dot"), rows)
    assert is_symmetric(kernel)
    for other in VARIANTS:
        _simd.use_instruction_set(other)
        tolerance = 1e-6 if "portable" in (variant, other) else 0  # it may lack fused multiply-add
        np.testing.assert_allclose(dense_kernel(Metric("dot"), rows), kernel, rtol=tolerance)


@pytest.mark.parametrize("n", [1, 5, 16, 17, 200, 1500])
@pytest.mark.parametrize("k", [1, 2, 16, 33, 250])
@pytest.mark.parametrize("order", ["tied", "all equal", "rising", "falling"])
def test_top_k_keeps_the_earliest_of_equals(variant, n, k, order):
    rng = np.random.default_rng(n + k)
    # Small integers multiply exactly, so the ties are real.
    queries, columns = rng.integers(-2, 3, (11, 3)), rng.integers(-2, 3, (n, 3))
    slope = {"tied": 0, "all equal": 0, "rising": 30, "falling": -30}[order]
    bias, columns = slope * np.arange(n, dtype=np.float32), columns * (order != "all equal")
    top = _products.TopK(queries.astype(np.float32), core.DOT, k)
    ids = np.arange(n, dtype=np.int32)
    top.scan(pack(columns.astype(np.float32)), padded(bias, -np.inf), padded(ids, -1))
    found, scores = top.result()

    table = queries @ columns.T + bias
    expected = np.argsort(-table, axis=1, kind="stable")[:, :k]
    assert np.array_equal(np.sort(found[:, :n]), np.sort(expected))
    assert np.array_equal(found[:, 0], expected[:, 0])
    assert np.array_equal(scores[:, :n], np.take_along_axis(table, found[:, :n], 1))
    assert np.all(found[:, n:] == -1) and np.all(scores[:, n:] == -np.inf)


@pytest.mark.parametrize("shape", [(1, 1), (3, 5), (4, 4), (65, 130), (67, 3)])
def test_transposing(shape):
    source, out = uniform(0, *shape), np.zeros((shape[1], shape[0] + 2), np.float32)
    _products.transpose_into(source, out[:, 1:-1])
    assert np.array_equal(out, np.pad(source.T, ((0, 0), (1, 1))))


@pytest.mark.parametrize("at", [(0, 1), (299, 0), (64, 63), (257, 298)])
def test_one_entry_breaks_symmetry(at):
    matrix = np.ones((300, 300), np.float32)
    matrix[at] = 0
    assert not is_symmetric(matrix)


@pytest.mark.parametrize("seed", range(degenerate.N_SEEDS, degenerate.N_SEEDS + 20))
def test_degenerate_input(seed):
    degenerate.check(seed)


@pytest.mark.timeout(1800)  # it compiles the core
def test_degenerate_input_with_bounds_checks(tmp_path):
    built = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "dsubmod", tmp_path / "dsubmod", ignore=built)
    for name in ("setup.py", "pyproject.toml", "tests/core/degenerate.py"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "README.md").touch()
    for arguments in (["setup.py", "-q", "build_ext", "-i"], ["degenerate.py"]):
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=os.environ | {"DSUBMOD_BOUNDSCHECK": "1"},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr[-4000:]
    assert Path(done.stdout.strip()).is_relative_to(tmp_path.resolve())

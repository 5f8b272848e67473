"""Searches through the screen of bytes, against brute force."""

import numpy as np
import pytest

from dsubmod import core
from dsubmod.kernels import closest
from dsubmod.kernels.exact import ExactSearch
from dsubmod.kernels.metric import Metric


def draw(shape, n_rows=700, width=37):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(n_rows, width))
    if shape == "remainders aligned":  # bytes lose the same in every feature, so errors add up
        rows = rng.integers(-9, 10, rows.shape) + rng.choice([-0.49, 0.49], (n_rows, 1))
        rows[:2, 0] = [-63, 63]
    elif shape == "outlier":
        rows[-5] *= 1e4
    elif shape == "copies and zeros":
        rows = rows[rng.integers(40, size=n_rows)] * (rng.random((n_rows, 1)) > 0.1)
    scale, offset = {"tiny": (1e-20, 0), "huge": (1e16, 0), "far": (1, 300)}.get(shape, (1, 0))
    return (scale * rows + offset).astype(np.float32)


SHAPES = ["plain", "remainders aligned", "outlier", "copies and zeros", "tiny", "huge", "far"]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", ["cosine", "euclidean", "dot"])
def test_the_screen_loses_no_pair(name, shape):
    metric = Metric(name)
    queries, rows = np.split(metric.prepare(draw(shape)), [101])
    scores = core.products.direct_scores(queries, rows, metric.kind())
    screen, ordered = core.Screen(rows, metric.kind()), np.sort(scores, axis=1)
    none = np.full(len(queries), -np.inf, np.float32)

    found, _, abandoned = screen.nearest(queries, 1, none, len(rows))
    assert not abandoned.any()
    assert found[:, 0].tolist() == scores.argmax(axis=1).tolist()
    np.testing.assert_array_equal(
        np.sort(screen.nearest(queries, 5, none, 999)[1]), ordered[:, -5:]
    )

    floors, column_floors = ordered[:, -9].copy(), np.sort(scores, axis=0)[-3].copy()
    at, columns, values = screen.above(queries, floors, column_floors, scores.size)
    wanted = np.argwhere((scores > floors[:, None]) | (scores > column_floors))
    assert sorted(np.column_stack([at, columns]).tolist()) == wanted.tolist()
    np.testing.assert_array_equal(values, scores[at, columns])


def test_a_screen_that_rules_out_little_gives_way_to_float32():
    metric = Metric("euclidean")
    queries, rows = np.split(draw("outlier"), [101])
    none = np.full(len(queries), -np.inf, np.float32)
    assert core.Screen(rows, metric.kind()).nearest(queries, 1, none, 75)[2].all()
    search = ExactSearch(metric, rows)
    distances = np.linalg.norm(queries[:, None].astype(float) - rows, axis=2)
    assert search.nearest(queries, 1)[0][:, 0].tolist() == distances.argmin(axis=1).tolist()
    found = closest.ClosestSearch(metric, np.vstack([rows, rows])).find(queries)
    assert found.tolist() == distances.argmin(axis=1).tolist()
    assert search.above(queries, none, np.full(len(rows), np.inf, np.float32)) is None


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", ["cosine", "euclidean", "dot"])
@pytest.mark.parametrize("width", [1, 3, 37])
def test_no_cell_that_holds_the_best_row_is_ruled_out(name, shape, width, monkeypatch):
    monkeypatch.setattr(closest, "_PAIRS_PER_SCORE", 1)  # so that no query is abandoned
    metric = Metric(name)
    queries, rows = np.split(metric.prepare(draw(shape, 1000, width)), [101])
    scores = core.products.direct_scores(queries, rows, metric.kind())
    cells = closest.Cells(metric, rows, 30)
    highest = [scores[:, members].max(axis=1) for members in cells.members]
    ceilings = cells.bounds(queries)[1]
    assert (ceilings >= highest).all()
    if width == 3 and shape == "plain":
        assert np.mean(ceilings < scores.max(axis=1)) > 0.5
    for n_cells in (3, 1024):  # a large cell is several strips
        monkeypatch.setattr(closest, "_MOST_CELLS", n_cells)
        found = closest.ClosestSearch(metric, rows).find(queries)
        assert found.tolist() == scores.argmax(axis=1).tolist()

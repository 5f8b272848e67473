"""A slice of `python -m bench.sweep`: picks in parts against exact greedy in plain NumPy."""

import sys
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest

import dsubmod as ds

sys.path.append(str(Path(__file__).parents[2]))  # bench is not installed

from bench import sweep
from bench.sweep import Cell

pytestmark = pytest.mark.filterwarnings("error:these picks are no better")

SMALL = [cell for cell in sweep.design() if cell.n_items <= 1000 and cell.shape != "text"][::2]
LARGER = [
    Cell(3000, "blobs", 16, "cosine", "10", "plain"),
    Cell(3000, "far-apart", 16, "euclidean", "3", "held"),
    Cell(5000, "blobs", 16, "cosine", "10%", "labels"),
    Cell(5000, "duplicates", 2, "euclidean", "10%", "classes+held+costs+weights"),
]


@pytest.mark.parametrize("cell", SMALL + LARGER, ids=str)
def test_cell(cell):
    verdict = sweep.judge(cell)
    assert verdict.met, verdict


@pytest.mark.parametrize(
    ("budget", "options"), [("1", "plain"), ("10", "held+weights"), ("10", "labels+costs")]
)
def test_a_shortlist_keeps_what_greedy_needs(budget, options, monkeypatch):
    monkeypatch.setattr("dsubmod.scale.linked.sizes.FEWEST_CANDIDATES", 400)
    monkeypatch.setattr("dsubmod.scale.linked.sizes._DENSE_PAIRS", 0)
    cell = Cell(3000, "blobs", 64, "cosine", budget, options)
    assert "400 candidates, the best of 3,000" in str(
        ds.plan(np.ones((3000, 64)), 10, strategy="partitioned")
    )
    assert sweep.judge(cell).met


def test_real_text(tmp_path, monkeypatch):
    for module in ("onnxruntime", "huggingface_hub"):
        pytest.importorskip(module)
    pytest.importorskip("tokenizers", "1.0")  # as the examples extra asks
    if not Path("/usr/share/wordnet/data.noun").exists():
        pytest.skip("needs Debian's wordnet-base")
    monkeypatch.setenv("DSUBMOD_BENCH_CACHE", str(tmp_path))
    monkeypatch.setattr(sweep, "_TEXT_BLOCK", 300)
    assert sweep.judge(Cell(300, "text", 384, "cosine", "10", "held")).met


def test_the_design_holds_every_pair_of_levels():
    cells = sweep.design()
    for first, second in combinations(sweep.FACTORS, 2):
        seen = {(getattr(cell, first), getattr(cell, second)) for cell in cells}
        assert seen == set(product(sweep.FACTORS[first], sweep.FACTORS[second]))


def test_the_judge_fails_random_picks_and_a_wrong_value(monkeypatch):
    def careless(job):
        picks = sweep.random_picks(job)
        return ds.Selection(picks, np.ones(len(picks)), 1.01 * job.worth(job.cover(picks)))

    monkeypatch.setattr(sweep.Job, "select", careless)
    verdict = sweep.judge(Cell(1000, "blobs", 16, "cosine", "40", "classes"))
    assert verdict.score < 0.7
    assert verdict.value_error == pytest.approx(0.01)


@pytest.mark.parametrize("options", ["plain", "classes+held+costs+weights"])
def test_the_judges_greedy_is_that_of_maximize(options, monkeypatch):
    job, select = sweep.Job(Cell(300, "blobs", 16, "euclidean", "10", options)), ds.select
    monkeypatch.setattr(ds, "select", lambda *a, **k: select(*a, **k | {"strategy": "exact"}))
    assert sweep.exact_greedy(job, job.cover(job.held)) == job.select().indices.tolist()

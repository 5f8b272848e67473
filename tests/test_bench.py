"""The benchmark's instruments measure what they claim to, and its command runs."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

CHECKOUT = Path(__file__).parent.parent
sys.path.append(str(CHECKOUT))  # bench is not installed

from bench import judge, measure  # noqa: E402
from bench.datasets import cached, open_dataset  # noqa: E402
from bench.results import Figure  # noqa: E402


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DSUBMOD_BENCH_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def data_file(tmp_path):
    np.save(tmp_path / "mine.npy", np.random.default_rng(0).normal(size=(300, 6)))
    return str(tmp_path / "mine.npy")


def run_bench(*arguments):
    command = [sys.executable, "-m", "bench", *map(str, arguments)]
    return subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)


def run_python(code, folder, timeout=None):
    return measure._run_process("test", ("-c", code), folder, timeout)


def test_plain_greedy_scores_one_and_random_picks_zero(data_file):
    data = open_dataset(data_file)
    rows = np.load(data.npy()).astype(float)
    cosines, covered, picks = rows @ rows.T, np.full(len(rows), -1.0), []
    for _ in range(10):
        picks.append(np.maximum(cosines, covered).sum(axis=1).argmax())
        covered = np.maximum(covered, cosines[picks[-1]])
    assert judge.cost(data, np.array(picks)) == pytest.approx(1 - covered.mean(), abs=1e-6)
    assert judge.score(data, np.array(picks)) == pytest.approx(1)
    scores = [judge.score(data, subset) for subset in np.arange(300).reshape(30, 10)]
    assert np.mean(scores) == pytest.approx(0, abs=0.4)  # 20 draws against 30
    with pytest.raises(ValueError, match="twice"):
        judge.cost(data, np.array([1, 1]))


def test_recall_counts_neither_repeats_nor_padding(data_file):
    data = open_dataset(data_file)
    rows, thresholds = np.load(data.npy()), judge.neighbor_thresholds(data)
    ranked = np.argsort(-rows[judge.recall_rows(300)] @ rows.T, axis=1)
    assert judge.recall(rows, ranked[:, :32], thresholds) == 1
    assert judge.recall(rows, ranked[:, 8:40], thresholds) == pytest.approx(0.75, abs=1e-3)
    assert judge.recall(rows, np.tile(ranked[:, :16], 2), thresholds) == 0.5
    assert judge.recall(rows, np.full((300, 32), -1), thresholds) == 0


def test_a_failed_build_leaves_nothing_in_the_cache(cache):
    def build(path):
        path.write_text("half")
        raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"):
        cached("entry", build)
    assert list(cache.iterdir()) == []


def test_memory_of_a_worker_is_told_apart_from_its_client(tmp_path):
    worker = "import time; held = b'x' * 200_000_000; time.sleep(1)"
    client = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {worker!r}])"
    run = run_python(client, tmp_path)
    assert 0 < run.client_bytes < 100e6 < 200e6 < run.worker_bytes == run.peak_bytes


def test_a_stopped_peer_gives_a_lower_bound(tmp_path):
    run = run_python("open('{folder}/started', 'w'); import time; time.sleep(500)", tmp_path, 0.1)
    assert run.timed_out
    assert run.seconds > 0.1
    assert Figure("ratio", 12, ">=", 10, lower_bound=True).verdict == "met"
    assert Figure("ratio", 8, ">=", 10, lower_bound=True).verdict == "undecided"
    assert Figure("ratio", 8, ">=", 10).verdict == "MISSED"


def test_a_failed_job_reports_its_error(tmp_path):
    with pytest.raises(measure.JobError, match="ZeroDivisionError"):
        run_python("1 / 0", tmp_path)


def test_a_job_that_rows_share_runs_once_per_repeat(tmp_path):
    bench = measure.Bench(tmp_path, repeats=2, peer_repeats=1, peers=(), submodlib_timeout=1)
    first, second = bench.command("--version"), bench.command("--version")
    assert first.times == second.times
    assert len(first.times) == len(list(tmp_path.iterdir())) == 2
    assert bench.peer("faiss", "peers.faiss_kmeans") is None


def test_command_writes_json_and_markdown(data_file, tmp_path):
    rows = ["startup/select", "quality/mine-30", "kernel/mine", "functions/set-cover"]
    arguments = [*rows, "--small", data_file, "--no-peers", "--repeats", 1, "--output", tmp_path]
    done = run_bench(*arguments)
    assert done.returncode == 0, done.stdout + done.stderr
    results = json.loads((tmp_path / "results.json").read_text())["rows"]
    assert [result["name"] for result in results] == rows
    assert results[1]["runs"][0]["facts"]["score"] == pytest.approx(1, abs=0.05)
    assert results[2]["runs"][0]["facts"]["recall"] == 1
    assert all(row in done.stdout and row in (tmp_path / "results.md").read_text() for row in rows)
    assert "already holds results" in run_bench(*arguments).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["nothing"], "no row matches"), (["quality", "--small", "absent.npy"], "absent.npy")],
)
def test_bad_arguments(arguments, message):
    done = run_bench(*arguments)
    assert done.returncode == 2
    assert message in done.stderr

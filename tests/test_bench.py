"""The benchmark's instruments measure what they claim to, and its command runs."""

import gzip
import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

CHECKOUT = Path(__file__).parent.parent
sys.path.append(str(CHECKOUT))  # bench is not installed

from bench import judge, measure, texts  # noqa: E402
from bench.datasets import cached, open_dataset  # noqa: E402
from bench.jobs.peers import nearest_members  # noqa: E402
from bench.results import Figure, Result, growth_lines, plot_growth  # noqa: E402
from bench.rows import Sets  # noqa: E402
from bench.suites import all_rows  # noqa: E402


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
    [
        (["nothing"], "no row matches"),
        (["quality", "--small", "absent.npy"], "absent.npy"),
        (["text", "--baseline", "docs"], "not a checkout"),
    ],
)
def test_bad_arguments(arguments, message):
    done = run_bench(*arguments)
    assert done.returncode == 2
    assert message in done.stderr


def test_an_unbuilt_baseline_is_refused(tmp_path):
    (tmp_path / "dsubmod" / "core").mkdir(parents=True)
    assert "build_ext" in run_bench("text", "--baseline", tmp_path).stderr


@pytest.fixture
def release(tmp_path):
    """Another checkout, with a bench of its own, a subpackage in scale and a telltale select."""
    root = tmp_path / "release"
    shutil.copytree(CHECKOUT / "dsubmod", root / "dsubmod", ignore=shutil.ignore_patterns("*.c"))
    files = {
        "bench/__init__.py": "raise ImportError('the baseline has other jobs')",
        "dsubmod/scale/nested/__init__.py": "",
        "dsubmod/scale/nested/telltale.py": "import dsubmod, types\n"
        "dsubmod.select = lambda *_: types.SimpleNamespace(indices=[7, 8, 9], timings={})",
    }
    for name, code in files.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(code)
    return root


def test_the_baseline_runs_our_job_on_its_own_dsubmod(release, data_file, tmp_path):
    bench = measure.Bench(tmp_path, 1, 1, (), 1, baseline_checkout=release)
    options = {"data": data_file, "budget": 5}
    assert bench.baseline("ours.select", **options).load().tolist() == [7, 8, 9]
    assert len(bench.ours("ours.select", **options).load()) == 5
    assert replace(bench, baseline_checkout=None).baseline("ours.select", **options) is None


def test_a_baseline_that_borrows_a_module_fails(release, data_file, tmp_path):
    (tmp_path / "borrowed.py").touch()
    with (release / "dsubmod" / "__init__.py").open("a") as file:
        file.write(f"__path__.append({str(tmp_path)!r})\nimport dsubmod.borrowed\n")
    bench = measure.Bench(tmp_path, 1, 1, (), 1, baseline_checkout=release)
    with pytest.raises(measure.JobError, match="borrowed was imported from"):
        bench.baseline("ours.select", data=data_file, budget=5)


class ScriptedBench(measure.Bench):
    """Runs nothing. Our jobs take a second per 100 items, and any other takes six."""

    def _repeat(self, label, command, repeats, timeout=None, home=CHECKOUT):
        options = json.loads(command[-1])
        np.save(self.folder / "picks.npy", np.arange(options.get("budget", 0)))
        n_items = len(np.load(options["data"]))
        np.save(self.folder / "neighbors.npy", np.full((n_items, judge.N_NEIGHBORS), -1))
        ours = home == CHECKOUT and command[-2].startswith("ours.")
        return measure.Run(label, [n_items / 100 if ours else 6], 0, 0, self.folder)


@pytest.mark.parametrize(
    ("row", "quality", "ratios"),
    [
        ("select", 0.995, [(2, 3, "MISSED"), (2, 1, "met")]),
        ("wide", 0.995, [(2, 2.5, "MISSED"), (2, 1, "met")]),
        ("large-budget", 0.995, [(2, 1.5, "met")]),
        ("kernel", 0.95, [(8, 2, "met")]),
        ("kernel-transformer", 0.95, [(2, 1.6, "met")]),
        ("growth-1%", 0.995, [(4, 5, "met")]),
        ("growth-10%", 0.995, [(4, 5, "met")]),
    ],
)
def test_text_rows_hold_quality_and_time_to_their_targets(
    row, quality, ratios, data_file, tmp_path
):
    data = open_dataset(data_file)
    bench = ScriptedBench(tmp_path, 1, 1, ("pynndescent", "superkmeans"), 1, CHECKOUT)
    all_rows(Sets([data], *[data] * 6))[f"text/{row}"](bench, result := Result(row))
    judgements, timings = result.figures[: -len(ratios)], result.figures[-len(ratios) :]
    targets = {quality, 0.9} if row == "large-budget" else {quality}  # it also judges a prefix
    verdicts = {(figure.target, figure.verdict) for figure in judgements}
    assert verdicts == {(target, "MISSED") for target in targets}
    assert [(figure.value, figure.target, figure.verdict) for figure in timings] == ratios


def test_a_lead_over_random_scores_one(data_file, monkeypatch):
    data, picks = open_dataset(data_file), np.arange(10)
    random_cost, _ = judge.baselines(data, 10)
    lead = random_cost - judge.cost(data, picks)
    monkeypatch.setitem(judge._REFERENCE_LEADS, data.key, {10: 4 * lead})
    assert judge.score(data, picks) == pytest.approx(0.25)


def test_nearest_members_skip_empty_clusters():
    random = np.random.default_rng(0)
    rows, centres = random.normal(size=(2_500, 4)), random.normal(size=(5, 4))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    labels = random.choice([0, 1, 3, 4], len(rows))
    distances = np.linalg.norm(rows - centres[labels], axis=1)
    expected = [np.where(labels == label, distances, np.inf).argmin() for label in (0, 1, 3, 4)]
    assert nearest_members(rows, centres, labels).tolist() == expected


def test_parts_of_a_cached_set_are_read_and_not_built_again(cache):
    rows = np.random.default_rng(0).random((9, 384), np.float32)
    cache.mkdir()
    np.save(cache / "text-200k.npy", rows)
    np.testing.assert_array_equal(np.load(open_dataset("text-200k").head(5).npy()), rows[:5])


def test_sentences_are_prose_without_markup():
    document = (
        "Title\n-----\n\nCat \\Cat\\ is a *small*\n  {animal}. [1913 Webster] Too short. "
        "Is it tame?"
        f"\n \nx = 1 + 2 + 3;\n\nA café is not ASCII. {'word ' * 61}"
    )
    assert list(texts.split_sentences(document)) == ["Cat is a small animal .", "Is it tame?"]


def test_missing_text_is_named(tmp_path, monkeypatch):
    (tmp_path / "words.dz").write_bytes(gzip.compress(b"One two three. Four five six."))
    files = {"present": f"{tmp_path}/*.dz", "absent": f"{tmp_path}/*.pod"}
    monkeypatch.setattr(texts, "_FILES_BY_PACKAGE", files)
    with pytest.raises(ValueError, match="apt-get install absent;"):
        texts._sentences()
    del files["absent"]
    with pytest.raises(ValueError, match="only 2 were found"):
        texts._sentences()


@pytest.mark.parametrize("name", ["text-1m", "text-1m-768", "text-200k"])
def test_a_missing_library_is_named(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "tokenizers", None)
    with pytest.raises(ValueError, match=r"tokenizers.*pip install"):
        open_dataset(name).head(5).npy()


def test_transformer_rows_do_not_depend_on_the_range(monkeypatch, request):
    def encode_batch(sentences, padding):
        return [SimpleNamespace(ids=[item] * (200 + item % 3)) for item in sentences]

    def run(_, feed):  # like the quantized model, it is swayed by the rest of the batch
        tokens = feed["input_ids"]
        return [np.repeat(tokens[:, :, None] + tokens.mean() / 100, 384, axis=2)]

    model = SimpleNamespace(encode_batch=encode_batch), SimpleNamespace(run=run)
    monkeypatch.setattr(texts, "_minilm", lambda: model)
    monkeypatch.setattr(texts, "_sentences", lambda: list(range(40)))
    request.addfinalizer(texts._minilm_batches.cache_clear)
    request.addfinalizer(texts._run_minilm.cache_clear)
    part = texts.minilm_rows(7, 22)
    texts._run_minilm.cache_clear()
    np.testing.assert_array_equal(part, texts.minilm_rows(0, 40)[7:22])
    assert part[:, 0].astype(int).tolist() == list(range(7, 22))


def test_growth_has_a_line_per_kind_without_the_huge_set(tmp_path):
    results = [Result("growth/images/30%", error="failed")]
    for row in run_bench("growth", "--skip", "*huge", "--list").stdout.split():
        percent = int(row.split("/")[2].rstrip("%"))
        run = measure.Run("", [percent / 2], 0, 0, tmp_path, facts={"n_items": percent})
        results.insert(0, Result(row, runs=[run]))
    points = [(1, 0.5), (3, 1.5), (10, 5), (30, 15), (100, 50)]
    assert growth_lines(results) == {"text": points, "images": points}
    plot_growth(tmp_path / "growth.png", results)
    assert (tmp_path / "growth.png").read_bytes().startswith(b"\x89PNG")

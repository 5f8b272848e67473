"""The select, kernel and demo commands, against the library calls that they stand for."""

import csv
import os
import re
import signal
import subprocess
import sys
import tempfile
import time

import numpy as np
import pytest

import dsubmod as ds
from dsubmod.cli.main import COMMANDS, main
from dsubmod.runtime import count_tasks
from dsubmod.sources.given_kernels import open_kernel
from dsubmod.sources.ingestion import write_ground_set

N = 240
RNG = np.random.default_rng(0)
TOPIC = RNG.integers(0, 4, N)
X = (3 * RNG.normal(size=(4, 8))[TOPIC] + RNG.normal(size=(N, 8))).astype(np.float32)
QUERY, PRIVATE = X[:3] + 0.1, X[3:5] + 0.1
COVER = (RNG.random((N, 30)) < 0.1).astype(np.float32)
IDS = np.array([f"doc-{i}" for i in range(N)])
COLUMNS = {
    "topic": TOPIC,
    "kind": np.array(["cat", "dog", "a=b", "eel"])[TOPIC],
    "score": RNG.random(N),
    "tokens": RNG.integers(1, 9, N),
    "seen": np.arange(N) % 3 == 0,
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_ground_set("data.zarr", X, ids=IDS, columns=COLUMNS)
    arrays = {"x": X, "query": QUERY, "private": PRIVATE, "cover": COVER, "score": COLUMNS["score"]}
    for name, array in arrays.items():
        np.save(f"{name}.npy", array)
    return tmp_path


def select(flags, output="picks.csv"):
    assert main(["select", *flags.split(), "--output", output]) == 0
    return ds.load_selection(output)


def read_csv(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def summary_values(text):
    found = re.search(r"value +([\d,.]+); a random subset of that \w+: ([\d,.]+)", text)
    return [float(number.replace(",", "")) for number in found.groups()]


def modules_loaded_by(code):
    script = f"import sys\n{code}\nprint('\\n', *sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


def test_import_and_help_load_nothing_heavy():
    argvs = [["--help"], *([command, "--help"] for command in COMMANDS)]
    code = f"from dsubmod.cli.main import main\nassert not any(map(main, {argvs}))"
    loaded = modules_loaded_by(code)
    assert "dsubmod.cli.select" in loaded
    assert not loaded & {"numpy", "numba", "dask", "distributed"}


def test_a_small_selection_loads_only_numpy(folder):
    argv = ["select", "x.npy", "--budget", "10", "--output", "picks.csv"]
    loaded = modules_loaded_by(f"from dsubmod.cli.main import main\nassert main({argv}) == 0")
    heavy = "scipy zarr dask distributed pandas pyarrow numba matplotlib fsspec jinja2"
    assert "numpy" in loaded
    assert not loaded & set(heavy.split())


def test_output_and_summary_match_plain_numpy(folder, capsys):
    picks = select("data.zarr --budget 6 --weights --rows")
    unit = X / np.linalg.norm(X, axis=1, keepdims=True)
    kernel = (1 + unit @ unit.T) / 2
    rows = read_csv("picks.csv")
    assert list(rows[0]) == ["rank", "index", "id", "gain", "weight", *COLUMNS, "vector"]
    assert picks.indices[0] == kernel.sum(axis=0).argmax()
    assert [row["id"] for row in rows] == IDS[picks.indices].tolist()
    assert [row["kind"] for row in rows] == COLUMNS["kind"][picks.indices].tolist()
    nearest = kernel[:, picks.indices].argmax(axis=1)
    assert [float(row["weight"]) for row in rows] == np.bincount(nearest).tolist()
    out = capsys.readouterr().out
    value, random_value = summary_values(out)
    assert value == pytest.approx(kernel[:, picks.indices].max(axis=1).sum(), abs=2e-3)
    assert N / 2 < random_value < value
    assert re.search(r"^ +write +[\d.]+ s$", out, re.MULTILINE)


FUNCTIONS = {
    "--metric euclidean --gamma 0.3": lambda: ds.FacilityLocation(X, metric="euclidean", gamma=0.3),
    "--n-neighbors 5": lambda: ds.FacilityLocation(X, n_neighbors=5),
    "--represented query.npy": lambda: ds.FacilityLocation(X, represented=QUERY),
    "--function-weights tokens": lambda: ds.FacilityLocation(X, weights=COLUMNS["tokens"]),
    "--query query.npy --eta 0.9 --private private.npy --nu 0.5": lambda: ds.FacilityLocation(
        X, query=QUERY, eta=0.9, private=PRIVATE, nu=0.5
    ),
    "--function facility_location_query --query query.npy": lambda: ds.FacilityLocationQuery(
        X, query=QUERY
    ),
    "--function graph-cut --lam 0.9": lambda: ds.GraphCut(X, lam=0.9),
    "--function log-determinant --ridge 0.2": lambda: ds.LogDeterminant(X, ridge=0.2),
    "--function concave-over-modular --query query.npy --concave log": lambda: (
        ds.ConcaveOverModular(X, query=QUERY, concave="log")
    ),
    "--function disparity-sum": lambda: ds.DisparitySum(X),
    "--function disparity-min": lambda: ds.DisparityMin(X),
    "--function disparity-min-sum": lambda: ds.DisparityMinSum(X),
    "--function saturated-coverage --alpha 0.02": lambda: ds.SaturatedCoverage(X, alpha=0.02),
    "--function modular --scores score": lambda: ds.Modular(COLUMNS["score"]),
    "--clusters kind": lambda: ds.Clustered(ds.FacilityLocation(X), labels=COLUMNS["kind"]),
    "--n-clusters 3": lambda: ds.Clustered(ds.FacilityLocation(X), n_clusters=3),
    "--quality score.npy --quality-weight 7": lambda: (
        ds.FacilityLocation(X) + 7 * ds.Modular(COLUMNS["score"])
    ),
    "cover.npy --function set-cover --query 0,4,7,9": lambda: ds.SetCover(
        COVER, query=[0, 4, 7, 9]
    ),
    "cover.npy --function probabilistic-set-cover --private 2": lambda: ds.ProbabilisticSetCover(
        COVER, private=[2]
    ),
    "cover.npy --function feature-based --concave log": lambda: ds.FeatureBased(
        COVER, concave="log"
    ),
}


@pytest.mark.parametrize("flags", FUNCTIONS)
def test_function_flags_reach_the_library(folder, flags):
    picks = select(f"{'data.zarr' if flags.startswith('-') else ''} {flags} --budget 8")
    expected = FUNCTIONS[flags]().maximize(8)
    assert picks.indices.tolist() == expected.indices.tolist()
    assert picks.gains == pytest.approx(expected.gains)


OPTIONS = {
    "--budget 5%": {"budget": 12},
    "--budget 0": {"budget": 0},
    "--budget 20.5 --costs tokens": {"budget": 20.5, "costs": COLUMNS["tokens"]},
    "--target 230": {"target": 230},
    "--budget 8 --groups kind --quotas equal": {
        "budget": 8,
        "groups": COLUMNS["kind"],
        "quotas": "equal",
    },
    "--budget 8 --groups kind --quotas a=b=5 --quotas cat=0:1": {
        "budget": 8,
        "groups": COLUMNS["kind"],
        "quotas": {"a=b": 5, "cat": (0, 1)},
    },
    "--budget 8 --groups topic --quotas 1=6": {"budget": 8, "groups": TOPIC, "quotas": {1: 6}},
    "--budget 5 --initial 1,2 --initial 7 --exclude seen": {
        "budget": 5,
        "initial": [1, 2, 7],
        "exclude": COLUMNS["seen"],
    },
    "--budget 9 --optimizer stochastic --epsilon 0.4 --seed 3": {
        "budget": 9,
        "optimizer": "stochastic",
        "epsilon": 0.4,
        "seed": 3,
    },
    "--budget 9 --strategy partitioned --partition topic": {
        "budget": 9,
        "strategy": "partitioned",
        "partition": TOPIC,
    },
}


@pytest.mark.parametrize("flags", OPTIONS)
def test_option_flags_reach_the_library(folder, flags):
    picks, expected = select(f"data.zarr {flags}"), ds.select(X, **OPTIONS[flags])
    assert picks.indices.tolist() == expected.indices.tolist()
    assert picks.gains == pytest.approx(expected.gains)


def test_a_second_batch_continues_the_first(folder):
    first = select("data.zarr --budget 4", "first.parquet")
    second = select("data.zarr --budget 4 --initial first.parquet", "second.jsonl")
    assert [*first.indices, *second.indices] == ds.select(X, 8).indices.tolist()


def test_a_table_keeps_its_ids_and_says_how_it_was_read(folder, capsys):
    lines = [f"{i:03},{','.join(map(str, row))}" for i, row in enumerate(X)]
    (folder / "t.csv").write_text("\n".join(["sku,a,b,c,d,e,f,g,h", *lines]))
    picks = select("t.csv --id-column sku --budget 5")
    assert [row["id"] for row in read_csv("picks.csv")] == [f"{i:03}" for i in picks.indices]
    assert picks.indices.tolist() == ds.select(X, 5).indices.tolist()
    assert "sku" in capsys.readouterr().err


def test_a_scheduler_gives_the_threads_picks_and_scratch_is_removed(folder, client):
    flags = "data.zarr --budget 10 --strategy partitioned"
    os.mkdir("scratch")
    remote = select(f"{flags} --scheduler {client.scheduler.address} --scratch scratch", "a.csv")
    assert remote.indices.tolist() == select(flags).indices.tolist()
    assert os.listdir("scratch") == []
    assert select(f"{flags} --checkpoint kept", "b.csv").indices.tolist() == remote.indices.tolist()
    assert os.listdir("kept")


def test_dry_run_prints_the_plan_and_writes_nothing(folder, capsys):
    before = sorted(os.listdir())
    flags = "data.zarr --budget 10 --strategy partitioned --dry-run --output picks.csv"
    assert main(["select", *flags.split()]) == 0
    assert "clusters" in capsys.readouterr().out
    assert sorted(os.listdir()) == before


def test_a_random_subset_without_a_value_does_not_fail_the_run(folder, capsys):
    np.save("copies.npy", np.repeat(np.eye(8), 20, axis=0))
    picks = select("copies.npy --budget 8 --function log-determinant --ridge 0")
    assert sorted(picks.indices // 20) == list(range(8))
    assert "a random subset of that size: undefined" in capsys.readouterr().out


def test_quiet_prints_nothing(folder, capsys):
    assert len(select("x.npy --budget 3 --quiet")) == 3
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("absent.npy --budget 3", "absent.npy does not exist"),
        ("--budget 3", "give the data"),
        ("x.npy", "--budget"),
        ("x.npy --budget ten", "'ten'"),
        ("x.npy --budget 241", "240"),
        ("x.npy --budget -1", "budget"),
        ("x.npy --budget 2.5", "budget"),
        ("x.npy --budget nan", "budget"),
        ("nan.npy --budget 3", "row 17"),
        ("score.npy --budget 3", "2-D"),
        ("x.npy --budget 3 --metric cosign", "cosign"),
        ("x.npy --budget 3 --function graph-cutt", "did you mean 'graph-cut'"),
        ("x.npy --budget 3 --lam 1", "graph-cut"),
        ("x.npy --budget 3 --function facility-location-query", "needs query"),
        ("x.npy --budget 3 --query cover.npy", "query"),
        ("cover.npy --budget 3 --function set-cover --weights", "--weights"),
        ("x.npy --budget 3 --seed -1", "seed"),
        ("x.npy --budget 3 --workers 0", "--workers"),
        ("x.npy --budget 3 --memory-limit 2GB", "--workers"),
        ("x.npy --budget 3 --workers 1 --memory-limit lots", "'lots'"),
        ("x.npy --budget 3 --costs pickled.npy", "pickled.npy"),
        ("x.npy --budget 3 --initial 999", "999"),
        ("x.npy --budget 3 --output picks.xlsx", ".csv"),
        ("x.npy --budget 3 --output old.csv", "--overwrite"),
        ("x.npy --budget 3 --output x.npy --overwrite", "also an input"),
        ("x.npy --budget 3 --initial old.csv --output old.csv --overwrite", "also an input"),
        ("x.npy --budget 3 --report old.html", "--overwrite"),
        ("x.npy --budget 3 --report report.pdf", ".html"),
        ("data.zarr --budget 3 --report r.html --labels colour", "'kind'"),
        ("data.zarr --budget 3 --costs price", "'tokens'"),
        ("data.zarr --budget 3 --quotas equal", "--groups"),
        ("data.zarr --budget 3 --groups kind --quotas cat=x", "LABEL=COUNT"),
        ("data.zarr --budget 3 --groups kind --quotas cow=1", "cow"),
    ],
)
def test_bad_input_is_one_line_and_changes_nothing(folder, capsys, flags, complaint):
    np.save("nan.npy", np.where(np.arange(N)[:, None] == 17, np.nan, X))
    np.save("pickled.npy", np.ones(N, object))
    (folder / "old.csv").write_text("index\n1\n")
    (folder / "old.html").write_text("mine")

    def contents():
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    before = contents()
    assert main(["select", "--output", "picks.csv", *flags.split()]) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert re.fullmatch(r"dsubmod: error: .+\n", err)
    assert complaint in err
    assert contents() == before


def test_overwrite_replaces_the_output(folder):
    select("x.npy --budget 3")
    assert len(select("x.npy --budget 5 --overwrite")) == 5


@pytest.mark.parametrize(("sent", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_ends_the_run_and_leaves_nothing(folder, sent, code):
    np.save("big.npy", np.random.default_rng(0).standard_normal((400_000, 32), np.float32))
    os.mkdir("scratch")
    flags = "select big.npy --budget 40000 --scratch scratch --output picks.csv"
    with subprocess.Popen(
        [sys.executable, "-m", "dsubmod", *flags.split()],
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background hands down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not any(files for *_, files in os.walk("scratch")) and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(sent)
        assert process.stderr.read() in ("dsubmod: interrupted\n", "dsubmod: terminated\n")
    assert process.returncode == code
    assert os.listdir("scratch") == []
    assert not os.path.exists("picks.csv")


def test_a_kernel_continues_from_its_checkpoint(folder):
    command = "kernel data.zarr --output k.zarr --method blocked --checkpoint kept --overwrite"
    assert main(command.split()) == 0
    with count_tasks() as tasks:
        assert main(command.split()) == 0
    assert tasks["computed"] == 0 < tasks["reused"]


def test_a_stored_kernel_has_the_true_neighbours_and_serves_select(folder, capsys):
    command = ["kernel", "data.zarr", "--output", "k.zarr", "--n-neighbors", "6"]
    assert main([*command, "--metric", "euclidean"]) == 0
    assert re.search(r"recall +1\.000", capsys.readouterr().out)
    distances = np.linalg.norm(X[:, None] - X, axis=2)
    nearest = np.sort(np.argsort(distances, axis=1)[:, :6], axis=1)
    assert open_kernel("k.zarr").indices.tolist() == nearest.ravel().tolist()

    expected = ds.FacilityLocation(X, metric="euclidean", n_neighbors=6).maximize(5).indices
    assert select("--kernel k.zarr --budget 5").indices.tolist() == expected.tolist()
    with_ids = select("data.zarr --kernel k.zarr --budget 5", "with-ids.csv")
    assert with_ids.ids.tolist() == IDS[expected].tolist()

    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 0


def test_demo_selects_on_a_cluster_and_cleans_up(tmp_path, monkeypatch, capsys):
    temporary = tmp_path / "tmp"
    temporary.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    assert main(["demo", "--items", "30000", "--budget", "300", "--workers", "1"]) == 0
    out = capsys.readouterr().out
    value, random_value = summary_values(out)
    assert value > random_value
    reached, at_random = re.search(r"reach (\d+) of .* reach (\d+)", out).groups()
    assert int(reached) > int(at_random)
    assert not list(temporary.glob("dsubmod*"))

"""Forecasts of memory and scratch against measured peaks, and the refusals that rest on them."""

import errno
import json
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import dask.array
import numpy as np
import pytest

import dsubmod as ds
from dsubmod.runtime import Runner

PEAKS = Path(__file__).parent.parent / "peaks.py"
N_ITEMS = 40_000
# Each job's scratch is forecast within this factor. It is wider where the forecast must allow for
# a sample, a graph or edges that the job turns out not to need.
JOBS = {
    "select(X, 10)": 1.6,
    "select(X, 1000, groups=np.arange(40_000) % 7, quotas='equal', effort='high')": 2.5,
    "select(ds.FacilityLocation(np.load(X)[:9000], represented=X), 100)": 2.5,
    "select(ds.GraphCut(X), 300)": 2,
    "select(ds.Clustered(ds.FacilityLocation(X), labels=np.arange(40_000) % 20), 300)": 2.5,
    "select(ds.Clustered(ds.FacilityLocation(X), labels=np.arange(40_000) // 36_000), 300)": 2.5,
    "knn_kernel(X, 16, recall=0.8)": 4,
}


@pytest.fixture(scope="module")
def peaks(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("peaks are read from Linux's /proc")
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("peaks") / "data.npy"
    words = rng.normal(size=(600, 64)).astype(np.float32)
    np.save(path, words[rng.integers(600, size=(N_ITEMS, 3))].mean(axis=1))
    run = subprocess.run([sys.executable, PEAKS, path, *JOBS], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return dict(zip(JOBS, map(json.loads, run.stdout.splitlines()), strict=True))


@pytest.mark.parametrize("job", JOBS)
def test_scratch_stays_within_its_forecast_and_near_it(peaks, job):
    found = peaks[job]
    assert found["scratch"] <= found["reserved"]["scratch"] <= JOBS[job] * found["scratch"]
    assert found.get("plan", found["reserved"])["scratch"] == found["reserved"]["scratch"]


@pytest.mark.parametrize("job", JOBS)
def test_no_task_takes_more_memory_than_was_forecast(peaks, job):
    found = peaks[job]
    for phase, peak in found["memory"].items():
        assert peak <= found["reserved"]["memory"][phase] + (16 << 20), phase
    if "plan" in found:
        assert 5e6 < max(found["memory"].values()) <= found["plan"]["memory"]


def test_the_forecast_of_a_dense_merge_is_close(peaks):
    found = peaks["select(X, 10)"]
    assert found["plan"]["memory"] < 1.25 * found["memory"]["merge"]


def test_a_large_represented_set_counts_as_the_sample_that_tasks_use():
    pool, represented = (dask.array.ones((n, 32)) for n in (200_000, 2_000_000))
    assert ds.plan(ds.FacilityLocation(pool, represented=represented), 100).task_bytes < 1e9


def test_only_workers_need_room_for_a_copy_of_an_array(client):
    rows = np.zeros((50_000, 16), np.float32)
    here, there = (ds.plan(rows, 20, client=place).scratch_bytes for place in (None, client))
    assert there - here == rows.nbytes


@pytest.mark.parametrize("place", ["scratch", "checkpoint"])
def test_too_little_disk_is_refused_before_any_task(tmp_path, monkeypatch, place):
    rows = np.random.default_rng(0).normal(size=(3000, 16))
    options = {"strategy": "partitioned", place: tmp_path}
    needed = ds.plan(rows, 20, **options).scratch_bytes
    with monkeypatch.context() as patch:
        patch.setattr(Runner, "map", lambda *_, **__: pytest.fail("a task ran"))
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=needed - 1))
        with pytest.raises(OSError, match=f"the job needs .* free.*{place}=") as refusal:
            ds.select(rows, 20, **options)
        assert refusal.value.errno == errno.ENOSPC
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=rows.nbytes))
        with pytest.raises(OSError, match=f"the job needs .* free.*{place}="):
            ds.knn_kernel(rows, method="blocked", **{place: tmp_path})
    assert not any(tmp_path.iterdir())

    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=needed))
    assert len(ds.select(rows, 20, **options)) == 20


@pytest.mark.parametrize("guessed", ["target", "costs"])
@pytest.mark.parametrize("place", ["disk", "memory"])
def test_a_job_that_outgrows_its_guess_is_planned_again(tmp_path, monkeypatch, guessed, place):
    rows = np.random.default_rng(0).normal(size=(9000, 8))
    options = {"strategy": "partitioned", "scratch": tmp_path if place == "disk" else None}
    if guessed == "target":
        options["target"] = ds.select(rows, 1500, **options).value
    else:  # few are cheap, and greedy takes those
        options |= {"budget": 15.0, "costs": np.where(np.arange(9000) % 6, 10, 0.01)}
    planned, reserved = ds.plan(rows, **options).scratch_bytes, []
    run = Runner.map

    def noted(runner, *arguments, **named):
        reserved.append(runner.phase_bytes["link"])
        return run(runner, *arguments, **named)

    monkeypatch.setattr(Runner, "map", noted)
    assert len(ds.select(rows, **options)) > 1000
    assert reserved[-1] != reserved[0]  # more picks have shorter lists, so it may well be less

    def free(*_):  # enough for the plan, until its tasks have run
        return 0 if reserved else 2 * planned

    reserved.clear()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free()))
    monkeypatch.setattr("dsubmod.runtime.placement.available_memory", free)
    with pytest.raises(OSError, match=f"needs .* in {options['scratch'] or 'memory'}, .*scratch="):
        ds.select(rows, **options)
    assert reserved

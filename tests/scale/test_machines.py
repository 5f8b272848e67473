"""A plan depends on neither threads nor free memory; those set how many tasks run at once."""

import time
from types import SimpleNamespace

import dask
import dask.array
import numpy as np
import psutil
import pytest

import dsubmod as ds
from dsubmod.runtime import Runner
from dsubmod.runtime.resume import count_tasks

MACHINES = [(2, 20e9), (128, 20e9), (64, 3e8)]  # threads and free bytes, of 32 GB


@pytest.fixture
def machine(monkeypatch):
    def become(n_threads, free):
        memory = SimpleNamespace(total=32 * 10**9, available=int(free))
        monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
        monkeypatch.setattr("dsubmod.runtime.resources._memory_limits", lambda: [])
        return dask.config.set(num_workers=n_threads)

    return become


@pytest.mark.parametrize(
    ("shape", "clustered"),
    [((15_000, 64), False), ((3_000_000, 1536), False), ((60_000, 8), True)],
)
def test_plans_are_the_same(machine, shape, clustered):
    function, plans = ds.FacilityLocation(dask.array.zeros(shape, dtype="float32")), set()
    if clustered:
        function = ds.Clustered(function, np.arange(shape[0]) % 3)
    for threads_and_free in MACHINES:
        with machine(*threads_and_free):
            plans.add(str(ds.plan(function, "1%")))
    assert len(plans) == 1


def test_a_checkpoint_resumes_whatever_is_free(machine, tmp_path):
    rows, computed = np.random.default_rng(0).normal(size=(2000, 8)), []
    for threads_and_free in MACHINES:
        with machine(*threads_and_free), count_tasks() as tally:
            ds.select(rows, 20, strategy="partitioned", checkpoint=tmp_path)
        computed.append(tally["computed"])
    assert computed[0] > 0 == computed[1] == computed[2]


def most_at_once(runner, n_bytes):
    def span():
        start = time.monotonic()
        time.sleep(0.15)
        return start, time.monotonic()

    spans = runner.map("work", span, [()] * 6, n_bytes=n_bytes)
    return max(sum(start <= moment < stop for start, stop in spans) for moment, _ in spans)


def test_threads_run_no_more_tasks_than_fit(machine):
    with machine(6, 4e9):
        assert most_at_once(Runner(False), 10**9) == 2
        assert most_at_once(Runner(False), 10**10) == 1
        assert most_at_once(Runner(False), 0) > 2


def test_a_worker_runs_no_more_tasks_than_fit():
    from distributed import Client, LocalCluster

    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=6, memory_limit=4e9, **where) as cluster,
        Client(cluster, set_as_default=False) as client,
        Runner(client) as runner,
    ):
        assert runner.task_memory == 2e9
        assert most_at_once(runner, 10**9) <= 2 < most_at_once(runner, 0)

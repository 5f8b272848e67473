"""`select` end to end: real clusters, stores, memory limits and failures."""

import os
import pickle
import subprocess
import sys

import dask.array
import numpy as np
import pytest
import zarr

import dsubmod as ds
from dsubmod.runtime import Runner, local_client
from dsubmod.scale import estimate_values, job

N = 70_000
rng = np.random.default_rng(0)
X = rng.normal(size=(100, 16))[rng.integers(100, size=N)] + 0.5 * rng.normal(size=(N, 16))
X = X.astype(np.float16).astype(np.float32)
X[20_000:24_000] = X[0]
X.flags.writeable = False


def stored(path, chunks, dtype="float32", **options):
    zarr.create_array(path, data=X.astype(dtype), chunks=chunks, **options)
    return str(path)


def numpy_value(picks, data=X):
    unit = data / np.linalg.norm(data, axis=1, keepdims=True)
    return ((1 + (unit @ unit[picks].T).max(axis=1)) / 2).sum(dtype=float)


@pytest.fixture(scope="module")
def reference():
    return ds.select(X, 300)


def assert_same(picks, reference):
    assert picks.indices.tolist() == reference.indices.tolist()
    assert picks.gains.tolist() == reference.gains.tolist()


def test_gains_and_value_are_in_the_functions_units(reference):
    assert not reference.exact
    assert set(reference.timings) == {"partition", "nominate", "link", "merge", "measure"}
    assert reference.value == pytest.approx(numpy_value(reference.indices), rel=0.002)
    # The first gains come from 4,096 sampled items: a standard error of 0.4% at one pick. On top
    # of three of those, all gains are scaled by one factor, which suits the whole and not a prefix.
    for count in (1, 5, 40, 150):
        estimate = reference.gains[:count].sum()
        assert estimate == pytest.approx(numpy_value(reference.indices[:count]), rel=0.015)
    assert pickle.loads(pickle.dumps(reference)).weights().sum() == N


def test_every_prefix_is_nearly_as_good_as_exact_greedy():
    data = X[:8000]
    picks, exact = ds.select(data, 800, strategy="partitioned"), ds.select(data, 800)
    assert exact.exact
    for count in (10, 30, 100, 300, 800):
        draws = [numpy_value(rng.choice(8000, count, replace=False), data) for _ in range(3)]
        ours, best = (numpy_value(s.indices[:count], data) - np.mean(draws) for s in (picks, exact))
        assert ours / best > {10: 0.8, 800: 0.98}.get(count, 0.9)


def test_one_worker_and_two_give_the_threads_picks(reference, client, tmp_path):
    path = stored(tmp_path / "rows.zarr", (5000, 16))
    assert_same(ds.select(path, 300, client=client), reference)
    with local_client(1) as alone:
        assert_same(ds.select(path, 300, client=alone), reference)


def test_chunking_and_kind_of_input_do_not_change_the_picks(reference, tmp_path, monkeypatch):
    np.save(tmp_path / "rows.npy", X)
    inputs = [
        stored(tmp_path / "a.zarr", (777, 5), "float16", zarr_format=2),
        tmp_path / "rows.npy",
        dask.array.from_array(X, chunks=(9001, 7)),
    ]
    for data in inputs:
        assert_same(ds.select(data, 300), reference)
    monkeypatch.setattr("dsubmod.shuffle.blocks.BLOCK_BYTES", 1 << 19)
    assert_same(ds.select(inputs[0], 300), reference)


def test_arrays_in_memory_reach_the_workers(reference, client):
    assert_same(ds.select(X, 300, client=client), reference)
    assert_same(ds.select(dask.array.from_array(X, chunks=9001), 300, client=client), reference)


def test_seed_changes_the_picks(reference):
    assert ds.select(X, 300, seed=1).indices.tolist() != reference.indices.tolist()


def test_rows_pass_through_neither_the_client_nor_the_scheduler(client, tmp_path, monkeypatch):
    wide = np.tile(X, 8)
    zarr.create_array(tmp_path / "wide.zarr", data=wide, chunks=(4096, 128))
    traffic, plain_map = [], Runner.map

    def counting_map(self, phase, func, tasks, **options):
        tasks = list(tasks)
        results = plain_map(self, phase, func, tasks, **options)
        traffic.append(len(pickle.dumps((tasks, results))))
        return results

    monkeypatch.setattr(Runner, "map", counting_map)
    ds.select(tmp_path / "wide.zarr", 100, client=client)
    assert 0 < sum(traffic) < wide.nbytes / 20


def test_ground_set_and_scratch_on_s3(reference, client, s3_url):
    import s3fs

    path, scratch = stored(f"{s3_url}/scale/rows.zarr", (20_000, 16)), f"{s3_url}/scale/scratch"
    assert_same(ds.select(path, 300, client=client, scratch=scratch), reference)
    assert s3fs.S3FileSystem(skip_instance_cache=True).find(scratch) == []


def test_a_bad_row_is_named_and_scratch_is_removed(client, tmp_path):
    data = X.copy()
    data[61_234, 3] = np.nan
    np.save(tmp_path / "bad.npy", data)
    (tmp_path / "scratch").mkdir()
    with pytest.raises(ValueError, match="row 61234, column 3 holds NaN"):
        ds.select(tmp_path / "bad.npy", 300, client=client, scratch=tmp_path / "scratch")
    assert os.listdir(tmp_path / "scratch") == []


def test_a_negative_feature_is_named_by_its_row():
    features = np.abs(X)
    features[50_001, 2] = -1
    with pytest.raises(ValueError, match="row 50001 holds -1"):
        ds.select(ds.FeatureBased(features), 50, strategy="partitioned")


def test_less_memory_means_more_regions_and_too_little_is_refused(monkeypatch):
    lazy = dask.array.zeros((3_000_000, 128), chunks=(100_000, 128))
    monkeypatch.setattr(Runner, "task_memory", 8 << 30)
    roomy = ds.plan(lazy, 30_000)
    monkeypatch.setattr(Runner, "task_memory", 300 << 20)
    tight = ds.plan(lazy, 30_000)
    assert tight.task_bytes <= 300 << 20 < roomy.task_bytes
    assert tight.n_tasks > roomy.n_tasks
    monkeypatch.setattr(Runner, "task_memory", 20 << 20)
    with pytest.raises(ValueError, match=r"needs .* of memory, but each has"):
        ds.select(lazy, 30_000)


def test_tasks_grow_no_faster_than_the_data():
    def tasks(n):
        return ds.plan(dask.array.zeros((n, 128), chunks=(1 << 20, 128)), n // 100).n_tasks

    assert tasks(10**6) < 200
    assert tasks(10**8) < 100 * tasks(10**6)


def test_regions_beat_merging_by_gain(monkeypatch):
    monkeypatch.setattr(job, "MERGE_BYTES", 6e6)
    monkeypatch.setattr(job.Job, "group_rows", 5000)
    # One cloud: between separate blobs there is nothing to link, and merging by gain is exact.
    data = np.random.default_rng(1).normal(size=(N, 16)).astype(np.float32)
    assert "parts" in str(ds.plan(data, 2000))
    by_gain = ds.select(ds.Clustered(ds.FacilityLocation(data), n_clusters=70), 2000)
    assert numpy_value(ds.select(data, 2000).indices, data) > numpy_value(by_gain.indices, data)


def test_a_small_job_is_exact_and_the_plan_says_so():
    assert ds.plan(X[:2000], 50).strategy == "exact"
    assert ds.plan(X, 50).strategy == "partitioned"
    assert_same(ds.select(X[:2000], 50), ds.FacilityLocation(X[:2000]).maximize(50))


def test_estimates_are_close(client, monkeypatch):
    monkeypatch.setattr("dsubmod.scale.estimate._EXACT_PRODUCTS", 0)
    subsets = [np.arange(40), np.arange(500, 900), []]
    for function in (ds.FacilityLocation(X), ds.GraphCut(X), ds.LogDeterminant(X)):
        values = [function.evaluate(subset) for subset in subsets]
        assert estimate_values(function, subsets, client=client) == pytest.approx(values, rel=0.01)


@pytest.mark.parametrize(
    "options, complaint",
    [
        ({"strategy": "fast"}, "strategy must be one of"),
        ({"partition": "tree"}, "partition must be one of"),
        ({"partition": [0, 1]}, "partition must be 1-D with 70,000 entries"),
        ({"metric": "l1"}, "metric must be one of"),
        ({"client": "tcp://127.0.0.1:1"}, "client must be a distributed.Client"),
        ({"budget": N + 1}, "70001.*70000"),
    ],
)
def test_bad_arguments(options, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        ds.select(X, **{"budget": 10, **options})


def test_a_plain_script_needs_no_main_guard_and_shows_every_phase():
    script = (
        "import numpy as np, dsubmod as ds\n"
        "rows = np.random.default_rng(0).normal(size=(30_000, 8))\n"
        "print(len(ds.select(rows, 1000, progress=True)))"
    )
    done = subprocess.run([sys.executable, "-"], input=script, text=True, capture_output=True)
    assert done.stdout == "1000\n"
    for phase in ("partition", "nominate", "link", "merge", "measure"):
        assert phase in done.stderr

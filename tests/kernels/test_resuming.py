"""A kernel that was interrupted goes on from its checkpoint, to the same result."""

import itertools
import uuid
from pathlib import Path

import dask
import numpy as np
import pytest
import scipy.sparse

import dsubmod as ds
from dsubmod.kernels import graph, knn, nndescent
from dsubmod.runtime import count_tasks
from dsubmod.runtime.scratch import FolderScratch

ROWS = np.random.default_rng(0).normal(size=(3000, 12)).astype(np.float32)


class Interrupted(Exception):
    pass


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(knn, "group_rows", lambda sources: 1000)
    monkeypatch.setattr(knn, "_DIRECT_PRODUCTS", 0)
    monkeypatch.setattr(nndescent, "PARTITION_ROWS", 10)  # too few for it to compile anything
    with dask.config.set(num_workers=1):
        yield


@pytest.fixture
def interrupt(monkeypatch):
    """Call something, and stop it as its task number `n_done` is about to be recorded."""

    def call(n_done, work):
        write, numbers = FolderScratch.write, itertools.count()

        def failing(self, name, arrays):
            if name.startswith("done/") and next(numbers) >= n_done:
                raise Interrupted
            write(self, name, arrays)

        with monkeypatch.context() as patch, pytest.raises(Interrupted):
            patch.setattr(FolderScratch, "write", failing)
            work()

    return call


def build(rows=ROWS, k=8, **options):
    with count_tasks() as tasks:
        return ds.knn_kernel(rows, k, **{"method": "blocked", **options}), tasks


def assert_same(kernel, expected):
    for name in ("indptr", "indices", "data", "recall"):
        np.testing.assert_array_equal(getattr(kernel, name), getattr(expected, name))


@pytest.mark.parametrize("way", ["cells", "graph", "exact", "sparse", "nndescent"])
def test_every_finished_task_is_kept(tmp_path, monkeypatch, interrupt, way):
    options = {
        "graph": {"recall": 0.7},
        "exact": {"method": "exact"},
        "sparse": {"method": "exact", "rows": scipy.sparse.csr_array(ROWS[:1500].clip(0))},
        "nndescent": {"method": "nndescent", "rows": ROWS[:60], "metric": "manhattan"},
    }.get(way, {})
    if way == "graph":
        monkeypatch.setattr(graph, "product_cost", lambda _: 1e-3)
    expected, _ = build(**options)
    _, tasks = build(**options, checkpoint=tmp_path / "whole")
    n_tasks = tasks["computed"]
    assert any(tmp_path.glob("whole/*/done,lists,*"))
    assert any(tmp_path.glob("whole/*/index,edges*")) == (way == "graph")

    for n_done in (n_tasks // 2, n_tasks - 1):
        own = {**options, "checkpoint": tmp_path / str(n_done)}
        interrupt(n_done, lambda own=own: build(**own))
        kernel, tasks = build(**own)
        assert tasks == {"reused": n_done, "computed": n_tasks - n_done}
        assert_same(kernel, expected)


def test_nothing_is_reused_for_another_job(tmp_path):
    rows, changed = ROWS[:1200], ROWS[:1200].copy()
    changed[7, 3] += 1
    changes = [
        {},
        {"rows": changed},
        {"k": 9},
        {"seed": 1},
        {"recall": 0.8},
        {"method": "exact"},
        {"metric": "euclidean"},
        {"metric": "euclidean", "gamma": 2},
    ]
    for change in changes:
        assert build(**{"rows": rows, **change}, checkpoint=tmp_path)[1]["reused"] == 0
    assert build(rows, checkpoint=tmp_path)[1]["computed"] == 0


def test_a_damaged_file_is_made_again(tmp_path):
    expected, _ = build(checkpoint=tmp_path)
    (path,) = tmp_path.glob("*/lists,1.arrays")
    path.write_bytes(path.read_bytes()[:-100] + b"\xff" * 100)
    kernel, tasks = build(checkpoint=tmp_path)
    assert tasks["computed"] == 1
    assert_same(kernel, expected)


def test_workers_finish_on_s3_what_threads_began(tmp_path, client, s3_url, interrupt, contents):
    np.save(tmp_path / "rows.npy", ROWS[:1200])
    options = {"rows": tmp_path / "rows.npy", "checkpoint": f"{s3_url}/{uuid.uuid4().hex}"}
    interrupt(6, lambda: build(**options, out=tmp_path / "resumed.zarr"))
    assert not (tmp_path / "resumed.zarr").exists()
    resumed, tasks = build(**options, out=tmp_path / "resumed.zarr", client=client)
    assert tasks["reused"] == 6
    expected, _ = build(options["rows"], out=tmp_path / "expected.zarr")
    for name in ("neighbors", "similarities"):
        ours, theirs = (contents(Path(url, name)).values() for url in (resumed, expected))
        assert sorted(ours) == sorted(theirs)


def test_a_checkpoint_must_be_a_path():
    with pytest.raises(TypeError, match="checkpoint must be the path or URL of a folder"):
        build(checkpoint=True)

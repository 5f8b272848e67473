"""What scratch at a URL asks of its server, and how a busy server is borne."""

import errno
import logging
import os
import tempfile
import uuid
from types import SimpleNamespace

import numpy as np
import pytest
from servers import web_server
from workflow_helpers import wait_for

import dsubmod as ds
from dsubmod.runtime import DamagedFileError, Runner, copies, remote, storage

SMALL = {"a": np.arange(5), "b": np.ones((3, 2))}
LARGE = {"first": np.arange(1_200_000), "second": np.arange(9000.0), "third": np.arange(9000)}


@pytest.fixture
def place(s3_url):
    return f"{s3_url}/{uuid.uuid4().hex}"


@pytest.fixture
def requests(monkeypatch):
    """The operations that this process asks of S3."""
    from s3fs import S3FileSystem

    made, call = [], S3FileSystem._call_s3

    async def noted(self, method, *arguments, **options):
        made.append(method)
        return await call(self, method, *arguments, **options)

    monkeypatch.setattr(S3FileSystem, "_call_s3", noted)
    return made


@pytest.mark.parametrize(
    ("arrays", "ranges", "n_requests"),
    [
        (SMALL, None, 1),
        (SMALL, {"a": (1, 3), "b": None}, 1),
        (LARGE, None, 1),
        (LARGE, {"third": (0, 50), "second": (8000, 9000)}, 2),
        (LARGE, {"first": (5, 9), "second": (3, 3), "third": (7, 8)}, 2),
        (LARGE, {"first": (0, 5000), "third": None}, 3),
    ],
)
def test_near_bytes_come_in_one_request(place, requests, arrays, ranges, n_requests):
    with Runner(False).scratch(place, n_bytes=0) as scratch:
        scratch.write("part", arrays)
        requests.clear()
        found = scratch.read("part", ranges)
        assert requests == ["get_object"] * n_requests
    for field, rows in (ranges or dict.fromkeys(arrays)).items():
        np.testing.assert_array_equal(found[field], arrays[field][slice(*rows or [None])])


@pytest.mark.parametrize("n_bytes", [0, 10, 30_000])
@pytest.mark.parametrize("ranges", [None, {"third": (7, 8)}])
def test_a_file_that_is_cut_short_counts_as_damaged(place, n_bytes, ranges):
    with Runner(False).scratch(place, n_bytes=0) as scratch:
        scratch.write("part", {"second": LARGE["second"], "third": LARGE["third"]})
        path = scratch.path("part")
        storage.write_bytes(path, storage.read_bytes(path)[:n_bytes])
        with pytest.raises(DamagedFileError):
            scratch.read("part", ranges)


def test_scratch_that_cannot_be_removed_is_named(place, monkeypatch, caplog):
    def refuse(url):
        raise OSError(errno.EACCES, f"cannot access {url}")

    with caplog.at_level(logging.WARNING), Runner(False).scratch(place, n_bytes=0) as scratch:
        monkeypatch.setattr(storage, "remove", refuse)
    assert scratch.url in caplog.text


class TestCopies:
    @staticmethod
    def total(scratch):
        return sum(int(array.sum()) for name in "ls" for array in scratch.read(name).values())

    def run(self, place, requests, n_rounds):
        """The requests that some rounds of four tasks make, each of which reads two files."""
        runner = Runner(False)
        runner.n_threads = 1
        with runner, runner.scratch(place, n_bytes=0) as scratch:
            scratch.write("l", LARGE)
            scratch.write("s", SMALL)
            expected = self.total(scratch)
            requests.clear()
            for _ in range(n_rounds):
                assert runner.map("read", self.total, [(scratch,)] * 4) == [expected] * 4
            return len(requests)

    def test_a_round_fetches_each_file_once(self, place, requests):
        assert self.run(place, requests, n_rounds=2) == 4

    def test_what_has_no_room_is_fetched_each_time(self, place, requests, monkeypatch):
        monkeypatch.setattr(copies.shutil, "disk_usage", lambda _: SimpleNamespace(free=1e6))
        assert self.run(place, requests, n_rounds=1) == 4 + 1

    def test_they_take_little_of_a_folder_in_memory(self, place, requests, monkeypatch):
        if not copies.is_in_memory("/dev/shm"):
            pytest.skip("no folder in memory")
        monkeypatch.setattr(tempfile, "tempdir", "/dev/shm")
        monkeypatch.setattr(copies, "_MOST_IN_MEMORY", 1e6)
        assert self.run(place, requests, n_rounds=1) == 4 + 1

    def test_a_task_reads_what_it_wrote_last(self, place):
        def rewrite(scratch):
            for number in range(2):
                scratch.write("n", {"n": np.array(number)})
                assert scratch.read("n")["n"] == scratch.read("n", {"n": None})["n"] == number

        with Runner(False) as runner, runner.scratch(place, n_bytes=0) as scratch:
            runner.map("write", rewrite, [(scratch,)])

    def test_each_worker_keeps_its_own_until_the_job_ends(self, client, place):
        def read_twice(scratch):
            scratch.read("s")
            return id(copies.current.get()), os.getpid(), scratch.read("s")["a"].sum()

        def n_keepers(dask_worker):
            return sum(isinstance(value, copies.Keeper) for value in dask_worker.data.values())

        with Runner(client) as runner, runner.scratch(place, n_bytes=0) as scratch:
            scratch.write("s", SMALL)
            found = set(runner.map("read", read_twice, [(scratch,)] * 8))
            assert len(found) == len({pid for _, pid, _ in found})
            assert any(client.run(n_keepers).values())
        wait_for(lambda: not any(client.run(n_keepers).values()))


class TestBusyServer:
    @pytest.fixture(autouse=True)
    def short_pauses(self, monkeypatch):
        monkeypatch.setattr(remote, "_FIRST_PAUSE", 0.001)

    @pytest.mark.parametrize("name", ["data.npy", "data.zarr"])
    def test_a_web_server_is_asked_again(self, tmp_path, rows, name):
        import zarr

        np.save(tmp_path / "data.npy", rows)
        zarr.create_array(tmp_path / "data.zarr", data=rows, chunks=(30, 6))
        rng = np.random.default_rng(0)
        with web_server(tmp_path, ranges=True, busy=lambda: rng.random() < 0.3) as (url, _):
            picks = ds.select(f"{url}/{name}", 10).indices
        np.testing.assert_array_equal(picks, ds.select(rows, 10).indices)

    def test_but_not_for_ever(self, tmp_path, monkeypatch):
        monkeypatch.setattr(remote, "PATIENCE", 0.05)
        server = web_server(tmp_path, busy=lambda: True)
        with server as (url, methods), pytest.raises(OSError, match="status 503"):
            storage.read_bytes(f"{url}/x")
        assert len(methods) > 1

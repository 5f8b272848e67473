"""Scratch in memory, on disk and on S3, and the tasks that a checkpoint skips."""

import json
import os
import pickle
import shutil
import struct
import tempfile
import uuid
import zlib
from pathlib import Path

import fsspec
import numpy as np
import pytest

from dsubmod.runtime import DamagedFileError, Runner, count_tasks
from dsubmod.runtime.resume import damaged_records
from dsubmod.runtime.scratch import folder_scratch

ARRAYS = {
    "rows": np.arange(60, dtype=np.float32).reshape(12, 5),
    "strided": np.arange(24).reshape(4, 6).T[::2],
    "empty": np.zeros((0, 3)),
    "scalar": np.array(2.5),
    "flags": np.array([True, False, True]),
    "text": np.array(["a", "bcd"]),
}


@pytest.fixture(params=["memory", "disk", "s3"])
def scratch(request, tmp_path):
    location = {"memory": None, "disk": tmp_path}.get(request.param, "s3")
    if location == "s3":
        location = f"{request.getfixturevalue('s3_url')}/{uuid.uuid4().hex}"
    with Runner().scratch(location, n_bytes=1000) as scratch:
        yield scratch


class TestScratch:
    def test_round_trip(self, scratch):
        scratch.write("level-1/part 0", ARRAYS)
        found = pickle.loads(pickle.dumps(scratch)).read("level-1/part 0")
        assert list(found) == list(ARRAYS)
        for field, array in ARRAYS.items():
            np.testing.assert_array_equal(found[field], array, strict=True)
        assert not scratch.read("level-1/part 0")["rows"].flags.writeable
        assert ARRAYS["rows"].flags.writeable

    def test_ranges(self, scratch):
        scratch.write("part", ARRAYS)
        for start, stop in [(0, 12), (3, 7), (5, 5), (10, 99)]:
            found = scratch.read("part", {"rows": (start, stop), "flags": None})
            assert list(found) == ["rows", "flags"]
            np.testing.assert_array_equal(found["rows"], ARRAYS["rows"][start:stop], strict=True)

    def test_large_arrays_and_long_headers(self, scratch):
        arrays = {f"field {i}": np.array([i]) for i in range(300)}
        arrays["large"] = np.arange(1_500_000)
        scratch.write("part", arrays)
        found = scratch.read("part", {"large": (3, 1_400_000), "field 299": None})
        np.testing.assert_array_equal(found["large"], np.arange(3, 1_400_000))
        assert found["field 299"] == 299
        assert not found["large"].flags.writeable

    def test_objects_are_refused(self, scratch):
        with pytest.raises(TypeError, match="dtype is object"):
            scratch.write("part", {"x": np.array([{}])})

    @pytest.mark.parametrize(
        ("damage", "message"),
        [
            (lambda data: data[:-200], "cut short"),
            (lambda data: b"", "does not start like"),
            (lambda data: data[:8] + b"\x02" + data[9:], "has format 2"),
            (lambda data: data.replace(b'"<f4"', b'"|O8"'), "malformed"),
        ],
    )
    def test_damage_is_named(self, tmp_path, damage, message):
        with Runner().scratch(tmp_path, n_bytes=0) as scratch:
            scratch.write("part", {"rows": ARRAYS["rows"]})
            path = Path(scratch.path("part"))
            path.write_bytes(damage(path.read_bytes()))
            with pytest.raises(DamagedFileError, match=rf"part\.arrays: .*{message}"):
                scratch.read("part")


class TestPlacement:
    def test_removed_after_a_failure_and_not_brought_back(self, tmp_path):
        (tmp_path / "mine.txt").touch()
        with pytest.raises(KeyError), Runner().scratch(tmp_path, n_bytes=0) as scratch:
            scratch.write("a/b", ARRAYS)
            raise KeyError
        with pytest.raises(OSError, match="cannot write to"):
            scratch.write("late/task", ARRAYS)
        assert os.listdir(tmp_path) == ["mine.txt"]

    def test_workers_share_scratch_on_s3(self, client, s3_url):
        place = f"{s3_url}/{uuid.uuid4().hex}"
        with Runner(client) as runner, runner.scratch(place, n_bytes=0) as scratch:
            tasks = [(scratch, i) for i in range(3)]
            runner.map("p", lambda s, i: s.write(f"p/{i}", {"x": np.arange(i, 9)}), tasks)
            firsts = runner.map("p", lambda s, i: s.read(f"p/{2 - i}")["x"][0], tasks)
        assert firsts == [2, 1, 0]
        assert fsspec.filesystem("s3").find(place) == []

    def test_too_little_room(self, tmp_path):
        too_much = 2 * shutil.disk_usage(tmp_path).total
        with pytest.raises(OSError, match=r"the job needs .* free.*scratch="):
            Runner().scratch(tmp_path, n_bytes=too_much).__enter__()
        assert os.listdir(tmp_path) == []

    def test_a_place_that_workers_cannot_see(self, client):
        with pytest.raises(ValueError, match=r"worker .* cannot see memory://.*scratch="):
            Runner(client).scratch("memory://private", n_bytes=0).__enter__()

    def test_falls_back_to_beside_the_data(self, client, tmp_path, monkeypatch):
        monkeypatch.setattr(tempfile, "gettempdir", lambda: "memory://private")
        with Runner(client).scratch(n_bytes=0, near=str(tmp_path / "data.zarr")) as scratch:
            assert Path(scratch.url).parent == tmp_path


class TestResume:
    @staticmethod
    def job(folder, sizes=(3, 4, 5), client=None):
        def task(scratch, size):
            scratch.write(f"rows/{size}", {"x": np.arange(size)})
            return {"total": np.array([size * 10])}

        with (
            count_tasks() as tally,
            Runner(client) as runner,
            runner.scratch(folder, n_bytes=0, keep=True) as scratch,
        ):
            results = runner.map("p", task, [(scratch, size) for size in sizes], name="level/p")
            for size, result in zip(sizes, results, strict=True):
                assert list(result) == ["total"] and result["total"] == size * 10
                assert scratch.read(f"rows/{size}")["x"].tolist() == list(range(size))
        return tally["reused"]

    def test_reused_by_another_cluster(self, client, tmp_path, s3_url):
        for folder in (tmp_path, f"{s3_url}/{uuid.uuid4().hex}"):
            assert [self.job(folder), self.job(folder, client=client)] == [0, 3]

    def test_other_tasks_under_the_same_name_are_not_mistaken(self, tmp_path):
        assert [self.job(tmp_path), self.job(tmp_path, sizes=(3, 6, 7))] == [0, 1]

    def test_nothing_is_reused_after_a_task_that_came_out_differently(self, tmp_path):
        def job(drift):
            with Runner() as runner, runner.scratch(tmp_path, n_bytes=0, keep=True) as scratch:
                runner.map("p", lambda: scratch.write("x", {"x": np.array(drift)}), [()], name="a")
                return runner.map("p", lambda: scratch.read("x"), [()], name="b")[0]["x"]

        assert [job(1), job(2)] == [1, 1]
        (tmp_path / "x.arrays").unlink()
        assert job(2) == 2

    def test_a_lost_file_costs_one_task(self, tmp_path):
        self.job(tmp_path)
        (tmp_path / "rows,4.arrays").unlink()
        n_records, (damaged,) = damaged_records(str(tmp_path))
        assert n_records == 3 and damaged.startswith("done/level/p/1-of-3-")
        assert self.job(tmp_path) == 2

    def test_format_1_as_documented(self, tmp_path):
        def encode(fields):
            header, body = {}, b""
            for name, (dtype, shape, content) in fields.items():
                header[name] = [len(body), dtype, shape]
                body += content + bytes(-len(content) % 64)
            text = json.dumps(header).encode()
            text += b" " * (-(16 + len(text)) % 64)
            return b"DSUBMODA" + struct.pack("<II", 1, len(text)) + text + body

        rows = encode({"x": ("<i8", [3], struct.pack("<3q", 0, 1, 2))})
        files = json.dumps({"rows/3": zlib.crc32(rows)}).encode()
        record = {"total": ("<i8", [1], struct.pack("<q", 30))}
        record[".files"] = ("|u1", [len(files)], files)
        record[".checksum"] = ("<i8", [], struct.pack("<q", zlib.crc32(encode(record))))
        (tmp_path / "rows,3.arrays").write_bytes(rows)
        (tmp_path / "done,level,p,0-of-1-b6bfcde3537bde06.arrays").write_bytes(encode(record))
        assert self.job(tmp_path, sizes=[3]) == 1

    @pytest.mark.parametrize("pattern", ["rows*", "done*"])
    def test_no_flipped_bit_changes_a_result(self, tmp_path, pattern):
        self.job(tmp_path, sizes=[3])
        (path,) = tmp_path.glob(pattern)
        whole = path.read_bytes()
        rng = np.random.default_rng(0)
        n_reused = []
        for position in range(0, len(whole), 5):
            damaged = bytearray(whole)
            damaged[position] ^= 1 << rng.integers(8)
            path.write_bytes(damaged)
            n_reused.append(self.job(tmp_path, sizes=[3]))  # only padding goes unnoticed
        assert 0 in n_reused


@pytest.mark.parametrize("keep", [False, True])
def test_a_discarded_file_goes_unless_it_is_part_of_a_checkpoint(tmp_path, keep):
    scratch = folder_scratch(tmp_path / "job", keep=keep)
    scratch.create()
    for name in ("used/0", "needed"):
        scratch.write(name, {"rows": np.arange(3)})
    for name in ("used/0", "never written"):
        scratch.discard(name)
    assert scratch.names() == (["needed", "used/0"] if keep else ["needed"])

"""The stored formats: plain Zarr, safe to replace, loud when damaged, and stable."""

import json
import pickle
from pathlib import Path

import fsspec
import numpy as np
import pytest
import scipy.sparse as sp
import zarr

import dsubmod as ds
from dsubmod.cli.main import main
from dsubmod.runtime import Runner
from dsubmod.scale.checkpoint import checkpoint_folder
from dsubmod.sources import open_ground_set
from dsubmod.sources.given_kernels import open_kernel
from dsubmod.sources.ingestion import write_ground_set
from dsubmod.stores.kernel_store import KernelWriter, csr_from_neighbors

pytestmark = pytest.mark.usefixtures("small_chunks")
FIXTURES = Path(__file__).parent / "fixtures"
IDS = [f"é{i}" for i in range(100)]


@pytest.fixture
def store(rows, tmp_path):
    path = tmp_path / "set.zarr"
    write_ground_set(path, rows, ids=IDS, columns={"a/b": np.arange(100), "ok": rows[:, 0] > 0})
    return path


def edit_manifest(path, **changes):
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["dsubmod"].update(changes)
    (path / "zarr.json").write_text(json.dumps(root))


def write_kernel(path, neighbors, similarities, overwrite=False):
    writer = KernelWriter(path, *neighbors.shape, {"method": "exact"}, overwrite)
    for start in reversed(range(0, len(neighbors), writer.block_rows)):
        block = slice(start, start + writer.block_rows)
        pickle.loads(pickle.dumps(writer)).write(start, neighbors[block], similarities[block])
    writer.finish(recall=np.float32(0.5))


@pytest.fixture
def edges():
    rng = np.random.default_rng(1)
    return rng.integers(-1, 50, (50, 8)), rng.integers(0, 4, (50, 8)).astype(np.float32)


def largest_per_edge(neighbors, similarities):
    expected = {}
    for (row, place), column in np.ndenumerate(neighbors):
        if column >= 0:
            expected[row, column] = max(expected.get((row, column), 0), similarities[row, place])
    return sorted(expected.items())


def stored_edges(matrix):
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return list(zip(zip(rows, matrix.indices, strict=True), matrix.data, strict=True))


@pytest.mark.filterwarnings("error")
def test_zarr_reads_our_ground_set(store, rows):
    group = zarr.open_group(store, mode="r")
    manifest = group.attrs["dsubmod"]
    np.testing.assert_array_equal(group["vectors"][:], rows)
    assert group[manifest["ids"]][:].tolist() == IDS
    assert group[manifest["columns"]["a/b"]][:].tolist() == list(range(100))
    assert group[manifest["columns"]["ok"]][:].tolist() == (rows[:, 0] > 0).tolist()
    assert len(list(group.arrays())) == 4


@pytest.mark.parametrize("damage", ["lose", "flip", "cut", "extend"])
@pytest.mark.parametrize("chunk", ["vectors/c/2/0", "ids/c/20"])
def test_a_damaged_chunk_is_named(store, damage, chunk, capsys):
    assert main(["info", str(store)]) == 0
    content = (store / chunk).read_bytes()
    (store / chunk).unlink()
    if damage != "lose":
        flipped = content[:9] + bytes([content[9] ^ 1]) + content[10:]
        changed = {"flip": flipped, "cut": content[:-5], "extend": content + b"x"}[damage]
        (store / chunk).write_bytes(changed)
    ground = open_ground_set(store)
    with pytest.raises(ValueError, match=chunk):
        ground.take([40]), ground.ids([40])
    assert main(["info", str(store), "--no-verify"]) == 0
    capsys.readouterr()
    assert main(["info", str(store), "--json"]) == 1
    [problem] = json.loads(capsys.readouterr().out)["problems"]
    assert chunk in problem


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 3}, "version 3.*upgrade dsubmod"),
        ({"complete": False}, "incomplete"),
        ({"kind": "kernel"}, "holds a kernel, not a ground set"),
        ({"n_items": 101}, "damaged"),
    ],
)
def test_the_manifest_is_checked(store, changes, message):
    edit_manifest(store, **changes)
    with pytest.raises(ValueError, match=message):
        open_ground_set(store)


def test_nothing_is_lost_by_writing(store, rows, tmp_path, contents):
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers/thesis.tex").write_text("years")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="--overwrite"):
        write_ground_set(store, rows)
    for path in ("papers", "papers/thesis.tex"):
        with pytest.raises(ValueError, match="never replaced"):
            write_ground_set(tmp_path / path, rows, overwrite=True)
    with pytest.raises(ValueError, match="row 100"):
        write_ground_set(store, np.vstack([rows, rows * np.nan]), overwrite=True)
    with pytest.raises(ValueError, match="rows 0 and 2 are both 'a'"):
        write_ground_set(store, rows[:3], ids=["a", "b", "a"], overwrite=True)
    assert contents(tmp_path) == before
    (store / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match=r"notes\.txt"):
        write_ground_set(store, rows, overwrite=True)


def test_overwrite_replaces_everything(store, rows, tmp_path):
    write_ground_set(store, rows[:3], overwrite=True)
    assert (open_ground_set(store).n_items, open_ground_set(store).has_ids) == (3, False)
    assert [path.name for path in tmp_path.iterdir()] == ["set.zarr"]


def test_kernel_edges_are_sorted_distinct_and_keep_zeros(edges, tmp_path):
    neighbors, similarities = edges
    expected, copies = largest_per_edge(*edges), [array.copy() for array in edges]
    real = neighbors >= 0
    starts = np.r_[0, real.sum(1).cumsum()]
    csr = sp.csr_matrix((similarities[real], neighbors[real], starts), shape=(50, 50))
    coo = sp.coo_array((similarities[real], (np.nonzero(real)[0], neighbors[real])), shape=(50, 50))
    write_kernel(tmp_path / "k.zarr", *edges)
    sp.save_npz(tmp_path / "k.npz", csr)
    sources = [csr, coo, tmp_path / "k.zarr", tmp_path / "k.npz"]
    for matrix in [csr_from_neighbors(*edges, 50), *map(open_kernel, sources)]:
        assert stored_edges(matrix) == expected
        assert (matrix.dtype, matrix.indices.dtype) == (np.float32, np.int32)
    np.testing.assert_array_equal(edges, copies)
    np.testing.assert_array_equal(csr.indices, neighbors[real])
    np.testing.assert_array_equal(zarr.open_group(sources[2], mode="r")["neighbors"][:], neighbors)
    assert open_kernel(sources[2]).recall == 0.5


def test_bad_kernels():
    with pytest.raises(ValueError, match="row 1 lists neighbour 2"):
        csr_from_neighbors(np.array([[0], [2]]), np.ones((2, 1)), 2)
    with pytest.raises(ValueError, match="row 1, column 0 holds NaN"):
        open_kernel(sp.csr_array([[1, 0], [np.nan, 1]]))
    with pytest.raises(ValueError, match="malformed"):
        open_kernel(sp.csc_array(([1.0], [7], [0, 1, 1]), shape=(2, 2)))
    dense = np.eye(3)
    assert open_kernel(dense) is dense


def test_an_unfinished_kernel_is_never_seen(edges, tmp_path):
    writer = KernelWriter(tmp_path / "k.zarr", 50, 8)
    with pytest.raises(ValueError, match="not whole blocks"):
        writer.write(1, edges[0][:16], edges[1][:16])
    with pytest.raises(ValueError, match="another process is writing"):
        KernelWriter(tmp_path / "k.zarr", 50, 8)
    writer.write(0, edges[0][:16], edges[1][:16])
    with pytest.raises(ValueError, match="neighbors/c/1/0 was never written"):
        writer.finish()
    assert not (tmp_path / "k.zarr").exists()
    writer.abort()
    assert not list(tmp_path.iterdir())


def test_s3(s3_url, rows, edges, tmp_path, client):
    base, fs = f"{s3_url}/stores", fsspec.filesystem("s3")
    store = f"{base}/set.zarr"
    for name, part in (("a", rows[:20]), ("b", np.asfortranarray(rows[20:40]))):
        with fs.open(f"{base}/in/{name}.npy", "wb") as file:
            np.save(file, part)
    assert ds.ingest(f"{base}/in/a.*", store).n_items == 20
    assert ds.ingest(f"{base}/in", store, append=True).n_added == 20
    read = client.submit(lambda ground: ground.read(3, 39), open_ground_set(store))
    np.testing.assert_array_equal(read.result(), rows[3:39])
    np.testing.assert_array_equal(zarr.open_group(store, mode="r")["vectors"][:], rows[:40])
    np.testing.assert_array_equal(open_ground_set(f"{base}/in/b.npy").take([7, 1]), rows[[27, 21]])

    with pytest.raises(ValueError, match="NaN"):
        write_ground_set(store, rows * np.nan, overwrite=True)
    assert open_ground_set(store).n_items == 40
    write_ground_set(store, rows[50:70], overwrite=True)
    np.testing.assert_array_equal(open_ground_set(store).read(0, 20), rows[50:70])
    assert sorted(fs.ls(base, refresh=True)) == [f"{base[5:]}/in", store[5:]]
    fs.rm(f"{store}/vectors/c/1/0")
    with pytest.raises(ValueError, match=r"vectors/c/1/0 .* is missing"):
        open_ground_set(store).read(0, 20)

    write_kernel(f"{base}/k.zarr", *edges)
    assert stored_edges(open_kernel(f"{base}/k.zarr")) == largest_per_edge(*edges)
    zarr.create_array(f"{base}/theirs.zarr", data=rows, chunks=(60, 4), zarr_format=2)
    np.testing.assert_array_equal(open_ground_set(f"{base}/theirs.zarr").read(50, 70), rows[50:70])
    ds.Selection([4, 2], [2, 1], 3).save(f"{base}/picks.parquet")
    assert ds.load_selection(f"{base}/picks.parquet").indices.tolist() == [4, 2]
    fs.pipe(f"{base}/t.csv", b"id,x0,x1\na,1,2\n")
    assert open_ground_set(f"{base}/t.csv").read(0, 1).tolist() == [[1, 2]]


def test_info_verifies_a_checkpoint(tmp_path, capsys):
    job = Path(checkpoint_folder(tmp_path, "a job"))
    with Runner(False) as runner, runner.scratch(job, n_bytes=100, keep=True):
        runner.map("phase", lambda n: {"values": np.arange(n)}, [(5,), (6,)], name="step")
    assert [main(["info", str(path)]) for path in (tmp_path, job)] == [0, 0]
    record = next(job.glob("done*"))
    record.write_bytes(record.read_bytes()[:-70])
    assert main(["info", str(tmp_path)]) == 1
    assert "1 of 2 finished tasks are damaged" in capsys.readouterr().out


# The fixtures were written by release 0.1.0. Never write them again: add new ones.


def test_ground_set_version_1():
    ground = open_ground_set(FIXTURES / "ground-set-v1")
    assert ground.read(0, 3).tolist() == [[1, 0.5], [-2, 0], [0.25, 4]]
    assert ground.ids([0, 1, 2]).tolist() == ["007", "é", "=1+1"]
    assert {name: ground.column(name).tolist() for name in ground.column_names} == {
        "label": [3, 1, 3],
        "cost": [0.5, 2, 1],
        "seen": [True, False, False],
    }


def test_kernel_version_1():
    kernel = open_kernel(FIXTURES / "kernel-v1")
    assert kernel.toarray().tolist() == [[1, 0, 0.5], [0, 1, 0], [0.25, 0, 1]]
    assert (kernel.recall, kernel.method) == (1.0, "exact")


@pytest.mark.parametrize("extension", ["csv", "jsonl", "parquet", "npy"])
def test_selection_version_1(extension):
    picks = ds.load_selection(FIXTURES / f"selection-v1.{extension}")
    assert (picks.indices.tolist(), picks.ids.tolist()) == ([2, 0], ["=1+1", "007"])
    assert (picks.gains.tolist(), picks.weights().tolist()) == ([2.5, 0.25], [2, 1])


@pytest.mark.parametrize("path", sorted(FIXTURES.iterdir()), ids=lambda path: path.name)
def test_info_verifies_every_format(path, capsys):
    assert main(["info", str(path)]) == 0
    lines = dict(line.split(None, 1) for line in capsys.readouterr().out.splitlines())
    kind, _, version = path.stem.partition("-v")
    assert lines["kind"].startswith(kind.replace("-", " "))
    assert (lines["version"], lines["verified"]) == (version, "no damage found")

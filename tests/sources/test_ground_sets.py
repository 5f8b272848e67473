"""Every kind of ground set gives the rows of the array that it was made from."""

import os
import pickle
import shutil
import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
import zarr

from dsubmod.runtime import Runner
from dsubmod.sources import open_ground_set
from dsubmod.sources.ingestion import write_ground_set
from dsubmod.sources.readers.options import ColumnWarning

pytestmark = pytest.mark.usefixtures("small_chunks")


class Tensor:
    """Like a PyTorch tensor that needs gradients: it converts only once detached."""

    def __init__(self, values):
        self.values = values

    def detach(self):
        return self.values


def saved(path, array):
    np.save(path / "x.npy", array)
    return path / "x.npy"


def zarr_array(path, array, **options):
    return zarr.create_array(None if path is None else path / "x.zarr", data=array, **options)


def zarr_path(path, array, **options):
    zarr_array(path, array, **options)
    return path / "x.zarr"


def ours(path, array):
    write_ground_set(path / "x.zarr", array)
    return path / "x.zarr"


def parquet(path, array):
    pd.DataFrame({"embedding": list(array)}).to_parquet(path / "x.parquet")
    return path / "x.parquet"


def sparse_file(path, array):
    sp.save_npz(path / "x.npz", sp.csc_matrix(array))
    return path / "x.npz"


KINDS = {
    "array": lambda path, x: x,
    "fortran float64": lambda path, x: np.asfortranarray(x, np.float64),
    "lists": lambda path, x: x.tolist(),
    "tensor": lambda path, x: Tensor(x),
    "frame": lambda path, x: pd.DataFrame(x),
    "frame of vectors": lambda path, x: pd.DataFrame({"v": list(x)}),
    "arrow table": lambda path, x: pa.table({"v": list(x)}),
    "sparse": lambda path, x: sp.coo_matrix(x),
    "sparse file": sparse_file,
    "dask": lambda path, x: da.from_array(x, chunks=(37, 4)),
    "npy": saved,
    "npy fortran big-endian": lambda path, x: saved(path, np.asfortranarray(x, ">f8")),
    "file url": lambda path, x: saved(path, x).as_uri(),
    "zarr 2": lambda path, x: zarr_path(path, x, chunks=(33, 4), zarr_format=2),
    "zarr sharded": lambda path, x: zarr_path(path, x, chunks=(20, 3), shards=(40, 6)),
    "zarr object": lambda path, x: zarr_array(path, x, chunks=(50, 6)),
    "zarr in memory": lambda path, x: zarr_array(None, x, chunks=(50, 6)),
    "ours": ours,
    "parquet": parquet,
}


def dense(rows):
    return rows.toarray() if sp.issparse(rows) else rows


@pytest.mark.parametrize("kind", KINDS)
def test_read_take_and_pickle(kind, rows, tmp_path):
    original = open_ground_set(KINDS[kind](tmp_path, rows))
    ground = pickle.loads(pickle.dumps(original))
    assert (ground.n_items, ground.n_features) == rows.shape
    for start, stop in [(0, 100), (15, 17), (16, 32), (31, 99), (7, 7), (90, 200)]:
        found = ground.read(start, stop)
        assert found.dtype == np.float32
        assert ground.sparse or found.flags.c_contiguous
        np.testing.assert_array_equal(dense(found), rows[start:stop])
    for indices in ([99, 3, 40, 3, 0], []):
        np.testing.assert_array_equal(dense(ground.take(indices)), rows[indices])
    assert ground.ids([5, 2]).tolist() == [5, 2]
    assert ground.fingerprint() == original.fingerprint()
    with pytest.raises(ValueError, match="item 100 is out of range"):
        ground.take([100])


@pytest.mark.parametrize("kind", KINDS)
def test_fingerprint_follows_the_data(kind, rows, tmp_path):
    folder = tmp_path / "data"
    folder.mkdir()
    before = open_ground_set(KINDS[kind](folder, rows.copy())).fingerprint()
    shutil.rmtree(folder)
    folder.mkdir()
    rows[57, 2] += 1
    assert open_ground_set(KINDS[kind](folder, rows)).fingerprint() != before


@pytest.mark.parametrize("kind", KINDS)
def test_nan_is_reported_with_its_row_in_the_whole_set(kind, rows, tmp_path):
    rows[70, 3] = np.nan
    with pytest.raises(ValueError, match=r"row 70\b.*(NaN|empty)"):
        open_ground_set(KINDS[kind](tmp_path, rows)).read(64, 80)


@pytest.mark.parametrize("kind", ["array", "sparse", "dask", "zarr in memory", "ours", "parquet"])
def test_workers_read_staged_rows(kind, rows, tmp_path, client):
    ground = open_ground_set(KINDS[kind](tmp_path, rows))
    with Runner(client) as runner, runner.scratch(n_bytes=rows.nbytes) as scratch:
        staged = ground.staged(runner, scratch)
        assert len(pickle.dumps(staged)) < rows.nbytes / 2
        found = runner.map("read", lambda g: (g.read(5, 95), g.take([99, 1])), [(staged,)])[0]
    np.testing.assert_array_equal(dense(found[0]), rows[5:95])
    np.testing.assert_array_equal(dense(found[1]), rows[[99, 1]])


def test_a_dask_array_is_computed_by_the_workers(client):
    array = da.zeros((40, 2), chunks=(10, 2)).map_blocks(lambda block: block + os.getpid())
    with Runner(client) as runner, runner.scratch(n_bytes=1000) as scratch:
        found = open_ground_set(array).staged(runner, scratch).read(0, 40)
        assert set(found.ravel().tolist()) <= set(client.run(os.getpid).values())


def test_precision_and_copies(rows, tmp_path):
    assert np.shares_memory(open_ground_set(rows).read(3, 9), rows)
    fine = rows.astype(np.float64) + 1e-12
    np.testing.assert_array_equal(open_ground_set(fine).read(0, 100, np.float64), fine)
    half = rows.astype(np.float16)
    np.testing.assert_array_equal(open_ground_set(zarr_path(tmp_path, half)).read(0, 100), half)
    large = np.full((4, 4), 3e38, np.float32)  # finite, though their sum is not
    np.testing.assert_array_equal(open_ground_set(large).read(0, 4), large)
    with pytest.raises(ValueError, match=r"row 1, column 0 holds 1e.300, too large for float32"):
        open_ground_set([[1.0], [1e300]]).take([1])


def test_sparse_input_is_not_modified():
    matrix = sp.csr_array(([1.0, 2.0, 3.0], [2, 0, 2], [0, 3]), shape=(1, 3))
    assert open_ground_set(matrix).read(0, 1).toarray().tolist() == [[2, 0, 4]]
    assert matrix.indices.tolist() == [2, 0, 2]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros(5), "must be 2-D"),
        (np.zeros((2, 3, 4)), "must be 2-D"),
        (np.zeros((0, 3)), "empty"),
        ([], "empty"),
        ([[1, 2], [3]], "row 1 has 1 values but row 0 has 2"),
        ([["a", "b"]], "real numbers"),
        (np.zeros((2, 2), complex), "real numbers"),
        (None, "not NoneType"),
        ({"a": 1}, "not dict"),
        ("no/such.zarr", "does not exist"),
        ("no/such/*.csv", "matches no file"),
        (sp.csr_array(([1.0], [-1], [0, 1]), shape=(1, 3)), "malformed"),
        (pd.DataFrame({"a": ["x"]}), "no column that looks like features"),
        (pd.DataFrame({"x0": [1.0, 2], "x1": [1.0, 2], "x2": ["a", "b"]}), "'x2' holds text"),
    ],
)
def test_bad_data_is_named(data, message):
    with pytest.raises((ValueError, TypeError), match=f"^query.*{message}"):
        open_ground_set(data, "query")


def test_bad_npy_files(rows, tmp_path):
    path = saved(tmp_path, rows)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(ValueError, match="cut short"):
        open_ground_set(path)
    with pytest.raises(ValueError, match="never loaded"):
        open_ground_set(saved(tmp_path, rows.astype(object)))
    path.write_text("1,2,3")
    with pytest.raises(ValueError, match="not a NumPy array file"):
        open_ground_set(path)


def test_frames_keep_their_index_and_columns(rows):
    frame = pd.DataFrame(rows).add_prefix("x").assign(label=np.arange(100) % 3, text="a")
    frame.index = [f"doc{i}" for i in range(100)]
    ground = open_ground_set(frame)
    np.testing.assert_array_equal(ground.read(0, 100), rows)
    assert ground.ids([7]).tolist() == ["doc7"]
    assert ground.column("label").tolist() == frame["label"].tolist()
    with pytest.raises(ValueError, match=r"no column 'lable'.*'label', 'text'"):
        ground.column("lable")


def test_a_doubtful_feature_of_a_frame_is_not_taken_silently():
    frame = pd.DataFrame({"serial": [7, 8, 9], "width": [0.5, 1, 2], "depth": [0.1, 0.2, 0.3]})
    with pytest.warns(ColumnWarning, match="features: 'serial', 'width', 'depth'"):
        open_ground_set(frame)
    ground = open_ground_set(frame, id_column="serial")
    assert (ground.n_features, ground.ids([2]).tolist()) == (2, [9])


def test_npy_and_our_store_need_no_heavy_import(rows, tmp_path):
    script = (
        "import sys; from dsubmod.sources import open_ground_set\n"
        "for path in sys.argv[1:]: open_ground_set(path).read(0, 9)\n"
        "print({'zarr', 'scipy', 'pyarrow', 'pandas', 'fsspec', 'dask'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, saved(tmp_path, rows), ours(tmp_path, rows)]
    assert subprocess.check_output(command, text=True).strip() == "set()"

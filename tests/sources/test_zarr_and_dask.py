"""Users' Zarr and Dask arrays: what is missing or changed is noticed, what is packed is decoded."""

import json
import pickle
import shutil
import warnings

import dask.array as da
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from servers import web_server

import dsubmod as ds
from dsubmod.runtime.fingerprints import digest
from dsubmod.sources import open_ground_set

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

X = np.random.default_rng(0).normal(size=(100, 4)).astype(np.float32)
OPENERS = {
    "path": str,
    "object": lambda path: zarr.open_array(path, mode="r"),
    "fsspec object": lambda path: zarr.open_array(f"file://{path}", mode="r"),
    "dask": lambda path: da.from_zarr(path) * 1,
}


def rows_of(data):
    return open_ground_set(data).read(0, 999)


def empty_array(path, **options):
    return zarr.create_array(path, shape=X.shape, dtype="f4", chunks=(10, 4), **options)


def write_xarray(path, rows, zarr_format=3, **encoding):
    data = xr.Dataset({"e": (("item", "feature"), rows)})
    data.to_zarr(path, encoding={"e": encoding}, zarr_format=zarr_format)


@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize("layout", [{}, {"zarr_format": 2}, {"shards": (40, 4)}], ids=str)
def test_absent_chunks_are_counted(opener, layout, tmp_path):
    array = empty_array(tmp_path, **layout)
    array[:50] = X[:50]
    with pytest.warns(UserWarning, match="5 of 10 chunks are absent"):
        found = rows_of(OPENERS[opener](tmp_path))
    np.testing.assert_array_equal(found, array[:])
    array[50:] = X[50:]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_array_equal(rows_of(OPENERS[opener](tmp_path)), X)


def test_absent_chunks_are_counted_without_a_listing(tmp_path):
    empty_array(tmp_path / "x.zarr")[:70] = X[:70]
    with web_server(tmp_path) as (url, _), pytest.warns(UserWarning, match="3 of 10 chunks"):
        rows_of(f"{url}/x.zarr")


@pytest.mark.filterwarnings("ignore:.*chunks are absent")
@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize(("n_written", "lost"), [(100, ""), (50, ""), (100, "c/3")])
def test_what_a_worker_cannot_see_is_an_error(opener, n_written, lost, tmp_path):
    path = tmp_path / "x.zarr"
    empty_array(path)[:n_written] = X[:n_written]
    sent = pickle.dumps(open_ground_set(OPENERS[opener](path)))
    shutil.rmtree(path / lost)
    with pytest.raises(ValueError, match="is gone, or this machine cannot see it"):
        pickle.loads(sent).read(0, 100)


def test_a_store_lost_behind_xarray_is_an_error(tmp_path):
    write_xarray(tmp_path / "x.zarr", X.astype(np.int8) + 9)
    ground = open_ground_set(xr.open_zarr(tmp_path / "x.zarr").e.data)
    shutil.rmtree(tmp_path / "x.zarr")
    with pytest.raises(ValueError, match="is gone"):
        ground.read(0, 100)


@pytest.mark.parametrize("codec", ["Blosc", "BZ2", "GZip", "LZ4", "LZMA", "Zlib", "Zstd", None])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_cut_chunk_is_named(codec, kept, tmp_path):
    compressor = codec and getattr(numcodecs, codec)()
    zarr.create_array(tmp_path, data=X, chunks=(50, 4), zarr_format=2, compressors=compressor)
    content = (tmp_path / "1.0").read_bytes()
    (tmp_path / "1.0").write_bytes(content[: int(kept * len(content))])
    with pytest.raises(ValueError, match="cannot be decoded"):
        rows_of(tmp_path)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "uint8", "scale_factor": 0.04, "add_offset": -5.0, "_FillValue": 0},
        {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -32768},
        {
            "dtype": "int8",
            "_Unsigned": "true",
            "scale_factor": 0.04,
            "add_offset": -5.0,
            "_FillValue": -1,
        },
        {"_FillValue": -9999.9},
        {"_FillValue": None, "missing_value": 1e20},
    ],
    ids=lambda encoding: " ".join(encoding),
)
def test_xarrays_packing_and_fill_values(zarr_format, encoding, tmp_path):
    rows = X.copy()
    rows[70, 2] = np.nan
    write_xarray(tmp_path, rows, zarr_format, **encoding)
    ground = open_ground_set(tmp_path)
    np.testing.assert_allclose(ground.read(0, 70), xr.open_zarr(tmp_path).e[:70], atol=1e-6)
    np.testing.assert_allclose(ground.read(0, 70), X[:70], atol=0.021)
    with pytest.raises(ValueError, match="row 70, column 2 holds NaN"):
        ground.read(0, 100)


def test_a_dask_array_over_a_rewritten_store_is_other_data(tmp_path):
    path, store = tmp_path / "x.zarr", tmp_path / "g.zarr"
    array = zarr.create_array(path, data=X, chunks=(30, 4))
    options = {"strategy": "partitioned", "checkpoint": tmp_path / "checkpoint"}
    for rows, n_added in ((X, 100), (X, 0), (X[::-1] + 1, 100)):
        array[:] = rows
        picks = ds.select(da.from_zarr(path), 5, **options).indices
        assert picks.tolist() == ds.select(rows, 5, strategy="partitioned").indices.tolist()
        assert ds.ingest(da.from_zarr(path), store, append=True).n_added == n_added


def test_an_array_that_a_store_holds_under_an_older_token_is_not_added_again(tmp_path):
    path, store = tmp_path / "x.zarr", tmp_path / "g.zarr"
    array = zarr.create_array(path, data=X, chunks=(30, 4))
    for source in (X + 1, da.from_zarr(path), path):
        ds.ingest(source, store, append=True)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["dsubmod"]["sources"][1]["hash"] = digest(da.from_zarr(path).name)  # 0.1.0
    (store / "zarr.json").write_text(json.dumps(root))
    array[:] = X  # the same values in newer files
    assert ds.ingest(da.from_zarr(path), store, append=True).n_added == 0
    assert ds.ingest(path, store, append=True).n_added == 0
    array[99] = 1
    assert ds.ingest(da.from_zarr(path), store, append=True).n_added == 100
    with pytest.raises(ValueError, match="has changed"):
        ds.ingest(path, store, append=True)


@pytest.mark.parametrize("strategy", ["exact", "partitioned"])
def test_a_persisted_array_is_read_from_its_cluster(strategy, client, tmp_path):
    rows = client.persist(da.from_array(X, chunks=(30, 4)) * 1)
    expected = ds.select(X, 5, strategy=strategy).indices.tolist()
    for where in ({"client": client, "checkpoint": tmp_path}, {}):
        assert ds.select(rows, 5, strategy=strategy, **where).indices.tolist() == expected


def test_a_task_that_holds_the_only_thread_can_select_from_a_dask_array():
    def job(persisted):
        from distributed import get_client

        get_client()  # from here on, Dask sends this process's arrays to the cluster
        arrays = (da.from_array(X, chunks=(30, 4)) * 1, pickle.loads(persisted))
        return [ds.select(rows, 5, strategy="partitioned").indices.tolist() for rows in arrays]

    loopback = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    cluster = LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", **loopback)
    with cluster, Client(cluster, set_as_default=False) as client:
        rows = client.persist(da.from_array(X, chunks=(30, 4)) * 1)
        client.compute(rows.sum()).result()
        found = client.submit(job, pickle.dumps(rows)).result(timeout=120)
    assert found == [ds.select(X, 5, strategy="partitioned").indices.tolist()] * 2


def test_the_unwritten_rows_of_a_mapped_npy_file_are_named(tmp_path):
    path = tmp_path / "x.npy"
    rows = np.lib.format.open_memmap(path, "w+", "f4", (8, 1 << 20))
    if path.stat().st_blocks * 512 >= rows.nbytes:
        pytest.skip("this file system keeps no holes")
    rows[:3] = 1
    rows.flush()
    with pytest.warns(UserWarning, match=r"rows [34] to [67] .* are absent"):
        open_ground_set(path)
    rows[3:] = 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        open_ground_set(path)

"""The same work on a local folder, S3 and FTP, under names that look like patterns and URLs."""

import io
import uuid

import fsspec
import numpy as np
import pytest
from servers import PASSWORD, ftp_server

import dsubmod as ds
from dsubmod.runtime import storage
from dsubmod.sources import open_ground_set
from dsubmod.stores.outputs import check_output

X = np.random.default_rng(0).normal(size=(90, 5)).astype(np.float32)
FOLDER = "r[1] *?#%41é"
# What FOLDER would reach if it were expanded, cut at its query or fragment, or unquoted.
NEIGHBOURS = ["r1 ab#%41é", "r[1] *", "r[1] *?", "r[1] *?#Aé"]


class Place:
    """A root URL, and its files as the server's own library or disk sees them."""

    def __init__(self, url, fs, root):
        self.url, self._fs, self._root = url, fs, str(root)

    def put(self, name, content):
        self._fs.pipe_file(f"{self._root}/{name}", content)

    def files(self):
        paths = self._fs.find(self._root)
        return {path[len(self._root) + 1 :]: self._fs.cat_file(path) for path in paths}


@pytest.fixture
def place(request, tmp_path):
    disk = fsspec.filesystem("file", auto_mkdir=True)
    if request.param == "s3":
        url = f"{request.getfixturevalue('s3_url')}/{uuid.uuid4().hex}"
        yield Place(url, fsspec.filesystem("s3", use_listings_cache=False), url[5:])
    elif request.param == "ftp":
        with ftp_server(tmp_path) as url:
            yield Place(url, disk, tmp_path)
    else:
        yield Place(f"{request.param}{tmp_path}", disk, tmp_path)


def npy(rows):
    content = io.BytesIO()
    np.save(content, rows)
    return content.getvalue()


def stored_rows(url):
    return open_ground_set(url).read(0, len(X))


@pytest.mark.parametrize("place", ["", "s3", "ftp"], indirect=True, ids=["local", "s3", "ftp"])
def test_a_whole_job_leaves_its_neighbours_alone(place):
    for folder in NEIGHBOURS:
        for name in ("in/a.npy", "g[1].zarr/zarr.json", ".g[1].zarr.partial/x", "p*.csv", "run/x"):
            place.put(f"{folder}/{name}", folder.encode())
    for name in ("g1.zarr/zarr.json", ".g1.zarr.partial/zarr.json", "picks.csv", "tmp/x"):
        place.put(f"{FOLDER}/{name}", name.encode())
    place.put(f"{FOLDER}/in/a.npy", npy(X[:30]))
    place.put(f"{FOLDER}/in/b #?.npy", npy(X[30:60]))
    before = place.files()
    base = f"{place.url}/{FOLDER}"
    store = f"{base}/g[1].zarr"

    ds.ingest(f"{base}/in/a.npy", store)
    assert ds.ingest(f"{base}/in/*.npy", store, append=True).n_added == 30
    np.testing.assert_array_equal(stored_rows(store), X[:60])
    ds.ingest(X[::-1], store, overwrite=True)
    np.testing.assert_array_equal(stored_rows(store), X[::-1])

    picks = ds.select(store, 4, strategy="partitioned", scratch=f"{base}/tmp")
    assert picks.indices.tolist() == ds.select(X[::-1], 4, strategy="partitioned").indices.tolist()
    for _ in range(2):
        picks.save(f"{base}/p*.csv", overwrite=True)
    assert ds.load_selection(f"{base}/p*.csv").indices.tolist() == picks.indices.tolist()

    nightly = {"budget": 3, "recurring": True, "output": f"{base}/b? {{batch}}.csv"}
    flow = {"input": f"{base}/in", "run_folder": f"{base}/run", "selection": {"a": nightly}}
    ds.run_workflow(flow)
    place.put(f"{FOLDER}/in/c.npy", npy(X[60:]))
    ds.run_workflow(flow)
    first, second = (ds.load_selection(f"{base}/b? 000{n}.csv").indices for n in (1, 2))
    assert first.tolist() == ds.select(X[:60], 3).indices.tolist()
    assert second.tolist() == ds.select(X, 3, initial=first).indices.tolist()

    after = place.files()
    assert {name: after.get(name) for name in before} == before
    added = {name.removeprefix(f"{FOLDER}/").partition("/")[0] for name in after.keys() - before}
    assert added == {"g[1].zarr", "p*.csv", "in", "run", "b? 0001.csv", "b? 0002.csv"}
    assert not [name for name, content in after.items() if PASSWORD.encode() in content]


@pytest.mark.parametrize("root", ["local://{}", "memory://{}", "simplecache::local://{}"])
def test_stores_under_other_protocols(root, tmp_path):
    store = root.format(tmp_path) + "/a::b [1]/g.zarr"
    ds.ingest(X[:30], store)
    ds.ingest(X[30:], store, append=True)
    np.testing.assert_array_equal(stored_rows(store), X)
    ds.ingest(X[:9], store, overwrite=True)
    np.testing.assert_array_equal(stored_rows(store), X[:9])
    assert storage.list_names(root.format(tmp_path) + "/a::b [1]") == ["g.zarr"]


def test_a_store_at_a_buckets_root(s3_url):
    fs, bucket = fsspec.filesystem("s3", use_listings_cache=False), uuid.uuid4().hex
    fs.mkdir(bucket)
    with pytest.raises(ValueError, match="NaN"):
        ds.ingest(X * np.nan, f"s3://{bucket}")
    assert fs.exists(bucket) and fs.find(bucket) == []
    ds.ingest(X, f"s3://{bucket}/")
    files = fs.find(bucket)
    ds.ingest(X[:9], f"s3://{bucket}", overwrite=True)
    np.testing.assert_array_equal(stored_rows(f"s3://{bucket}"), X[:9])
    assert fs.find(bucket) == files


def test_a_missing_bucket_is_refused_before_the_work(s3_url):
    nowhere, never = "s3://no-such-bucket", X * np.nan  # reading these rows is another error
    selection = {"a": {"budget": 1, "output": "a.csv"}}
    for attempt in (
        lambda: check_output(f"{nowhere}/picks.csv"),
        lambda: ds.ingest(never, f"{nowhere}/g.zarr"),
        lambda: ds.knn_kernel(X, 3, out=f"{nowhere}/k.zarr"),
        lambda: ds.select(X, 3, strategy="partitioned", checkpoint=nowhere),
        lambda: ds.run_workflow({"input": "x.npy", "run_folder": nowhere, "selection": selection}),
    ):
        with pytest.raises(ValueError, match="there is no bucket s3://no-such-bucket"):
            attempt()
    assert not fsspec.filesystem("s3").exists(nowhere)


@pytest.mark.parametrize("place", ["s3"], indirect=True)
def test_another_name_of_a_protocol_reaches_the_same_files(place):
    place.put("in/a.npy", npy(X[:30]))
    alias, store = place.url.replace("s3://", "s3a://"), f"{place.url}/g.zarr"
    ds.ingest(f"{alias}/in", store)
    place.put("in/a.npy", npy(X[30:60]))
    with pytest.raises(ValueError, match="has changed since it was ingested"):
        ds.ingest(f"{place.url}/in", store, append=True)
    with pytest.raises(ValueError, match="both a source and the output"):
        ds.ingest(f"{alias}/g.zarr", store, overwrite=True)

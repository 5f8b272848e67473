"""Web servers, archives and logins, and that no secret of a URL is shown or stored."""

import json
import logging
import os
import shutil
import tempfile
import traceback
import zipfile
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from servers import PASSWORD, ftp_server, web_server

import dsubmod as ds
from dsubmod.cli.main import main
from dsubmod.runtime import fingerprints, locations, storage
from dsubmod.runtime.placement import open_scratch
from dsubmod.sources import open_ground_set

X = np.random.default_rng(0).normal(size=(60, 4)).astype(np.float32)
QUERY = f"X-Amz-Signature={PASSWORD}%2F%3D&part=a/"


@pytest.fixture
def site(tmp_path):
    root = tmp_path / "site"
    (root / "shards").mkdir(parents=True)
    np.save(root / "x.npy", X)
    pq.write_table(pa.table({"v": list(X)}), root / "x.parquet")
    for number, rows in enumerate(np.split(X, 2)):
        pq.write_table(pa.table({"v": list(rows)}), root / f"shards/part {number}.parquet")
    np.savetxt(root / "x.csv", X, delimiter=",", header="x0,x1,x2,x3", comments="")
    zarr.create_array(root / "x.zarr", data=X, chunks=(20, 4), shards=(40, 4))
    zarr.create_array(root / "v2.zarr", data=X, chunks=(20, 4), zarr_format=2)
    ds.ingest(X, root / "ours.zarr")
    return root


def rows_of(url):
    return open_ground_set(url).read(0, 99)


@pytest.mark.parametrize(
    "server", [{}, {"ranges": True, "query": QUERY}, {"login": True, "listings": True}], ids=str
)
def test_every_format_is_read_from_a_web_server(server, site):
    with web_server(site, **server) as (url, methods):
        for name in ("x.npy", "x.parquet", "x.csv", "x.zarr", "v2.zarr/", "ours.zarr"):
            found = rows_of(f"{url}/{name}" + f"?{QUERY}" * ("query" in server))
            np.testing.assert_array_equal(found, X, name)
        if "listings" in server:
            np.testing.assert_array_equal(rows_of(f"{url}/shards"), X)
            np.testing.assert_array_equal(rows_of(f"{url}/shards/*.parquet"), X)
    assert set(methods) == {"GET", "HEAD"}


@pytest.mark.parametrize("ranges", [False, True])
def test_a_large_file_on_a_web_server_can_seek(ranges, tmp_path):
    content = np.random.default_rng(0).bytes(9 << 20)
    (tmp_path / "large").write_bytes(content)
    (tmp_path / "empty").touch()
    with web_server(tmp_path, ranges=ranges) as (url, _):
        with storage.open_file(f"{url}/large") as file:
            assert file.read(9) == content[:9]
            assert file.seek(-5, os.SEEK_END) == len(content) - 5
            assert file.read(99) == content[-5:]
            file.seek(100)
            assert file.read() == content[100:]
        with storage.open_file(f"{url}/empty") as file:
            assert file.read() == b""


def test_chained_urls(site, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.move(shutil.make_archive("all", "zip", site), site)
    with web_server(site, ranges=True, query=QUERY) as (url, _):
        for name in ("x.npy", "x.csv", "shards", "shards/*.parquet", "x.zarr", "ours.zarr"):
            np.testing.assert_array_equal(rows_of(f"zip://{name}::site/all.zip"), X, name)
        np.testing.assert_array_equal(rows_of(f"zip://shards::{url}/all.zip?{QUERY}"), X)
    with web_server(site) as (url, _):
        np.testing.assert_array_equal(rows_of(f"simplecache::{url}/x.parquet"), X)
    with pytest.raises(ValueError, match="is only read"):
        ds.ingest(X, "zip://g.zarr::site/all.zip")


@pytest.mark.parametrize("dates", [True, False])
def test_a_file_rewritten_within_a_second_counts_as_changed(dates, site, tmp_path):
    def rewrite(rows):
        np.save(site / "x.npy", rows)
        os.utime(site / "x.npy", (1e9, 1e9))
        with zipfile.ZipFile(site / "x.zip", "w") as archive:
            archive.write(site / "x.npy", "x.npy")
        zarr.open_array(site / "v2.zarr")[:] = rows

    with web_server(site, dates=dates) as (web, _), ftp_server(site) as ftp:
        urls = [f"{web}/x.npy", f"{ftp}/x.npy", f"zip://x.npy::{site}/x.zip", f"{web}/v2.zarr"]
        tokens = []
        for rows in (X, X, X[::-1]):
            rewrite(rows)
            tokens.append([open_ground_set(url).fingerprint() for url in urls])
    assert tokens[0] == tokens[1]
    assert not set(tokens[0]) & set(tokens[2])


@pytest.mark.parametrize("dates", [True, False])
def test_a_large_file_is_stamped_by_its_date_or_else_by_its_content(dates, tmp_path):
    with web_server(tmp_path, dates=dates) as (url, methods):
        stamps = set()
        for number in (1, 2):
            (tmp_path / "x").write_bytes(bytes([number]) * (5 << 20))
            os.utime(tmp_path / "x", (number * 1e8, number * 1e8))
            stamps.add(fingerprints.stamp(f"{url}/x"))
    assert len(stamps) == 2
    assert ("GET" in methods) != dates


def test_nothing_is_written_to_a_web_server(site):
    far_cluster = SimpleNamespace(on_this_machine=False, find_unseen=lambda urls: None)
    with web_server(site) as (url, methods):
        scratch = open_scratch(None, 100, f"{url}/x.npy", False, far_cluster)
        scratch.remove()
        assert os.path.dirname(scratch.url) == tempfile.gettempdir()
        for attempt in (
            lambda: ds.ingest(X, f"{url}/ours.zarr", overwrite=True),
            lambda: ds.ingest(X + 1, f"{url}/ours.zarr", append=True),
            lambda: ds.select(X, 3).save(f"{url}/picks.csv"),
            lambda: ds.select(X, 3, strategy="partitioned", scratch=url),
        ):
            with pytest.raises(ValueError, match="is only read"):
                attempt()
    assert methods == []


def test_errors_show_no_secret(site, tmp_path):
    (site / "cut.npy").write_bytes((site / "x.npy").read_bytes()[:-9])
    (site / "cut.parquet").write_bytes((site / "x.parquet").read_bytes()[:-9])
    (site / "bad.csv").write_text("x0,x1\n1,2\n3,\n")
    (site / "v2.zarr/1.0").write_bytes(b"damaged")
    (site / "ours.zarr/vectors/c/0/0").unlink()
    names = ["cut.npy", "cut.parquet", "bad.csv", "v2.zarr", "ours.zarr", "none.csv", "none*"]

    def check(attempt, *arguments, **options):
        with pytest.raises((ValueError, OSError)) as caught:
            attempt(*arguments, **options)
        text = "".join(traceback.format_exception(caught.value))
        assert "127.0.0.1" in text and PASSWORD not in text

    with web_server(site, query=QUERY) as (web, _), ftp_server(site) as ftp:
        for name in names:
            check(ds.select, f"{web}/{name}?{QUERY}", 2)
            check(ds.ingest, f"{ftp}/{name}", tmp_path / "g.zarr")
        check(ds.select, f"{web}/x.npy?sig=wrong-{PASSWORD}", 2)
        check(ds.select, ftp.replace(PASSWORD, f"{PASSWORD}x") + "/x.npy", 2)
        check(ds.select, ftp.replace(PASSWORD, f"{PASSWORD}/x") + "/x.npy", 2)
        check(ds.select, X, 2, exclude=f"{ftp}/none.csv")
        check(ds.load_selection, f"{web}/bad.csv?{QUERY}")
        check(ds.ingest, X, f"{ftp}/ours.zarr")
    check(ds.select, f"{web}/x.npy?{QUERY}", 2)  # the server has gone


def test_outputs_logs_and_manifests_hold_no_secret(site, tmp_path, capsys, caplog):
    caplog.set_level(logging.INFO, "dsubmod")
    np.save(site / "costs.npy", np.ones(60))
    with web_server(site, query=QUERY) as (web, _), ftp_server(site) as ftp:
        source, costs = (f"{web}/{name}?{QUERY}" for name in ("x.csv", "costs.npy"))
        table = {"budget": 3, "costs": costs, "output": f"{ftp}/flow.parquet"}
        flow = {"input": source, "run_folder": tmp_path / "run", "selection": {"a": table}}
        shown = [ds.run_workflow(flow, dry_run=True), ds.run_workflow(flow)]
        again = ds.run_workflow(flow)
        assert {step["status"] for step in again["steps"]} == {"reused"}
        assert main(["ingest", source, "-o", f"{ftp}/g.zarr"]) == 0
        assert main(["info", f"{ftp}/g.zarr"]) == 0
        assert main(["select", source, "--budget=3", f"--output={ftp}/p.csv"]) == 0
        assert main(["status", str(tmp_path / "run")]) == 0
        assert main(["info", source, source]) == 2
    text = json.dumps(shown) + "".join(capsys.readouterr()) + caplog.text
    assert "x.csv" in text and PASSWORD not in text
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert not [path for path in files if PASSWORD.encode() in path.read_bytes()]


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("ftp://ann:old@host/x", "ftp://ann:new@host/x", True),
        ("https://host/x?X-Amz-Date=1&sig=2", "https://host/x?X-Amz-Date=3&sig=4", True),
        ("simplecache::s3a://bucket/x", "s3://bucket/x", True),
        ("local:///data/x", "/data/x", True),
        ("https://host/get?id=1&sig=2", "https://host/get?id=2&sig=2", False),
        ("zip://x::https://host/get?id=1", "zip://x::https://host/get?id=2", False),
        ("s3://bucket/x?1", "s3://bucket/x?2", False),
        ("http://host:80/a@1", "http://host:80/b@1", False),
        ("github://org:one@main/x", "github://org:two@main/x", False),
    ],
)
def test_identity(one, other, same):
    name = locations.identity(one)
    assert (name == locations.identity(other)) == same
    assert locations.identity(name) == name


def test_hive_keys_survive_a_web_servers_listing(tmp_path):
    table = pa.table({"v": list(X), "label": ["a b", "c"] * 30})
    pq.write_to_dataset(table, tmp_path / "set", partition_cols=["label"])
    with web_server(tmp_path, listings=True) as (url, _):
        assert open_ground_set(f"{url}/set").column("label").tolist() == ["a b"] * 30 + ["c"] * 30

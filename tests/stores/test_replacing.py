"""Appending and replacing delete nothing but our own files, and survive being cut off."""

import os
import uuid

import numpy as np
import pandas as pd
import pytest
import zarr

import dsubmod as ds
from dsubmod.runtime import storage
from dsubmod.sources import open_ground_set

X = np.random.default_rng(0).normal(size=(30, 4)).astype(np.float32)


def rows_of(store):
    return open_ground_set(store).read(0, 99)


def test_an_append_keeps_what_the_user_added(tmp_path):
    store = tmp_path / "g.zarr"
    ds.ingest(pd.DataFrame({"v": list(X), "label": 1}), store)
    group = zarr.open_group(store, mode="r+")
    group.attrs["license"] = "CC-BY"
    group["vectors"].attrs["model"] = "small"
    group["column-0"].attrs["unit"] = "m"
    group.create_array("mine", data=np.arange(3))
    (store / "notes.partial").write_text("mine")
    with pytest.raises(ValueError, match="row 0"):
        ds.ingest(pd.DataFrame({"v": list(X * np.nan), "label": 1}), store, append=True)
    ds.ingest(pd.DataFrame({"v": list(X + 1), "label": "text"}), store, append=True)

    group = zarr.open_group(store, mode="r")
    assert (group.attrs["license"], group["vectors"].attrs["model"]) == ("CC-BY", "small")
    assert group[group.attrs["dsubmod"]["columns"]["label"]].attrs["unit"] == "m"
    assert group["mine"][:].tolist() == [0, 1, 2] and (store / "notes.partial").exists()
    np.testing.assert_array_equal(group["vectors"][:], np.vstack([X, X + 1]))


@pytest.mark.parametrize(
    "name",
    [
        "g.zarr/vectors-backup/zarr.json",
        "g.zarr/ids-old.txt",
        "g.zarr/vectors/notes.txt",
        ".g.zarr.partial/thesis.tex",
        ".g.zarr.replaced/thesis.tex",
        ".g.zarr.partial",
    ],
)
def test_a_file_that_only_resembles_ours_stops_an_overwrite(name, tmp_path):
    ds.ingest(X, tmp_path / "g.zarr")
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(ValueError, match="would be lost"):
        ds.ingest(X + 1, tmp_path / "g.zarr", overwrite=True)
    assert (tmp_path / name).read_text() == "mine"
    np.testing.assert_array_equal(rows_of(tmp_path / "g.zarr"), X)


def test_a_store_that_a_kill_left_aside_comes_back(tmp_path):
    ds.ingest(X, tmp_path / "g.zarr")
    os.rename(tmp_path / "g.zarr", tmp_path / ".g.zarr.replaced")
    ds.ingest(X + 1, tmp_path / "g.zarr", append=True)
    np.testing.assert_array_equal(rows_of(tmp_path / "g.zarr"), np.vstack([X, X + 1]))
    assert os.listdir(tmp_path) == ["g.zarr"]


def test_a_replacement_that_fails_on_an_object_store_is_finished_later(monkeypatch):
    folder = f"memory://{uuid.uuid4().hex}"
    store = ds.ingest(X, f"{folder}/g.zarr")

    def fail(source, target):
        raise ConnectionError

    with monkeypatch.context() as patch, pytest.raises(ConnectionError):
        patch.setattr(storage, "copy_file", fail)
        ds.ingest(X + 1, store, overwrite=True)
    with pytest.raises(ValueError, match="incomplete"):
        rows_of(store)
    ds.ingest(X + 2, store, append=True)
    np.testing.assert_array_equal(rows_of(store), np.vstack([X + 1, X + 2]))
    assert storage.list_names(folder) == ["g.zarr"]


def test_a_run_removes_only_its_own_files(tmp_path):
    np.save(tmp_path / "x.npy", X)
    selection = {"a": {"budget": 2, "output": tmp_path / "picks.csv"}}
    flow = {"input": tmp_path / "x.npy", "run_folder": tmp_path / "run", "selection": selection}
    ds.run_workflow(flow)
    mine = [tmp_path / "run/kernels/mine.zarr", tmp_path / ".picks.csv.partial"]
    for path in mine:
        path.parent.mkdir(exist_ok=True)
        path.touch()
    selection["a"]["budget"] = 3
    ds.run_workflow(flow)
    assert len(ds.load_selection(tmp_path / "picks.csv")) == 3
    assert all(path.exists() for path in mine)


@pytest.mark.parametrize("protocol", ["", "local://"])
def test_removing_a_folder_does_not_follow_links(protocol, tmp_path):
    for name in ("ours", "theirs"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "file").touch()
    (tmp_path / "ours/link").symlink_to(tmp_path / "theirs")
    storage.remove(f"{protocol}{tmp_path}/ours")
    assert sorted(tmp_path.rglob("*")) == [tmp_path / "theirs", tmp_path / "theirs/file"]

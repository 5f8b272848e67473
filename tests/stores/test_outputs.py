"""Selections as files, and earlier outputs as `initial` and `exclude`."""

import json
import pickle

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsubmod as ds
from dsubmod.sources import open_ground_set, resolve_items
from dsubmod.stores import outputs

EXTENSIONS = ["csv", "tsv", "jsonl", "parquet", "npy"]
IDS = ["007", "1e5", "=1+1", "'=x", "-3", "@a", "a;=b", 'say "hi",\r\nthen', " é ", "NA", "<b>"]


@pytest.fixture
def frame(rows):
    return pd.DataFrame({"id": IDS, "gain": 0.5, "text": IDS[::-1], "v": list(rows[:11])})


@pytest.fixture
def picks(frame):
    return ds.FacilityLocation(frame).maximize(11)


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_round_trip(extension, picks, tmp_path):
    picks.save(tmp_path / f"new/p.{extension}", weights=True, rows=True)
    loaded = ds.load_selection(tmp_path / f"new/p.{extension}")
    assert loaded.indices.tolist() == picks.indices.tolist()
    assert loaded.ids.tolist() == [IDS[i] for i in picks.indices]
    assert loaded.gains.tolist() == picks.gains.tolist()
    assert loaded.weights().tolist() == [1] * 11
    with pytest.raises(ValueError, match="no assignment"):
        loaded.assignment()


@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize("indices", [[], [5, 3]])
def test_round_trip_without_ids(extension, indices, tmp_path):
    ds.Selection(indices, np.ones(len(indices)), 0).save(tmp_path / f"p.{extension}")
    loaded = ds.load_selection(tmp_path / f"p.{extension}")
    assert loaded.indices.tolist() == loaded.ids.tolist() == indices
    ground = open_ground_set(np.eye(6))
    assert (
        resolve_items(tmp_path / f"p.{extension}", ground, 6, "initial").tolist() == indices[::-1]
    )


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.text("'=+-@\t\r\n \",;1aé\u2028"), max_size=4))
def test_any_id_survives_csv_and_none_is_a_formula(tmp_path_factory, ids):
    ids, path = ["x", *ids], tmp_path_factory.getbasetemp() / "ids.csv"
    ds.Selection(range(len(ids)), np.ones(len(ids)), 1, ids).save(path, overwrite=True)
    assert ds.load_selection(path).ids.tolist() == ids
    seen = pd.read_csv(path, dtype=str, keep_default_na=False)["id"]
    assert len(seen) == len(ids)
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in seen)


def test_other_programs_read_the_files(picks, rows, tmp_path):
    for extension in EXTENSIONS:
        picks.save(tmp_path / f"p.{extension}")
    picks.save(tmp_path / "rows.parquet", rows=True)
    table = pd.read_csv(tmp_path / "p.csv")
    assert list(table) == ["rank", "index", "id", "gain"] == list(picks.to_frame())
    assert table["rank"].tolist() == list(range(1, 12))
    np.testing.assert_array_equal(np.load(tmp_path / "p.npy"), picks.indices)
    first = json.loads((tmp_path / "p.jsonl").read_text().splitlines()[0])
    assert (first["id"], first["gain"]) == (picks.ids[0], picks.gains[0])
    table = pd.read_parquet(tmp_path / "rows.parquet")
    assert list(table)[4:] == ["data_gain", "text", "vector"]
    np.testing.assert_array_equal(np.stack(table["vector"]), rows[picks.indices])
    assert table["text"].tolist() == [IDS[10 - i] for i in picks.indices]


@pytest.mark.parametrize("extension", ["csv", "jsonl", "parquet"])
def test_saved_rows_are_a_ground_set(extension, picks, rows, tmp_path):
    picks.save(tmp_path / f"p.{extension}", rows=True)
    ground = open_ground_set(tmp_path / f"p.{extension}")
    np.testing.assert_array_equal(ground.read(0, 11), rows[picks.indices])
    assert {"007", "=1+1", "'=x", "-3"} < set(ground.ids(range(11)))


def test_parquet_keeps_the_value_and_refuses_a_newer_version(picks, tmp_path):
    path = tmp_path / "p.parquet"
    picks.save(path)
    loaded = ds.load_selection(path)
    assert (loaded.value, loaded.exact, loaded.settings) == (picks.value, True, picks.settings)
    newer = json.dumps({"kind": "selection", "version": 2})
    pq.write_table(pq.read_table(path).replace_schema_metadata({"dsubmod": newer}), path)
    with pytest.raises(ValueError, match="upgrade dsubmod"):
        ds.load_selection(path)


def test_a_failed_save_keeps_the_old_file(picks, tmp_path, monkeypatch):
    path = tmp_path / "p.csv"
    path.write_text("old")
    with pytest.raises(ValueError, match="--overwrite"):
        picks.save(path)
    with pytest.raises(ValueError, match=r"ends in \.csv"):
        picks.save(tmp_path / "p.xlsx")

    def full_disk(table):
        yield (1, 2, 3, 4)
        raise OSError("No space left on device")

    monkeypatch.setattr(outputs, "_records", full_disk)
    with pytest.raises(OSError, match="No space"):
        picks.save(path, overwrite=True)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_display_and_pickle(picks):
    page = ds.Selection([0], [1], 1, ["<b>"], settings={"function": "<i>"})._repr_html_()
    assert "&lt;b&gt;" in page
    assert "<i>" not in page
    assert repr(picks).startswith("<Selection of 11 of 11 items, value 11")
    assert pickle.loads(pickle.dumps(picks)).assignment().tolist() == list(range(11))


@pytest.mark.parametrize("extension", ["csv", "jsonl", "parquet", None])
def test_an_earlier_output_is_matched_by_id(extension, frame, tmp_path):
    earlier = picks = ds.FacilityLocation(frame).maximize(6)
    if extension:
        picks.save(earlier := tmp_path / f"p.{extension}")
    reversed_ground = open_ground_set(frame[::-1])
    found = resolve_items(earlier, reversed_ground, 11, "initial")
    assert found.tolist() == sorted(10 - picks.indices)

    smaller = open_ground_set(frame.drop(picks.indices[0]))
    with pytest.raises(ValueError, match="1 of 6 ids are not in data"):
        resolve_items(earlier, smaller, 10, "initial")
    with pytest.warns(UserWarning, match="1 of 6 ids"):
        assert len(resolve_items(earlier, smaller, 10, "exclude")) == 5


def test_an_output_that_a_spreadsheet_saved_again(frame, tmp_path):
    text = "\ufeffrank;index;id;gain\r\n1;9;007;2,5\r\n2;8;'=1+1;1\r\n;;;\r\n"
    (tmp_path / "p.csv").write_bytes(text.encode("utf-16-le"))
    assert ds.load_selection(tmp_path / "p.csv").gains.tolist() == [2.5, 1]
    assert resolve_items(tmp_path / "p.csv", open_ground_set(frame), 11, "x").tolist() == [0, 2]
    with pytest.raises(ValueError, match="the data has no ids"):
        resolve_items(tmp_path / "p.csv", open_ground_set(np.eye(11)), 11, "x")


@pytest.mark.parametrize(
    "spec", [[3, 1, 1], {1, 3}, range(1, 4, 2), np.uint8([1, 3]), [False, True] * 2, "seen", "said"]
)
def test_ways_to_name_items(spec):
    frame = pd.DataFrame({"v": list(np.eye(4)), "seen": [0, 1, 0, 1]})
    ground = open_ground_set(frame.assign(said=["no", "Yes", None, "true"]))
    assert resolve_items(spec, ground, 4, "exclude").tolist() == [1, 3]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ([4], "item 4 is out of range"),
        ([-1], "item -1 is out of range"),
        ([1.5], "integer indices"),
        ([True], "mask of shape"),
        ("label", "row 2 holds '2'"),
        ("lable", "neither a file nor a column.*'label'"),
    ],
)
def test_bad_items(spec, message):
    ground = open_ground_set(pd.DataFrame({"v": list(np.eye(4)), "label": range(4)}))
    with pytest.raises((ValueError, TypeError), match=f"^exclude.*{message}"):
        resolve_items(spec, ground, 4, "exclude")

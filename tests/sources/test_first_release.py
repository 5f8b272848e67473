"""Programs, stores and picks of release 0.1.0.

That release wrote `stores-v1`, as `ingest(make(0), f"{name}.zarr")` for each of `STORED`.
"""

import shutil
import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dsubmod as ds
from dsubmod.sources import open_ground_set
from dsubmod.sources.items import resolve_items

pytestmark = pytest.mark.filterwarnings("ignore:features")

X = np.random.default_rng(0).normal(size=(6, 3)).astype(np.float32)
DAYS = np.arange("2024-03-01", "2024-03-07", dtype="M8[D]").astype("M8[us]")


def frame(index=None, **columns):
    return pd.DataFrame({"v": list(X), **columns}, index)


def events(shift):
    rows = pd.DataFrame(np.arange(18, dtype=np.float32).reshape(6, 3) + shift).add_prefix("x")
    rows = rows.assign(day=DAYS, about=[{"year": 2024}] * 6, tags=[["a", "b"]] * 6)
    return rows.assign(raw=[b"\xff"] * 6, tokens=[[1, 2]] * 6, price=[Decimal("1.50")] * 6)


def printed(shift):
    index = pd.MultiIndex.from_product([[shift, shift + 1], [3, 4, 5]], names=["user", "day"])
    return pd.DataFrame({"v": [f"[0.1, {row}.5]" for row in range(6)]}, index)


STORED = {
    "pandas": events,
    "arrow": lambda shift: pa.table(events(shift).set_axis(pd.RangeIndex(7, 13))),
    "printed": printed,
}


@pytest.fixture(params=STORED)
def old_store(request, tmp_path):
    fixture = Path(__file__).with_name("stores-v1") / f"{request.param}.zarr"
    return shutil.copytree(fixture, tmp_path / "set.zarr"), STORED[request.param]


def test_a_stored_table_is_recognised_and_more_of_it_has_the_same_labels(old_store):
    store, make = old_store
    before = open_ground_set(store)
    added = [ds.ingest(make(shift), store, append=True).n_added for shift in (0, 100, 100, 0)]
    assert added == [0, 6, 0, 0]
    after = open_ground_set(store)
    assert (after.has_ids, after.column_names) == (before.has_ids, before.column_names)
    for name in after.column_names:
        assert after.column(name).tolist() == before.column(name).tolist() * 2


def test_the_same_vectors_with_other_labels_are_no_repeat(tmp_path):
    fixture = Path(__file__).with_name("stores-v1") / "pandas.zarr"
    store = shutil.copytree(fixture, tmp_path / "set.zarr")
    assert ds.ingest(events(0).assign(about=[{"year": 1}] * 6), store, append=True).n_added == 6


def words(folder, tokens="uvwxyz"):
    lines = (f"{token} {a:f} {b:f} {c:f}\n" for token, (a, b, c) in zip(tokens, X, strict=True))
    (folder / "words.txt").write_text("".join(lines))
    return folder / "words.txt"


def items(folder):
    (folder / "items").mkdir()
    for number, row in enumerate(X, 1):
        np.save(folder / f"items/{number}.npy", row[None])
    return folder / "items"


def written(index, name):
    def write(folder):
        getattr(frame(index), f"to_{name.partition('.')[2]}")(folder / name)
        return folder / name

    return write


PAIRS = pd.MultiIndex.from_product([[1, 2], [3, 4, 5]])
IMPLIED = {
    "words": words,
    "items": items,
    "range": written(pd.RangeIndex(1, 7), "a.parquet"),
    "counted": written(pd.RangeIndex(2, 8), "a.csv"),
    "named range": written(pd.RangeIndex(1, 7, name="doc"), "a.feather"),
    "levels": written(PAIRS, "a.parquet"),
    "arrow": lambda _: pa.table(frame([5, 4, 3, 2, 1, 0])),
}


def named(picks, data):
    ground = open_ground_set(data)
    with warnings.catch_warnings(action="ignore"):
        return resolve_items(picks, ground, len(ground), "initial").tolist()


def saved_without_ids(path):
    ds.Selection([4, 2], [1, 1], 2).save(path)
    return path


@pytest.mark.parametrize("kind", IMPLIED)
def test_saved_row_numbers_name_the_same_items_of_data_with_implied_ids(kind, tmp_path):
    data = IMPLIED[kind](tmp_path)
    paths = [saved_without_ids(tmp_path / f"p.{end}") for end in ("csv", "jsonl", "parquet", "npy")]
    np.save(tmp_path / "plain.npy", [4, 2])
    for source in (open_ground_set(data), ds.ingest(data, tmp_path / "set.zarr")):
        assert open_ground_set(source).has_ids
        for path in [*paths, tmp_path / "plain.npy"]:
            assert named(path, source) == named(ds.load_selection(path), source) == [2, 4]


def test_implied_ids_are_matched_where_the_picks_have_them(tmp_path):
    picks = ds.select(words(tmp_path), 2)
    picks.save(tmp_path / "p.csv")
    assert named(tmp_path / "p.csv", words(tmp_path, "zyxwvu")) == sorted(5 - picks.indices)
    data, path = items(tmp_path), saved_without_ids(tmp_path / "rows.csv")
    with pytest.warns(UserWarning, match="taken as row numbers"):
        ds.select(data, 1, initial=path)
    assert named(ds.Ids(path), data) == [1, 3]


@pytest.mark.parametrize("index", [[5, 4, 3, 2, 1, 0], pd.RangeIndex(5, -1, -1, name="doc")])
def test_ids_that_the_first_release_read_are_still_matched(index, tmp_path):
    path = saved_without_ids(tmp_path / "p.csv")
    assert named(path, frame(index)) == named(path, written(index, "a.parquet")(tmp_path)) == [1, 3]


def test_implied_ids_never_stand_in_the_way_of_an_append(tmp_path):
    store = ds.ingest(IMPLIED["range"](tmp_path), tmp_path / "set.zarr")
    with pytest.warns(UserWarning, match="repeats the id"):
        ds.ingest(IMPLIED["counted"](tmp_path), store, append=True)
    with pytest.warns(UserWarning, match="6 items have no id"):
        ds.ingest(-X, store, append=True)
    ids = open_ground_set(store).ids(range(18)).tolist()
    assert ids == [*"123456", *"234567", *[""] * 6]
    ds.Selection([7, 13], [1, 1], 2, ["3", ""]).save(tmp_path / "p.csv")
    assert named(tmp_path / "p.csv", store) == [7, 13]


def test_the_unnamed_levels_of_a_file_serve_as_groups(tmp_path):
    data = IMPLIED["levels"](tmp_path)
    picks = ds.select(data, 2, groups="__index_level_0__", quotas={1: 0, 2: 2})
    assert picks.indices.min() >= 3


@pytest.mark.parametrize("index", [[7, 7, 8, 8, 9, 9], PAIRS[[0, 0, 1, 1, 2, 2]]])
def test_a_repeated_index_says_where_the_picks_came_from(index, tmp_path):
    picks = ds.select(frame(index), 3)
    assert list(map(str, picks.ids)) == [str(list(frame(index).index)[i]) for i in picks.indices]
    picks.save(tmp_path / "p.csv")
    assert named(tmp_path / "p.csv", frame(index)) == sorted(picks.indices)


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.table])
def test_a_missing_id_in_memory_is_a_warning(convert, tmp_path):
    data = convert(frame(id=["a", None, *"cdef"]))
    with pytest.warns(UserWarning, match="1 items have no id, the first in row 1"):
        assert sorted(ds.select(data, 6).ids) == ["", *"acdef"]
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="is empty"):
        ds.ingest(data, tmp_path / "set.zarr")


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.table])
@pytest.mark.parametrize(
    ("ids", "saved"),
    [
        (np.arange(6.0)[::-1], "4.0"),
        (DAYS, "2024-03-02T00:00:00.000000"),
        ([b"doc%d" % row for row in range(6)], "doc1"),
    ],
)
def test_ids_in_memory_keep_the_spelling_of_saved_picks(ids, saved, convert, tmp_path):
    (tmp_path / "p.csv").write_text(f"rank,index,id,gain\n1,3,{saved},1.0\n")
    assert named(tmp_path / "p.csv", convert(frame(id=ids))) == [1]


def test_a_level_named_id_gives_way_to_a_column_and_to_the_whole_index():
    data = frame(pd.RangeIndex(6, name="id"), uuid=list("uvwxyz"))
    assert open_ground_set(data).ids([1]).tolist() == ["v"]
    assert open_ground_set(frame(PAIRS.set_names(["id", "day"]))).ids([1]).tolist() == ["(1, 4)"]

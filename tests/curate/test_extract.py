"""Extracted rows against what pyarrow, pandas and json read from the originals."""

import csv
import datetime
import decimal
import gzip
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import dsubmod as ds
from dsubmod.curate import subsets
from dsubmod.sources.readers import binary, text

N = 12
VECTORS = np.random.default_rng(0).normal(size=(N, 3)).astype(np.float32)
FRAME = pd.DataFrame({"name": [f"n{row}" for row in range(N)], "vector": VECTORS.tolist()})
PICKED = [1, 6, 7, 11]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("docs").mkdir()
    for module in (binary, text):  # so that a file is read in several pieces
        monkeypatch.setattr(module, "PIECE_BYTES", 150)


def write_lines(path, records):
    Path(path).write_text("".join(json.dumps(record) + "\n" for record in records))


def read_lines(path):
    return list(map(json.loads, Path(path).read_text().splitlines()))


def in_two_files(frame, extension, write):
    for number, part in ((2, frame[:5]), (10, frame[5:])):
        write(part.reset_index(drop=True), f"docs/part-{number}.{extension}")


def as_json_lines(frame):
    in_two_files(frame, "jsonl", lambda part, path: write_lines(path, part.to_dict("records")))


def as_messy_csv(frame):
    lines = frame.to_csv(index=False, sep=";").splitlines()
    lines[4:4] = ["", "# a comment", ";" * (frame.shape[1] - 1)]
    Path("docs/a.csv.gz").write_bytes(gzip.compress("\r\n".join(lines).encode("utf-16")))


def as_partitions(frame):
    frame.assign(part=np.arange(N) % 3).to_parquet("docs", partition_cols=["part"], index=False)


def as_npz(frame):
    others = {name: frame[name].to_numpy(str) for name in frame if name != "vector"}
    np.savez("docs/a.npz", vector=VECTORS, **others)


def as_delta(frame):
    deltalake = pytest.importorskip("deltalake")
    gone = frame[:2].assign(name="gone", **({"id": ["x", "y"]} if "id" in frame else {}))
    deltalake.write_deltalake("docs", pa.Table.from_pandas(pd.concat([gone, frame])).drop([]))
    deltalake.DeltaTable("docs").delete("name = 'gone'")


WRITERS = {
    "parquet": lambda frame: in_two_files(frame, "parquet", pd.DataFrame.to_parquet),
    "arrow": lambda frame: in_two_files(frame, "arrow", pyarrow.feather.write_feather),
    "json lines": as_json_lines,
    "json": lambda frame: frame.to_json("docs/a.json", orient="records", indent=2),
    "csv": as_messy_csv,
    "partitions": as_partitions,
    "npz": as_npz,
    "delta": as_delta,
}


@pytest.mark.parametrize("with_ids", [True, False], ids=["ids", "rows"])
@pytest.mark.parametrize("kind", WRITERS)
def test_the_rows_are_those_that_ingest_numbered(kind, with_ids):
    WRITERS[kind](FRAME.assign(id=FRAME["name"] + "!") if with_ids else FRAME)
    ds.ingest("docs", "docs.zarr")
    picks = ds.select("docs.zarr", 5)
    picks.save("picks.parquet", rows=True)
    names = pd.read_parquet("picks.parquet").sort_values("index")["name"].tolist()
    done = ds.extract("docs", picks, "a.parquet")
    assert (done.n_rows, done.n_items, done.id_column) == (5, N, "id" if with_ids else None)
    assert pq.read_table(done)["name"].to_pylist() == names
    assert [
        row["name"] for row in read_lines(ds.extract("docs", "picks.parquet", "a.jsonl"))
    ] == names


TYPED = pa.table(
    {
        "image": [{"bytes": b"\xff\x00", "path": None}, None, {"bytes": b"", "path": "a.png"}],
        "at": pa.array([0, None, 1_500_000_001], pa.timestamp("ns", "UTC")),
        "day": [datetime.date(2020, 1, 2), None, datetime.date(1999, 12, 31)],
        "price": pa.array([decimal.Decimal("1.10"), None, decimal.Decimal("-2.00")]),
        "tags": [["a", None], [], None],
        "kind": pa.array(["x", "y", "x"]).dictionary_encode(),
        "counts": pa.array([[("a", 1)], None, []], pa.map_(pa.string(), pa.int8())),
        "big": pa.array([2**64 - 1, 0, None], pa.uint64()),
        "vector": pa.array([[0.1, np.nan], [1, 2], [3, 4]], pa.list_(pa.float32(), 2)),
        "note": ['=1+1;"\r', "", "-1.5"],
    }
)


def test_parquet_keeps_every_type():
    table = TYPED.drop_columns("vector").replace_schema_metadata({"huggingface": "{}"})
    pq.write_table(table, "docs/a.parquet")
    written = pq.read_table(ds.extract("docs", [2, 0], "out.parquet"))
    assert written.equals(pq.read_table("docs/a.parquet").take([0, 2]))
    assert written.schema.metadata == {b"huggingface": b"{}"}


def test_json_and_csv_spell_every_type():
    pq.write_table(TYPED, "docs/a.parquet")
    first, last = read_lines(ds.extract("docs", [0, 2], "out.jsonl"))
    assert first == {
        "image": {"bytes": "/wA=", "path": None},
        "at": "1970-01-01T00:00:00.000000000Z",
        "day": "2020-01-02",
        "price": "1.10",
        "tags": ["a", None],
        "kind": "x",
        "counts": [{"key": "a", "value": 1}],
        "big": 2**64 - 1,
        "vector": [0.1, None],
        "note": '=1+1;"\r',
    }
    assert (last["at"], last["tags"]) == ("1970-01-01T00:00:01.500000001Z", None)
    with open(ds.extract("docs", [0, 2], "out.csv"), newline="") as file:
        cells, last_cells = csv.DictReader(file)
    for name in ("image", "tags", "counts", "big", "vector"):
        assert json.loads(cells[name]) == first[name]
    assert (cells["note"], cells["at"]) == ("'" + first["note"], first["at"])
    assert (last_cells["note"], last_cells["price"], last_cells["big"]) == ("-1.5", "-2.00", "")


def test_arrows_other_encodings():
    runs = pa.RunEndEncodedArray.from_arrays([2, 3], ["p", "q"])
    table = pa.table({"view": pa.array([*"abc"], pa.string_view()), "runs": runs})
    with pa.ipc.new_file("docs/a.arrow", table.schema) as writer:
        writer.write_table(table)
    for name, rows in (("some", [0, 2]), ("all", [0, 1, 2])):
        written = pq.read_table(ds.extract("docs", rows, f"{name}.parquet")).to_pylist()
        assert written == [table.to_pylist()[row] for row in rows]


def test_json_lines_are_copied_as_they_are():
    lines = [
        '{"id":1,"n":1.50,"big":123456789012345678901234567890}',
        '{"id":2}',
        '{"id":3,"n":"x"}',
    ]
    Path("docs/lang=en").mkdir()
    Path("docs/lang=en/a.jsonl").write_text("\n\n".join(lines))
    ds.extract("docs/lang=en/a.jsonl", ds.Ids([3, 1]), "out.jsonl")
    assert Path("out.jsonl").read_text().splitlines() == [lines[0], lines[2]]
    assert read_lines(ds.extract("docs", ds.Ids([2]), "keys.jsonl")) == [{"id": 2, "lang": "en"}]


def test_columns_that_vary_between_files_are_merged(monkeypatch):
    monkeypatch.setattr(subsets, "_GROUP_BYTES", 1)
    write_lines("docs/1.jsonl", [{"n": 1, "meta": {"a": 1}, "odd": [1], "late": None, "no": {}}])
    write_lines("docs/2.jsonl", [{"n": 0.5, "meta": {"b": "x"}, "odd": "y", "late": [True]}])
    with pytest.warns(UserWarning, match="wrote '(odd|no)' as text"):
        ds.extract("docs", [0, 1], "out.parquet")
    assert pq.read_table("out.parquet").to_pylist() == [
        {"n": 1.0, "meta": {"a": 1, "b": None}, "odd": "[1]", "late": None, "no": "{}"},
        {"n": 0.5, "meta": {"a": None, "b": "x"}, "odd": "y", "late": [True], "no": None},
    ]


def test_cells_of_csv_get_types_from_the_whole_column_or_stay_as_they_are():
    lines = ["id,count,size,zip,ok,word", '007,1,1,01234,true," a,b"', "8,,2,99999,False,NA"]
    lines += [f"x{n},3,0.5,1,true,w" for n in range(20)]
    Path("docs/a.csv").write_text("\n".join(lines))
    ds.extract("docs", ds.Ids(["007", 8]), "out.parquet")
    table = pq.read_table("out.parquet")
    assert list(map(str, table.schema.types)) == "string int64 double string bool string".split()  # noqa: SIM905
    assert [list(row.values()) for row in table.to_pylist()] == [
        ["007", 1, 1.0, "01234", True, " a,b"],
        ["8", None, 2.0, "99999", False, "NA"],
    ]
    assert Path(ds.extract("docs", [0, 1], "out.csv")).read_text().splitlines() == lines[:3]


@pytest.mark.parametrize("index", [None, range(100, 100 + N), [*"abcdefghijkl"]])
def test_a_pandas_index_gives_ids_and_survives(index):
    frame = FRAME if index is None else FRAME.set_axis(index)
    frame.to_parquet("docs/a.parquet")
    picks = ds.select("docs", 4)
    picks.save("picks.csv")
    ds.ingest("docs", "docs.zarr")
    written = pd.read_parquet(ds.extract("docs", "picks.csv", "out.parquet", store="docs.zarr"))
    expected = frame.iloc[np.sort(picks.indices)]
    assert written["name"].tolist() == expected["name"].tolist()
    assert list(written) == list(frame)
    assert index is None or written.index.tolist() == expected.index.tolist()


@pytest.mark.filterwarnings("ignore::dsubmod.sources.readers.options.ColumnWarning")
def test_replies_of_a_batch_api_are_numbered_without_failures_and_with_each_vector():
    def reply(name, code, *vectors):
        data = [{"index": n, "embedding": vector} for n, vector in enumerate(vectors)]
        return {"custom_id": name, "response": {"status_code": code, "body": {"data": data}}}

    replies = [
        reply("a", 200, [1.5, 0.5], [0.5, 1.5]),
        reply("b", 500),
        reply("c", 200, [2.5, 1.5]),
    ]
    write_lines("docs/a.jsonl", replies)
    assert ds.ingest("docs", "docs.zarr").n_items == 3
    assert read_lines(ds.extract("docs", [2], "row.jsonl")) == replies[2:]
    assert read_lines(ds.extract("docs", ds.Ids(["a#0", "a#1"]), "id.jsonl")) == replies[:1]


def picked(store="docs.zarr", **options):
    picks = ds.select(store, len(PICKED), exclude=np.isin(range(N), PICKED, invert=True), **options)
    picks.save("picks.parquet", overwrite=True)
    picks.save("picks.csv", overwrite=True)
    return picks


def names_in(done):
    return [int(row["name"][1:]) for row in read_lines(done)]


def test_files_are_taken_in_the_stores_order_even_after_a_move():
    as_json_lines(FRAME)
    for name in ("part-10", "part-2"):
        ds.ingest(f"docs/{name}.jsonl", "docs.zarr", append=True)
    picked()
    shutil.move("docs", "moved")
    write_lines("moved/part-0.jsonl", [{"name": "new"}])
    with pytest.warns(UserWarning, match="passed over"):
        assert names_in(ds.extract("moved", "picks.parquet", "out.jsonl")) == [6, 11, 0, 4]
    os.remove("moved/part-2.jsonl")
    with pytest.raises(ValueError, match=r"came from .* too"):
        ds.extract("moved", "picks.parquet", "other.jsonl")


@pytest.mark.parametrize("with_ids", [True, False])
@pytest.mark.parametrize("ingested", [True, False])
def test_a_changed_file_is_refused_and_a_touched_one_is_not(with_ids, ingested):
    as_json_lines(FRAME.assign(id=FRAME["name"]) if with_ids else FRAME)
    data = ds.ingest("docs", "docs.zarr") if ingested else "docs"
    picks = picked(data)
    file = Path("docs/part-2.jsonl")
    file.write_text(file.read_text())
    assert names_in(ds.extract("docs", "picks.parquet", "out.jsonl")) == PICKED
    file.write_text(file.read_text().replace('"name": "n1"', '"name": "n0"'))
    cases = [(picks, None), ("picks.parquet", None)] + [("picks.csv", data)] * ingested
    for given, store in cases:
        with pytest.raises(ValueError, match=r"part-2\.jsonl has changed"):
            ds.extract("docs", given, "other.jsonl", store=store)
    assert not Path("other.jsonl").exists()


def test_ids_are_followed_into_other_files_and_under_another_name():
    as_json_lines(FRAME)
    ds.ingest("docs", "docs.zarr", id_column="name")
    picked()
    FRAME[::-1][["name"]].to_parquet("texts.parquet", index=False)
    assert names_in(ds.extract("texts.parquet", "picks.parquet", "a.jsonl")) == PICKED[::-1]
    assert names_in(ds.extract("docs", "picks.csv", "b.jsonl", id_column="name")) == PICKED
    pd.concat([FRAME[:2], FRAME]).to_parquet("twice.parquet", index=False)
    with pytest.raises(ValueError, match="rows 1 and 3 of the source both have the id 'n1'"):
        ds.extract("twice.parquet", "picks.parquet", "c.jsonl")


def test_picks_from_an_array_go_by_row_into_the_documents_beside_it():
    as_json_lines(FRAME.assign(id=np.arange(N)[::-1]))
    picks = picked(VECTORS)
    assert names_in(ds.extract("docs", "picks.parquet", "a.jsonl")) == PICKED
    with pytest.raises(ValueError, match="has 5 items, but the picks were made from 12"):
        ds.extract("docs/part-2.jsonl", picks, "b.jsonl")
    with pytest.warns(UserWarning, match="would go unnoticed"):
        with pytest.raises(ValueError, match="could be row numbers or ids"):
            ds.extract("docs", "picks.csv", "b.jsonl")
        assert names_in(ds.extract("docs", ds.RowNumbers("picks.csv"), "b.jsonl")) == PICKED
    assert names_in(ds.extract("docs", ds.Ids("picks.csv"), "c.jsonl")) == [0, 4, 5, 10]
    assert names_in(ds.extract("docs", picks.indices, "d.jsonl")) == PICKED


def test_rows_that_were_never_deduplicated_are_refused():
    as_json_lines(FRAME.assign(id=FRAME["name"]))
    twins = ds.deduplicate(ds.ingest("docs", "docs.zarr"), 0.9)
    assert len(twins.indices) > 0
    assert names_in(ds.extract("docs", twins, "out.jsonl")) == twins.kept.tolist()
    write_lines("docs/part-11.jsonl", [{"id": "new"}])
    with pytest.raises(ValueError, match="was not deduplicated"):
        ds.extract("docs", twins, "other.jsonl")


def test_a_file_that_changes_meanwhile_leaves_no_output(monkeypatch):
    as_json_lines(FRAME)
    write = subsets.Output.write

    def meddling(*arguments):
        write_lines("docs/part-2.jsonl", [{"name": "other"}] * 5)
        return write(*arguments)

    monkeypatch.setattr(subsets.Output, "write", meddling)
    with pytest.raises(ValueError, match="changed while it was read"):
        ds.extract("docs", [0], "out.jsonl")
    assert os.listdir() == ["docs"]


def test_masks_no_picks_and_urls():
    as_json_lines(FRAME)
    assert names_in(ds.extract("docs", np.isin(range(N), PICKED), "a.jsonl")) == PICKED
    assert pq.read_table(ds.extract("docs", [], "none.parquet")).shape == (0, 2)
    there = ds.extract("docs", PICKED, "memory://extract/a.parquet", overwrite=True)
    assert names_in(ds.extract(there, [0, 3], "b.jsonl")) == [1, 11]


@pytest.mark.parametrize(
    ("source", "picks", "error", "message"),
    [
        (FRAME, [0], TypeError, "must be files"),
        ("docs", ["n1"], TypeError, "dsubmod.Ids"),
        ("docs", 3, TypeError, "picks must be"),
        ("docs", [-1], ValueError, "name row -1"),
        ("docs", [True], ValueError, "made from 1"),
        ("docs", "absent.csv", ValueError, "does not exist"),
    ],
)
def test_bad_arguments(source, picks, error, message):
    as_json_lines(FRAME)
    with pytest.raises(error, match=message):
        ds.extract(source, picks, "out.jsonl")

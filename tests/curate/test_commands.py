"""`dsubmod dedup` and `dsubmod extract` around a selection, and the file of duplicates."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import dsubmod as ds
from dsubmod.cli.main import main

FIXTURES = Path(__file__).parent / "fixtures"
MODEL = Path(__file__).parent.parent / "sources/models/static"
VECTORS = [[1, 0, 0], [0, 1, 0], [1, 0.1, 0], [0, 0, 1], [0, 1, 0], [1, 0, 1.5]]
DOCS = [
    {"id": f"d{n}", "text": f"text\x1b {n}", "quality": n, "vector": list(map(float, vector))}
    for n, vector in enumerate(VECTORS)
]


@pytest.fixture
def docs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("docs").mkdir()
    for number in range(2):
        lines = map(json.dumps, DOCS[3 * number : 3 * number + 3])
        Path(f"docs/{number}.jsonl").write_text("\n".join(lines))
    ds.ingest("docs", "docs.zarr")


def run(line):
    return main(line.split())


@pytest.mark.parametrize("twins", ["twins.parquet", "twins.csv", "twins.tsv"])
def test_from_documents_to_a_subset(docs, twins, capsys):
    assert run(f"dedup docs.zarr --threshold 0.95 -o {twins} --show text") == 0
    printed = capsys.readouterr().out
    assert "Found 2 duplicates among 6 items" in printed
    assert "0.9950  drop d2: text\\x1b 2\n            for  d0: text\\x1b 0" in printed
    assert run(f"select docs.zarr --budget 4 --exclude {twins} -o picks.csv") == 0
    for picks in ("picks.csv", twins):
        assert run(f"extract docs/*.jsonl {picks} -o subset.parquet --overwrite") == 0
        assert pq.read_table("subset.parquet").to_pylist() == [DOCS[n] for n in (0, 1, 3, 5)]


def test_the_flags_reach_the_call(docs):
    assert run("dedup docs -o best.csv --prefer quality") == 0
    assert pd.read_csv("best.csv")["id"].tolist() == ["d0", "d1"]
    np.save("labels.npy", np.array([0, 0, 1, 0, 0, 0]))
    assert run("dedup docs.zarr -o apart.csv --groups labels.npy") == 0
    assert pd.read_csv("apart.csv")["id"].tolist() == ["d4"]
    assert run("dedup docs/0.jsonl -o leaks.csv --against docs/1.jsonl") == 0
    assert pd.read_csv("leaks.csv").to_numpy().tolist() == [[1, "d1", 1, "d4", 1.0]]


@pytest.mark.parametrize("with_ids", [True, False])
def test_the_result_and_its_file_serve_as_exclude(docs, with_ids):
    data = "docs.zarr" if with_ids else np.array(VECTORS)
    twins = ds.deduplicate(data)
    twins.save("twins.parquet")
    for exclude in (twins, "twins.parquet"):
        assert sorted(ds.select(data, 4, exclude=exclude).indices) == twins.kept.tolist()


@pytest.mark.parametrize("name", ["none.parquet", "none.csv"])
def test_no_duplicates(docs, name):
    assert run(f"dedup docs/0.jsonl --threshold 1 -o {name}") == 0
    assert len(ds.select("docs/0.jsonl", 3, exclude=name)) == 3
    assert run(f"extract docs/0.jsonl {name} -o all.jsonl") == 0
    assert Path("all.jsonl").read_text() == Path("docs/0.jsonl").read_text() + "\n"


@pytest.mark.parametrize("name", ["duplicates-v1.parquet", "duplicates-v1.csv"])
def test_the_first_version_of_the_file_still_opens(docs, name):
    assert sorted(ds.select("docs.zarr", 4, exclude=FIXTURES / name).indices) == [0, 1, 3, 5]
    ds.extract("docs", FIXTURES / name, "kept.parquet")
    assert pq.read_table("kept.parquet")["id"].to_pylist() == ["d0", "d1", "d3", "d5"]


def test_a_file_of_duplicates_that_was_edited_still_names_the_dropped(docs):
    Path("twins.csv").write_text("Index;ID;Duplicate Of\n2.0;d2;0\n  \n4.0;d4;1\n")
    ds.extract("docs", "twins.csv", "kept.parquet")
    assert pq.read_table("kept.parquet")["id"].to_pylist() == ["d0", "d1", "d3", "d5"]


def test_a_newer_version_is_refused(docs):
    table = pq.read_table(FIXTURES / "duplicates-v1.parquet")
    manifest = {**json.loads(table.schema.metadata[b"dsubmod"]), "version": 2}
    pq.write_table(table.replace_schema_metadata({"dsubmod": json.dumps(manifest)}), "new.parquet")
    with pytest.raises(ValueError, match="duplicates format version 2"):
        ds.select("docs.zarr", 2, exclude="new.parquet")


@pytest.mark.parametrize("name", ["duplicates-v1.parquet", "duplicates-v1.csv"])
def test_info_knows_the_file(name, capsys):
    assert main(["info", str(FIXTURES / name)]) == 0
    assert re.search(r"kind +duplicates .*\nversion +1\nitems +2\n", capsys.readouterr().out)


@pytest.mark.embeds
def test_leaks_from_raw_text_are_embedded_as_the_data_was(docs, capsys):
    words = pd.DataFrame({"id": [*"abc"], "text": ["heron", "quick fox", "dry sand"]})
    ds.ingest(words, "words.zarr", embed="text", model=MODEL)
    test = pd.DataFrame({"id": ["x", "y"], "text": ["jazz", "dry sand"]})
    test.to_json("test.jsonl", orient="records", lines=True)
    assert run("dedup words.zarr --against test.jsonl --threshold 0.9999 -o leaks.csv") == 0
    assert "for  y: dry sand" in capsys.readouterr().out
    for against in (test, "test.jsonl"):
        leaks = ds.deduplicate("words.zarr", 0.9999, against=against)
        assert leaks.duplicate_of.tolist() == [-1, -1, 1]

    other = ds.ingest(test, "other.zarr", embed="text", model=lambda some: np.eye(len(some), 6))
    with pytest.warns(UserWarning, match="leaks go unnoticed"):
        ds.deduplicate("words.zarr", against=other)
    with pytest.raises(ValueError, match="a Python function; ingest it"):
        ds.deduplicate(other, against=words)


def test_duplicates_do_not_pass_for_picks():
    with pytest.raises(ValueError, match="lists duplicates, not picks"):
        ds.load_selection(FIXTURES / "duplicates-v1.csv")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("dedup docs.zarr -o twins.npy", "ends in .parquet"),
        ("dedup docs.zarr -o picks.csv", "exists"),
        ("dedup docs.zarr -o twins.csv --show title", "no column 'title'"),
        ("dedup tab*.csv -o table.csv --overwrite", "also an input"),
        ("extract docs picks.csv -o docs/1.jsonl --overwrite", "is an input"),
        ("extract docs picks.csv -o picks.csv --overwrite", "is an input"),
        ("extract docs picks.csv -o docs.zarr/a.csv --store docs.zarr", "lies in one"),
        ("extract docs picks.csv -o table.csv", "exists"),
        ("extract docs picks.csv -o subset.txt", "ends in .parquet"),
        ("extract docs/0.jsonl picks.csv -o subset.csv", "3 of 6 ids are not in the source"),
        ("extract table.csv picks.csv -o subset.csv", "--id-column"),
        ("extract table.csv rows:picks.csv -o subset.csv", "name row 2"),
    ],
)
def test_refusals_change_nothing(docs, line, message, capsys, contents, tmp_path):
    ds.select("docs.zarr", 6).save("picks.csv")
    Path("table.csv").write_text("x,y\n0.5,1.5\n2.5,0.1\n")
    before = contents(tmp_path)
    assert run(line) == 2
    assert message in capsys.readouterr().err
    assert contents(tmp_path) == before

"""`ingest(embed=...)`: reading text, resuming, appending, and queries in plain text."""

import csv
import json
import os
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dsubmod as ds
from dsubmod.cli.main import main
from dsubmod.sources import open_ground_set
from dsubmod.sources.embedding import embedder
from dsubmod.sources.readers.options import ColumnWarning
from dsubmod.stores.manifest import find_manifest

MODELS = Path(__file__).parent / "models"
TEXTS = [f"note {i} says that {'very ' * (i % 4)}little happened" for i in range(40)]


def hashed(texts):
    return np.array([np.random.default_rng(zlib.crc32(t.encode())).normal(size=4) for t in texts])


def write_lines(path, texts, first=0, **fields):
    records = [{"id": f"d{i}", "text": text, **fields} for i, text in enumerate(texts, first)]
    Path(path).write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def assert_holds(store, texts, model=hashed):
    ground = open_ground_set(store)
    assert ground.column("text").tolist() == texts
    np.testing.assert_array_equal(ground.read(0, len(ground)), model(texts).astype(np.float32))


@pytest.fixture(autouse=True)
def small_blocks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(embedder, "_BLOCK_TEXTS", 8)
    monkeypatch.setattr(embedder, "_MIN_BLOCKS", 2)
    monkeypatch.setattr(embedder, "_BLOCKS_PER_THREAD", 1)


def test_files_of_every_format_keep_their_order_ids_and_text():
    odd = ["007", "NA", "[0.1, 0.2]", 'a "quote",\nand a line']
    write_lines("1.jsonl", TEXTS[:9], embedding=[0.5, 0.25])
    pq.write_table(pa.table({"id": ["p"], "text": pa.array(["part"]).dictionary_encode()}), "2.pq")
    pd.DataFrame({"id": list("abcd"), "text": odd}).to_csv("3.csv", index=False)
    result = ds.ingest(["1.jsonl", "2.pq", "3.csv"], "s.zarr", embed="text", model=hashed)
    assert_holds(result, [*TEXTS[:9], "part", *odd])
    assert open_ground_set(result).ids([0, 9, 13]).tolist() == ["d0", "p", "d"]
    assert sorted(os.listdir()) == ["1.jsonl", "2.pq", "3.csv", "s.zarr"]


@pytest.mark.parametrize("delimiter", ",\t;")
@pytest.mark.parametrize("names", [["text"], ["id", "text"], ["text", "the label"]])
@pytest.mark.parametrize("form", ["page {} of the book", "In {}, 3, then 4 left; so | what"])
def test_sentences_do_not_mislead_the_choice_of_delimiter(form, names, delimiter):
    texts = [form.format(i) for i in range(12)]
    rows = [[text if n == "text" else f"d{i}" for n in names] for i, text in enumerate(texts)]
    with open("t.csv", "w", newline="") as file:
        csv.writer(file, delimiter=delimiter if len(names) > 1 else ",").writerows([names, *rows])
    assert_holds(ds.ingest("t.csv", "s.zarr", embed="text", model=hashed), texts)


LINES = ['"Go," she said; then, later', "# 1\tand\u2028on", "007", " [0.1, 0.2] ", "text", "naïve"]


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_plain_lines_are_read_as_they_are_and_extracted_alike(line_end, monkeypatch):
    monkeypatch.setattr("dsubmod.sources.readers.text.PIECE_BYTES", 16)
    Path("t.txt").write_bytes(line_end.join(["", *LINES[:2], "  ", *LINES[2:]]).encode())
    store = ds.ingest("t.txt", "s.zarr", embed="text", model=hashed, delimiter="none")
    assert_holds(store, LINES)
    ds.extract("t.txt", ds.select(store, 3, exclude=[0, 1, 4]), "o.parquet", delimiter="none")
    assert pq.read_table("o.parquet").to_pydict() == {"text": [LINES[2], LINES[3], LINES[5]]}


def test_the_first_of_plain_lines_can_name_their_column():
    Path("t.txt").write_text("A title\n\nbody\none, two\n")
    options = {"delimiter": "none", "header": True, "skip_rows": 1}
    store = ds.ingest("t.txt", "s.zarr", embed="body", model=hashed, **options)
    assert open_ground_set(store).column("body").tolist() == ["one, two"]


@pytest.mark.parametrize(
    ("name", "content", "hinted"),
    [
        ("ragged.txt", "The cat sat, then left.\nA dog ran.\nRain fell all day\n", True),
        ("regular.txt", "Cats sit\nDogs run\nRain falls\n", True),
        ("repeats.txt", "the cat and the dog\nsat on a warm mat\n", True),
        ("numbers.txt", "1 2 3\n4 5 6\n7 8\n", False),
        ("table.csv", "id,body\na,one two\nb,three four\n", False),
    ],
)
def test_prose_that_is_no_table_names_the_flag(name, content, hinted):
    Path(name).write_text(content)
    with pytest.raises(ValueError, match=name) as caught:
        ds.ingest(name, "s.zarr", embed="text", model=hashed)
    assert ("--delimiter none" in str(caught.value)) == hinted


@pytest.mark.embeds
def test_the_reading_flags_apply_to_the_text_of_a_test_set():
    Path("train.txt").write_text("one thing\nžluť, and more\n", encoding="utf-8")
    Path("test.txt").write_text("žluť, and more\n", encoding="cp1250")
    ds.ingest("train.txt", "s.zarr", embed="text", model=MODELS / "bert", delimiter="none")
    command = "dedup s.zarr --against test.txt --threshold 0.99999 -o leaks.csv"
    assert main([*command.split(), "--delimiter", "none", "--encoding", "cp1250"]) == 0
    assert pd.read_csv("leaks.csv")["index"].tolist() == [1]
    no_table = "dedup s.zarr --against s.zarr --delimiter none -o again.csv"
    assert main(no_table.split()) == 2


def test_tables_in_memory_and_stores():
    frame = pd.DataFrame({"text": TEXTS[:3]}, index=["a", "b", "c"])
    for _ in range(2):
        ds.ingest(frame, "s.zarr", embed="text", model=hashed, append=True)
    assert_holds("s.zarr", TEXTS[:3])
    again = ds.ingest("s.zarr", "other.zarr", embed="text", model=lambda texts: -hashed(texts))
    assert_holds(again, TEXTS[:3], lambda texts: -hashed(texts))
    assert open_ground_set(again).ids([2]).tolist() == ["c"]


def test_empty_texts_are_kept_and_reported_with_their_place():
    write_lines("a.jsonl", ["one", "", None, "two", " \n"])
    pq.write_table(pa.table({"id": ["x", "y"], "text": ["three", None]}), "b.parquet")
    with pytest.warns(ColumnWarning) as caught:
        ds.ingest(["a.jsonl", "b.parquet"], "s.zarr", embed="text", model=hashed)
    places = [str(warning.message).partition(": 'text' is empty")[0] for warning in caught]
    assert list(map(os.path.basename, places)) == ["a.jsonl, line 2, 3, 5", "b.parquet, row 1"]
    assert_holds("s.zarr", ["one", "", "", "two", " \n", "three", ""])


@pytest.mark.parametrize(
    ("texts", "options", "message"),
    [
        (TEXTS, {"embed": "body"}, "no column 'body' .*--embed"),
        (TEXTS, {"embed": "*"}, "one column"),
        (TEXTS, {"embed": None}, "--model needs --embed"),
        (TEXTS, {"features": "x"}, "drop --features"),
        ([["a"], ["b"]], {}, "line 1: 'text' holds 'list.*not text"),
        (["", None], {}, "line 1: 'text' is empty, as in every row"),
        (TEXTS, {"model": lambda texts: hashed(texts)[1:]}, r"each of the 8 texts.*\(7, 4\)"),
        (TEXTS, {"model": lambda texts: texts}, "a row of numbers"),
        (TEXTS[:9], {"model": lambda texts: np.ones((len(texts),) * 2)}, "8 values and then of 1"),
        (TEXTS[:3], {"model": lambda texts: hashed(texts) * np.nan}, "NaN.*'note 0 says"),
        (TEXTS, {"model": 3}, "model must be"),
    ],
)
def test_bad_input(texts, options, message):
    write_lines("a.jsonl", texts)
    with pytest.raises((ValueError, TypeError), match=message):
        ds.ingest("a.jsonl", "s.zarr", **{"embed": "text", "model": hashed, **options})
    assert not Path("s.zarr").exists()


def test_a_fault_in_the_last_file_shows_before_anything_is_embedded():
    files = [write_lines("a.jsonl", TEXTS), write_lines("b.jsonl", ["same id"])]
    with pytest.raises(ValueError, match="repeats the id"):
        ds.ingest(files, "s.zarr", embed="text", model=lambda texts: pytest.fail("embedded"))
    assert sorted(os.listdir()) == files


def test_text_without_vectors_names_the_flag(capsys):
    write_lines("a.jsonl", TEXTS, source="web")
    assert main(["select", "a.jsonl", "--budget", "2", "-o", "picks.csv"]) == 2
    assert "dsubmod ingest --embed text" in capsys.readouterr().err
    write_lines("b.jsonl", TEXTS, toxicity=0.5)
    with pytest.warns(ColumnWarning, match="by 'toxicity' alone.*--embed text"):
        ds.ingest("b.jsonl", "s.zarr")


KILLED = """
import os, signal, sys
sys.path.insert(0, sys.argv[1])
import dask, dsubmod as ds, test_embedding_text as module
module.embedder._BLOCK_TEXTS = 8
calls, hashed = [], module.hashed
def dying(texts):
    calls.append(texts)
    if len(calls) == 4:
        os.kill(os.getpid(), signal.SIGKILL)
    return hashed(texts)
dying.__module__, dying.__qualname__ = "test_embedding_text", "Counting"
with dask.config.set(num_workers=1):
    ds.ingest("a.jsonl", "s.zarr", embed="text", model=dying)
"""


class Counting:
    def __init__(self, sign=1, fail_at=None):
        self.sign, self.fail_at, self.n_blocks = sign, fail_at, 0

    def __call__(self, texts):
        if self.fail_at in texts:
            raise KeyboardInterrupt
        self.n_blocks += len(texts) == 8
        return self.sign * hashed(texts)


def test_embedding_resumes_after_a_kill_and_redoes_a_damaged_block():
    write_lines("a.jsonl", TEXTS)
    killed = subprocess.run([sys.executable, "-c", KILLED, Path(__file__).parent])
    assert killed.returncode == -9
    block = max(Path(".s.zarr.embedding").iterdir(), key=lambda path: path.stat().st_size)
    content = bytearray(block.read_bytes())
    content[-192] ^= 1  # the last bit of the first value
    block.write_bytes(content)
    result = ds.ingest("a.jsonl", "s.zarr", embed="text", model=(model := Counting()))
    assert model.n_blocks == 3
    assert any("16 of them in an earlier run" in note for note in result.notes)
    assert_holds(result, TEXTS)
    assert sorted(os.listdir()) == ["a.jsonl", "s.zarr"]


def test_a_stopped_append_leaves_the_store_and_resumes():
    ds.ingest(write_lines("a.jsonl", TEXTS[:8]), "s.zarr", embed="text", model=hashed)
    write_lines("b.jsonl", TEXTS[8:], first=8)
    with pytest.raises(KeyboardInterrupt):
        ds.ingest("*.jsonl", "s.zarr", append=True, model=Counting(fail_at=TEXTS[-1]))
    assert_holds("s.zarr", TEXTS[:8])
    ds.ingest("*.jsonl", "s.zarr", append=True, model=(model := Counting()))
    assert model.n_blocks < 4
    assert_holds("s.zarr", TEXTS)


def test_saved_blocks_of_another_model_with_the_same_name_are_not_used():
    write_lines("a.jsonl", TEXTS)
    with pytest.raises(KeyboardInterrupt):
        ds.ingest("a.jsonl", "s.zarr", embed="text", model=Counting(-1, TEXTS[-1]))
    assert_holds(ds.ingest("a.jsonl", "s.zarr", embed="text", model=Counting()), TEXTS)


def test_each_worker_loads_the_model_once_and_lets_it_go(client, tmp_path):
    class Loading:
        ready = False

        def __call__(self, texts):
            if not self.ready:
                self.ready = True
                with open(tmp_path / "loads", "a") as log:
                    print(os.getpid(), file=log)
            return [[len(text), text.count("very")] for text in texts]

    write_lines("a.jsonl", TEXTS)
    result = ds.ingest("a.jsonl", "s.zarr", embed="text", model=Loading(), client=client)
    loads = list(map(int, Path("loads").read_text().split()))
    assert len(set(loads)) == len(loads) > 0
    assert set(loads) <= set(client.run(os.getpid).values())
    assert_holds(result, TEXTS, lambda texts: np.array(Loading()(texts)))
    assert not any(client.run(lambda: len(embedder._loaded)).values())


def test_a_store_at_a_url():
    url = f"memory://{os.getcwd()}/s.zarr"
    write_lines("a.jsonl", TEXTS)
    with pytest.raises(KeyboardInterrupt):
        ds.ingest("a.jsonl", url, embed="text", model=Counting(fail_at=TEXTS[-1]))
    assert_holds(ds.ingest("a.jsonl", url, embed="text", model=(model := Counting())), TEXTS)
    assert model.n_blocks < 5


@pytest.mark.embeds
def test_an_append_keeps_to_the_model(contents):
    model = shutil.copytree(MODELS / "roberta", "model")
    ds.ingest(write_lines("a.jsonl", TEXTS[:9]), "s.zarr", embed="text", model=model)
    write_lines("b.jsonl", TEXTS[9:20], first=9, title="a title")
    before = contents(Path("s.zarr"))
    for source, options, message in [
        ("b.jsonl", {"model": MODELS / "mpnet"}, "embedded with .*model, and .*mpnet gives other"),
        ("a.jsonl", {"model": MODELS / "bert"}, "other vectors"),
        ("b.jsonl", {"model": lambda texts: np.ones((len(texts), 8))}, "other vectors"),
        ("b.jsonl", {"embed": "title"}, "the same column"),
        (np.ones((2, 8)), {}, "the source is an array"),
    ]:
        with pytest.raises(ValueError, match=message):
            ds.ingest(source, "s.zarr", append=True, **options)
    assert contents(Path("s.zarr")) == before

    assert main(["ingest", "*.jsonl", "-o", "s.zarr", "--append"]) == 0
    os.rename("model", "moved")
    ds.ingest(write_lines("c.jsonl", TEXTS[20:], first=20), "s.zarr", append=True, model="moved")
    whole = open_ground_set(ds.ingest("*.jsonl", "whole.zarr", embed="text", model="moved"))
    assert_holds("s.zarr", TEXTS, lambda _: whole.read(0, 40))
    assert open_ground_set("s.zarr").embedding == whole.embedding


def test_text_is_not_appended_to_other_vectors():
    ds.ingest(np.eye(4), "s.zarr")
    with pytest.raises(ValueError, match="may be of another model"):
        ds.ingest(pa.table({"text": TEXTS}), "s.zarr", append=True, embed="text", model=hashed)
    assert find_manifest(os.path.abspath("s.zarr"))["version"] == 1  # as earlier releases read it


@pytest.mark.embeds
def test_a_stored_sample_of_version_2_opens_and_grows():
    shutil.copytree(MODELS.parent.parent / "stores/fixtures/ground-set-v2", "s.zarr")
    assert find_manifest(os.path.abspath("s.zarr"))["version"] == 2
    ground = open_ground_set("s.zarr")
    assert (ground.embedding["column"], ground.embedding["max_tokens"]) == ("text", 256)
    texts = json.loads((MODELS / "texts.json").read_text("utf-8"))
    ds.ingest(write_lines("a.jsonl", texts[2:4], first=2), "s.zarr", append=True)
    ground = open_ground_set("s.zarr")
    assert ground.column("text").tolist() == texts[:4]
    expected = np.load(MODELS / "vectors.npz")["default"][:4]
    np.testing.assert_allclose(ground.read(0, 4), expected, atol=1e-4)


def query(spec, store="s.zarr"):
    flags = ["--function", "facility-location-query", "--metric", "euclidean", "--budget", "2"]
    code = main(["select", store, *flags, "--query", spec, "-o", "picks.csv", "--overwrite"])
    return code or ds.load_selection("picks.csv").indices.tolist()


@pytest.mark.embeds
def test_a_query_in_plain_text(capsys):
    texts = ["is it and/or, really?", "heron", "dry sand", "notes.csv", "quick fox"]
    ds.ingest(write_lines("a.jsonl", texts), "s.zarr", embed="text", model=MODELS / "static")
    assert [query(spec)[0] for spec in [*texts[:3], "text:notes.csv"]] == [0, 1, 2, 3]
    Path("queries.txt").write_text("quick fox\n\nheron\n")
    assert sorted(query("queries.txt")) == [1, 4]
    several = ds.FacilityLocationQuery("s.zarr", query={"text": ["heron", "dry sand"]})
    assert sorted(ds.select(several, 2).indices) == [1, 2]
    np.save("q.npy", open_ground_set("s.zarr").read(2, 3))
    assert query("q.npy")[0] == 2
    ds.ingest("a.jsonl", "f.zarr", embed="text", model=hashed)
    for spec, store, message in [
        ("notes.csv", "s.zarr", "does not exist"),
        ("queries/today", "s.zarr", "does not exist"),
        ("text: ", "s.zarr", "is empty"),
        ("heron", "f.zarr", "by a Python function"),
        ("a grey heron", "q.npy", "--embed"),
    ]:
        capsys.readouterr()
        assert query(spec, store) == 2
        assert message in capsys.readouterr().err

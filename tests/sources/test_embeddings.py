"""The forms that an embedding takes in files. It is read, or the user hears why not."""

import base64
import gzip
import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dsubmod as ds
from dsubmod.cli.main import main
from dsubmod.sources import open_ground_set
from dsubmod.sources.readers import tables
from dsubmod.sources.readers import text as text_reader
from dsubmod.sources.readers.options import ColumnWarning

pytestmark = pytest.mark.filterwarnings("error::dsubmod.sources.readers.options.ColumnWarning")

X = np.random.default_rng(0).normal(size=(40, 12)).astype(np.float32)
SPARSE = np.where(X > 0.8, X, 0) * (np.arange(40) != 7)[:, None]
DECOYS = {"similarity": np.linspace(0, 1, 40), "punsafe": np.linspace(1, 0, 40) ** 2}
VECTOR_UDT = pa.struct(
    [
        ("type", pa.int8()),
        ("size", pa.int32()),
        ("indices", pa.list_(pa.int32())),
        ("values", pa.list_(pa.float64())),
    ]
)


def rows_of(source, **options):
    return open_ground_set(source, **options).read(0, 1000)


def ids_of(source, **options):
    ground = open_ground_set(source, **options)
    return ground.ids(range(ground.n_items)).tolist()


@pytest.fixture
def parquet(tmp_path):
    def write(columns):
        pq.write_table(pa.table(columns), tmp_path / "a.parquet")
        return tmp_path / "a.parquet"

    return write


@pytest.fixture
def json_lines(tmp_path):
    def write(records):
        (tmp_path / "a.jsonl").write_text("".join(json.dumps(r) + "\n" for r in records))
        return tmp_path / "a.jsonl"

    return write


def spark_vector(row, dense):
    if dense:
        return {"type": 1, "values": row.tolist()}
    indices = np.flatnonzero(row)
    return {"type": 0, "size": 12, "indices": indices.tolist(), "values": row[indices].tolist()}


@pytest.mark.parametrize("n_dense", [0, 25, 40])
def test_spark_vectors(n_dense, parquet, json_lines, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "PIECE_BYTES", 100)
    monkeypatch.setattr(text_reader, "PIECE_BYTES", 2000)
    vectors = [spark_vector(row, i < n_dense) for i, row in enumerate(SPARSE)]
    path = parquet({"features": pa.array(vectors, VECTOR_UDT), **DECOYS})
    for features in (None, "features", "features.values"):
        np.testing.assert_array_equal(rows_of(path, features=features), SPARSE)
    np.testing.assert_array_equal(rows_of(pd.read_parquet(path)), SPARSE)
    np.testing.assert_array_equal(rows_of(json_lines({"f": v} for v in vectors)), SPARSE)
    printed = [v["values"] if v["type"] else (12, v["indices"], v["values"]) for v in vectors]
    printed = [str(vector).replace(" ", "") for vector in printed]
    pd.DataFrame({"features": printed, **DECOYS}).to_csv(tmp_path / "a.csv", index=False)
    np.testing.assert_array_equal(rows_of(tmp_path / "a.csv"), SPARSE)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indices": [3, 12]}, "index outside its size"),
        ({"indices": [-1, 2]}, "index outside its size"),
        ({"indices": [3, 3]}, "repeats an index"),
        ({"indices": [3]}, "unequal numbers"),
        ({"size": 13}, "has 13 values, but other items have 12"),
        ({"size": 2**31 - 1}, "above the limit"),
        ({"size": None}, "does not state its size"),
        ({"values": [1.0, None]}, "value 5 of 'v' holds NaN"),
    ],
)
def test_bad_sparse_vectors(change, message, parquet):
    good = {"type": 0, "size": 12, "indices": [3, 5], "values": [1.0, 2.0]}
    with pytest.raises(ValueError, match=f"row 2.*{message}"):
        rows_of(parquet({"v": pa.array([good, good, good | change], VECTOR_UDT)}))


def test_the_values_of_a_sparse_vector_are_not_a_vector(json_lines):
    sparse = {"indices": [3, 9], "values": [0.5, 1.5]}
    path = json_lines({"values": row.tolist(), "sparse_values": sparse} for row in X)
    np.testing.assert_array_equal(rows_of(path), X)
    with pytest.raises(ValueError, match="does not state its size"):
        rows_of(path, features="sparse_values")


def reply(name, vectors):
    data = [{"object": "embedding", "index": i, "embedding": v} for i, v in enumerate(vectors)]
    body = {"object": "list", "data": data[::-1], "usage": {"prompt_tokens": len(name)}}
    response = {"status_code": 200, "request_id": "r", "body": body}
    return {"id": f"batch_req_{name}", "custom_id": name, "response": response, "error": None}


def encoded(row):
    return base64.b64encode(row.tobytes()).decode()


@pytest.mark.parametrize("spell", [np.ndarray.tolist, encoded])
def test_batch_replies(spell, json_lines, parquet):
    replies = [reply(f"doc-{i}", [spell(row)]) for i, row in enumerate(X)]
    for source in (
        json_lines(replies),
        parquet(pa.Table.from_pylist(replies)),
        pd.DataFrame(replies),
    ):
        np.testing.assert_array_equal(rows_of(source), X)
        assert ids_of(source) == [f"doc-{i}" for i in range(40)]
    named = rows_of(json_lines(replies), features="response.body.data.embedding")
    np.testing.assert_array_equal(named, X)


def test_a_bad_value_in_a_reply_is_located(json_lines):
    with pytest.raises(ValueError, match=r"line 2: value 1 of '.*data\.embedding' holds 'n/a'"):
        rows_of(json_lines([reply("a", [[0.5, 1.5]]), reply("b", [[0.5, "n/a"]])]))


@pytest.mark.parametrize("block_bytes", [300, 1 << 20])
def test_failed_requests_and_several_inputs(block_bytes, json_lines, parquet, monkeypatch):
    monkeypatch.setattr(text_reader, "PIECE_BYTES", block_bytes)
    expired = reply("x", []) | {"response": None, "error": {"code": "expired", "message": "m"}}
    refused = reply("y", []) | {"response": {"status_code": 400, "body": {"error": {"code": 1}}}}
    replies = [expired, reply("a", X[:3].tolist()), refused, reply("b", X[3:4].tolist()), expired]
    for source in (json_lines(replies), parquet(pa.Table.from_pylist(replies))):
        with pytest.warns(ColumnWarning) as caught:
            ground = open_ground_set(source)
        said = " ".join(str(warning.message) for warning in caught)
        assert "failed request 'x'" in said and "several vectors in a row" in said
        assert ids_of(ground) == ["a#2", "a#1", "a#0", "b"]
        np.testing.assert_array_equal(rows_of(ground), X[[2, 1, 0, 3]])


@pytest.mark.parametrize(
    "nest",
    [
        lambda v: {"predictions": [{"embeddings": {"values": v, "statistics": {"tokens": 7}}}]},
        lambda v: {"response": {"embedding": {"values": v}, "tokenCount": 7}},
        lambda v: {"modelOutput": {"embedding": v, "inputTextTokenCount": 7}},
        lambda v: {"embedding": v, "chunks": [{"embedding": [0.5]}, {"embedding": [1.5]}]},
    ],
)
def test_other_replies(nest, json_lines):
    np.testing.assert_array_equal(rows_of(json_lines(nest(row.tolist()) for row in X)), X)


def saved(row):
    file = io.BytesIO()
    np.save(file, row)
    return file.getvalue()


PACKINGS = {
    "bytes": np.ndarray.tobytes,
    "base64": encoded,
    "for URLs": lambda row: base64.urlsafe_b64encode(row.tobytes()).decode().rstrip("="),
    "in lines": lambda row: base64.encodebytes(row.tobytes()).decode(),
    "npy": lambda row: saved(row.astype(">f8")[None]),
    "JSON": lambda row: json.dumps(row.tolist()).encode(),
}


@pytest.mark.parametrize("way", PACKINGS)
@pytest.mark.parametrize("name", ["embedding", "blob"])
def test_packed_floats(way, name, parquet, tmp_path):
    hashes = [np.random.default_rng(i).bytes(32) for i in range(40)]
    columns = {name: list(map(PACKINGS[way], X)), "sha": hashes, **DECOYS}
    np.testing.assert_array_equal(rows_of(parquet(columns)), X)
    if isinstance(columns[name][0], str):
        pd.DataFrame(columns).drop(columns="sha").to_csv(tmp_path / "a.csv", index=False)
        np.testing.assert_array_equal(rows_of(tmp_path / "a.csv"), X)


def test_base64_without_a_header(tmp_path):
    (tmp_path / "a.tsv").write_text("".join(f"d{i}\t{encoded(row)}\n" for i, row in enumerate(X)))
    np.testing.assert_array_equal(rows_of(tmp_path / "a.tsv"), X)


def as_bfloat16(rows):
    return (rows.view(np.uint32) >> 16).astype(np.uint16)


@pytest.mark.parametrize("scale", [0.02, 1, 30])
@pytest.mark.parametrize("shape", [np.asarray, np.abs, lambda rows: np.maximum(rows, 0)])
def test_the_type_of_packed_values_is_found_or_asked_for(scale, shape):
    rows = shape(X) * np.float32(scale)
    rounded = (as_bfloat16(rows).astype(np.uint32) << 16).view(np.float32)

    def table(values):
        return pa.table({"embedding": [row.tobytes() for row in values], **DECOYS})

    for values in (rows, rounded, rows.astype("f2").astype("f4")):
        np.testing.assert_array_equal(rows_of(table(values)), values)
    for dtype in ("float16", "float64"):
        with pytest.warns(ColumnWarning, match=f"'embedding' as {dtype}"):
            np.testing.assert_array_equal(rows_of(table(rows.astype(dtype))), rows.astype(dtype))
    codes = (shape(X) * 30).astype(np.int8)
    unclear = {"bfloat16": (as_bfloat16(rows), rounded), "int8": (codes, codes)}
    for dtype, (values, meant) in (unclear | {">f4": (rows.astype(">f4"), rows)}).items():
        with pytest.raises(ValueError, match=r"'embedding' holds packed.*--vector-dtype"):
            rows_of(table(values))
        np.testing.assert_array_equal(rows_of(table(values), vector_dtype=dtype), meant)


def test_a_store_remembers_the_packed_type(parquet, tmp_path):
    codes = (X * 30).astype(np.int8)
    path, store = parquet({"c": [row.tobytes() for row in codes[:39]]}), f"{tmp_path}/s.zarr"
    assert main(["ingest", str(path), "-o", store, "--features=c", "--vector-dtype=int8"]) == 0
    path.unlink()
    ds.ingest(parquet({"c": [codes[39].tobytes()]}).rename(tmp_path / "b.pq"), store, append=True)
    np.testing.assert_array_equal(rows_of(store), codes)
    with pytest.raises(ValueError, match="vector_dtype must name a type"):
        ds.ingest(tmp_path / "b.pq", store, append=True, vector_dtype="object")


@pytest.mark.parametrize(
    ("cell", "message"),
    [(None, "is empty"), ("failed: 429", "not base64"), (encoded(X[0])[:-4], "no whole number")],
)
def test_a_bad_packed_cell_is_located(cell, message, json_lines):
    cells = [*map(encoded, X), cell]
    with pytest.raises(ValueError, match=f"line 41.*{message}"):
        rows_of(json_lines({"embedding": cell} for cell in cells))


def test_whole_numbers_named_as_an_embedding_are_one(parquet):
    codes = (X * 30).astype(np.int8)
    path = parquet({"input_ids": [[1, 2]] * 40, "textEmbedding": list(codes), **DECOYS})
    np.testing.assert_array_equal(rows_of(path), codes)


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("embedding", None),
        ("embedding", "{1:0.5,3:2}/5"),
        ("embedding", "b'\\x00\\x01'"),
        ("image_emb", "vectors/1.npy"),
        ("embedding", []),
        ("codes", [1, 2, 3]),
        ("output", [[[0.5, 1.5]]]),
        ("output", [{"weight": 0.5}]),
        ("output", bytes(range(128))),
    ],
)
def test_other_numbers_never_stand_in_silently(name, cell, parquet):
    path = parquet({name: [cell] * 40, **DECOYS})
    with pytest.warns(ColumnWarning, match=f"'{name}' may be the embedding"):
        open_ground_set(path)
    assert open_ground_set(path, keep=name).n_features == 2


def test_an_embedding_that_begins_late_is_not_missed(json_lines, monkeypatch):
    monkeypatch.setattr(text_reader, "PIECE_BYTES", 200)
    path = json_lines([{"a": 0.5, "b": 1.5}] * 40 + [{"a": 0.5, "b": 1.5, "embedding": [0.5]}])
    with pytest.warns(ColumnWarning, match="left out 'embedding'"):
        open_ground_set(path)


@pytest.mark.parametrize("name", ["a.npy", "a.npy.gz"])
@pytest.mark.parametrize("parts", [[X[:7], X[:0], np.asfortranarray(X[7:], ">f8")], list(X)])
def test_arrays_saved_one_after_another(name, parts, tmp_path):
    content = b"".join(map(saved, parts))
    pack = gzip.compress if name.endswith("gz") else bytes
    (tmp_path / name).write_bytes(pack(content))
    np.testing.assert_array_equal(rows_of(tmp_path / name), X)
    np.testing.assert_array_equal(rows_of(tmp_path), X)
    for rest in (saved(np.arange(40)), saved(np.array([None])), b"\0" * 48):
        (tmp_path / name).write_bytes(pack(content + rest))
        with pytest.warns(ColumnWarning, match="left out"):
            np.testing.assert_array_equal(rows_of(tmp_path / name), X)
    (tmp_path / name).write_bytes(pack(content[:-1]))
    with pytest.raises(ValueError, match="cut short"):
        rows_of(tmp_path / name)


@pytest.mark.parametrize("shape", [(12,), (1, 12)])
def test_one_npy_for_each_item(shape, tmp_path):
    folder, store = tmp_path / "clips", tmp_path / "set.zarr"
    names = ["cat/take.2", "cat/take.10", "dog/take.2"]
    for name, row in zip(names, X, strict=False):
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        np.save(folder / f"{name}.npy", row.reshape(shape))
    for source in (folder, folder / "*/*.npy", [folder / f"{name}.npy" for name in names]):
        np.testing.assert_array_equal(rows_of(source), X[:3])
        assert ids_of(source) == names
    ds.ingest(folder, store)
    np.save(folder / "dog/twin.npy", X[0].reshape(shape))
    assert ds.ingest(folder, store, append=True).n_added == 1
    assert ids_of(store) == [*names, "dog/twin"]


def test_shards_of_npy_are_not_items(tmp_path):
    for number, part in enumerate([X[:1], X[:0], X[1:]]):
        np.save(tmp_path / f"{number}.npy", part)
    np.testing.assert_array_equal(rows_of(tmp_path), X)
    assert not open_ground_set(tmp_path).has_ids
    np.save(tmp_path / "labels.npy", np.arange(12))
    with pytest.raises(ValueError, match=r"labels\.npy .*not a row for each item"):
        rows_of(tmp_path)


TOKENS = ["the", ",", '"', "#", '5"', "null", "\xa0", "007", "1.5", "a;b", "[PAD]", ". . ."]


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("first", [0, 1, 2, 3, 8, 10])
def test_word_vectors(header, first, tmp_path, monkeypatch):
    models = pytest.importorskip("gensim.models")
    monkeypatch.setattr(text_reader, "PIECE_BYTES", 4000)
    words = [
        *TOKENS[first:],
        *TOKENS[:first],
        *(f"w{i}" for i in range(27)),
        "total" if header else "end",
    ]
    vectors, path = models.KeyedVectors(12), tmp_path / "vectors.txt"
    vectors.add_vectors(words, X)
    vectors.save_word2vec_format(str(path), write_header=header)
    for content in (path.read_bytes(), path.read_bytes().replace(b"\n", b" \n")):  # as fastText
        path.write_bytes(content)
        np.testing.assert_array_equal(rows_of(path), X)
        assert ids_of(path) == words


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("4 2\na 0.5 1.5\nb 1.5 2.5\nc 1 2\n", "holds 3 vectors but its first line states 4"),
        ("3 2\na 0.5 1.5\nb 1.5 2.5\nc 1.5\n", "line 4 .* is not a token and 2 numbers"),
        ("a 0.5 1.5\nb 1.5 2.5\nc 1.5 2.5 3.5\n", "line 3 .* is not a token and 2 numbers"),
        ("3 2\na 0.5 1.5\nb 1.5 2.5\nc 1.5 nan\n", "line 4: column '3' holds NaN"),
    ],
)
def test_bad_word_vectors(text, message, tmp_path):
    (tmp_path / "a.vec").write_text(text)
    with pytest.raises(ValueError, match=message):
        rows_of(tmp_path / "a.vec")


def test_numbered_nodes_are_ids_and_repeated_words_are_labels(tmp_path):
    (tmp_path / "a.emb").write_text("2 2\n7 1 0\n3 0 1\n")
    assert (ids_of(tmp_path / "a.emb"), rows_of(tmp_path / "a.emb").tolist()) == (
        [7, 3],
        [[1, 0], [0, 1]],
    )
    (tmp_path / "a.txt").write_text("cat 0.5 1.5\ndog 1.5 2.5\ncat 2.5 3.5\n")
    assert open_ground_set(tmp_path / "a.txt").column("1").tolist() == ["cat", "dog", "cat"]

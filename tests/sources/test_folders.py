"""Folders as tools leave them. Where a library can read the folder, it is the judge."""

import json
import os
import pickle
import struct
import sys
import uuid
import zlib
from urllib.parse import quote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

import dsubmod as ds
from dsubmod.sources import open_ground_set
from dsubmod.sources.readers.options import ColumnWarning

pytestmark = pytest.mark.filterwarnings("error::dsubmod.sources.readers.options.ColumnWarning")

X = np.random.default_rng(0).normal(size=(30, 4)).astype(np.float32)
TABLE = pa.table({"id": np.arange(30), "embedding": list(X)})


def ids_of(source):
    """The ids, once it is clear that each came with its own vector."""
    ground = open_ground_set(source)
    ids = ground.ids(range(ground.n_items))
    np.testing.assert_array_equal(ground.read(0, 1000), X[ids])
    return ids.tolist()


def write(table, path, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, **options)


@pytest.fixture
def datasets(monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    return pytest.importorskip("datasets")


@pytest.fixture
def deltalake():
    return pytest.importorskip("deltalake")


def test_a_saved_dataset_is_read_by_its_state(datasets, tmp_path):
    path = tmp_path / "saved"
    datasets.Dataset(TABLE).save_to_disk(path, num_shards=1)
    store = ds.ingest(path, tmp_path / "set.zarr")
    datasets.Dataset(TABLE).shuffle(seed=1).select(range(20)).save_to_disk(path, num_shards=3)
    loaded = datasets.load_from_disk(path)
    loaded.map(lambda row: {"n": 1}).shuffle(seed=0)
    assert len(list(path.glob("*.arrow"))) == 6
    assert ids_of(path) == ids_of(path / "*.arrow") == list(loaded["id"])
    with pytest.raises(ValueError, match="replaced or removed data-00000-of-00001"):
        ds.ingest(path, store, append=True)
    (path / "data-00001-of-00003.arrow").unlink()
    with pytest.raises(ValueError, match="lacks 'data-00001-of-00003"):
        open_ground_set(path)


def test_saved_splits_become_a_column(datasets, tmp_path):
    splits = {"train": datasets.Dataset(TABLE[10:]), "test": datasets.Dataset(TABLE[:10])}
    datasets.DatasetDict(splits).save_to_disk(tmp_path)
    datasets.Dataset(TABLE).save_to_disk(tmp_path / "unlisted")
    with pytest.warns(ColumnWarning, match="splits 'test', 'train' as one set"):
        ground = open_ground_set(tmp_path)
    assert ground.column("split").tolist() == ["test"] * 10 + ["train"] * 20
    assert ids_of(tmp_path / "train") == list(range(10, 30))
    with pytest.raises(TypeError, match="has the splits"):
        open_ground_set(datasets.DatasetDict(splits))


def test_the_cache_of_load_dataset_has_no_state(datasets, tmp_path):
    write(TABLE, tmp_path / "a.parquet")
    loaded = datasets.Dataset.from_parquet(f"{tmp_path}/a.parquet", cache_dir=f"{tmp_path}/cache")
    loaded.map(lambda row: {"n": 1})
    assert ids_of(os.path.dirname(loaded.cache_files[0]["filename"])) == list(range(30))


@pytest.mark.parametrize("mapping", ["none", "name"])
def test_a_delta_table_is_its_latest_version(mapping, deltalake, tmp_path):
    keys = ["a b/%", "007", None]
    table, path = TABLE.append_column("key", pa.array(keys * 10)), tmp_path / "table"
    settings = {"configuration": {"delta.columnMapping.mode": mapping}, "partition_by": "key"}
    deltalake.write_deltalake(path, table[:10], **settings)
    deltalake.write_deltalake(path, table[10:20], mode="overwrite")
    deltalake.DeltaTable(path).create_checkpoint()
    deltalake.write_deltalake(path, table[20:], mode="append")
    deltalake.DeltaTable(path).delete("id = 13 or id = 24")
    path = path.rename(tmp_path / "100%25 [done]")
    live = sorted(set(range(10, 30)) - {13, 24})
    ids = ids_of(path)
    assert sorted(ids) == live == sorted(ids_of(path / "**/*.parquet"))
    assert open_ground_set(path).column("key").tolist() == [keys[i % 3] or "" for i in ids]
    assert sorted(ids_of(tmp_path)) == live
    if mapping == "none":
        assert sorted(ids_of(path / "key=007")) == [i for i in live if i % 3 == 1]


def test_a_delta_table_on_s3(deltalake, s3_url, tmp_path):
    import s3fs

    deltalake.write_deltalake(tmp_path, TABLE[:10])
    deltalake.write_deltalake(tmp_path, TABLE[10:], mode="overwrite")
    s3fs.S3FileSystem(skip_instance_cache=True).put(str(tmp_path), f"{s3_url}/delta", True)
    assert ids_of(f"{s3_url}/delta") == list(range(10, 30))


def strike_out(path, rows):
    """Commit a deletion vector for the only file, laid out as Delta's protocol specifies."""
    roaring = struct.pack(f"<IIHHI{len(rows)}H", 12346, 1, 0, len(rows) - 1, 16, *rows)
    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + roaring
    framed = struct.pack(">BI", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    (path / f"deletion_vector_{uuid.UUID(int=0)}.bin").write_bytes(framed)
    lines = (path / f"_delta_log/{0:020}.json").read_text().splitlines()
    [add] = [action["add"] for action in map(json.loads, lines) if "add" in action]
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1}
    vector |= {"sizeInBytes": len(bitmap), "cardinality": len(rows)}
    actions = [
        {"remove": {"path": add["path"], "dataChange": True}},
        {"add": {**add, "deletionVector": vector}},
    ]
    (path / f"_delta_log/{1:020}.json").write_text("\n".join(map(json.dumps, actions)))


def test_deletion_vectors_strike_rows_from_an_unchanged_file(deltalake, tmp_path):
    path, settings = tmp_path / "table", {"delta.enableDeletionVectors": "true"}
    table = TABLE.append_column("key", pa.array(["a b%"] * 30))
    deltalake.write_deltalake(path, table, configuration=settings, partition_by="key")
    flow = {"input": str(path), "run_folder": f"{tmp_path}/run"}
    flow["selection"] = {"a": {"budget": 3, "output": f"{tmp_path}/picks.csv"}}
    ds.run_workflow(flow)
    picked = sorted(ds.load_selection(tmp_path / "picks.csv").ids.tolist())
    store, before = ds.ingest(path, tmp_path / "set.zarr"), open_ground_set(path).fingerprint()

    strike_out(path, picked)
    live = pa.table(deltalake.DeltaTable(path).scan())["id"].to_pylist()
    assert len(live) == 27
    assert ids_of(path) == ids_of(pickle.loads(pickle.dumps(open_ground_set(path)))) == live
    assert open_ground_set(path).fingerprint() != before
    with pytest.raises(ValueError, match="has changed since"):
        ds.ingest(path, store, append=True)
    ds.run_workflow(flow)
    assert set(ds.load_selection(tmp_path / "picks.csv").ids.tolist()) <= set(live)


def test_appending_follows_delta_commits_but_not_a_compaction(deltalake, tmp_path):
    path, store, vectors = tmp_path / "table", tmp_path / "set.zarr", TABLE.drop_columns("id")
    for start in (0, 10, 20):
        deltalake.write_deltalake(path, vectors[start : start + 10], mode="append")
        assert ds.ingest(path, store, append=True).n_added == 10
    assert ids_of(store) == ids_of(path) == list(range(30))
    deltalake.DeltaTable(path).optimize.compact()
    with pytest.raises(ValueError, match=r"replaced or removed .*--overwrite"):
        ds.ingest(path, store, append=True)


def test_a_delta_table_that_cannot_be_read_is_named(deltalake, tmp_path, monkeypatch):
    deltalake.write_deltalake(tmp_path, TABLE)
    (tmp_path / f"_delta_log/{1:020}.json").write_text('{"add": {"pa')
    with pytest.raises(ValueError, match="is a Delta table that cannot be read"):
        open_ground_set(tmp_path)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(ValueError, match=r"dsubmod\[delta\]"):
        open_ground_set(tmp_path)


@pytest.mark.parametrize(
    ("mark", "name"),
    [
        ("metadata/v2.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("_versions/1.manifest", "Lance"),
        ("snapshot/snapshot-1", "Paimon"),
    ],
)
def test_other_table_formats_are_refused_by_name(mark, name, tmp_path):
    write(TABLE, tmp_path / "table/data/a.parquet")
    (tmp_path / "table" / mark).parent.mkdir()
    (tmp_path / "table" / mark).write_text("{}")
    for folder in (tmp_path, tmp_path / "table", tmp_path / "table/data"):
        with pytest.raises(ValueError, match=f"table is a table of .*{name}"):
            open_ground_set(folder)
    with pytest.warns(ColumnWarning, match=f"may hold deleted rows.*{name}"):
        assert ids_of(tmp_path / "table/data/*.parquet") == list(range(30))


def test_the_sink_of_a_spark_stream_is_read_by_its_log(tmp_path):
    names = [f"day=a%3Ab/part-{number}.parquet" for number in range(4)]
    for name, part in zip(names, [TABLE[:10], TABLE[10:20], TABLE[20:], TABLE[20:]], strict=True):
        write(part, tmp_path / name)
    (tmp_path / "_spark_metadata").mkdir()
    for batch, listed in {"8": names[:1], "9.compact": names[:2], "10": names[2:3]}.items():
        entries = [{"path": f"s3a://old/sink/{quote(n, '/=')}", "action": "add"} for n in listed]
        lines = ["v1", *map(json.dumps, entries)]
        (tmp_path / "_spark_metadata" / batch).write_text("\n".join(lines))
    assert ids_of(tmp_path) == list(range(30))
    assert set(open_ground_set(tmp_path).column("day")) == {"a:b"}


def test_discovery_agrees_with_pyarrow(tmp_path):
    root = tmp_path / ".cache/_data"
    write(TABLE[:5], root / "000000_0")
    write(TABLE[5:10], root / "a/part-1.parquet")
    write(TABLE[:0], root / "a/part-2.parquet")
    write(TABLE[10:15], root / "a/part-3.c000")
    write(TABLE[15:20], tmp_path / "elsewhere/part-4.parquet")
    write(TABLE[20:], tmp_path / "blob")
    (root / "b").symlink_to(tmp_path / "elsewhere")
    (root / "c.parquet").symlink_to(tmp_path / "blob")
    hidden = ["_temporary/0/part-9.parquet", ".part-1.parquet", "a/_old.parquet"]
    for name in hidden:
        write(TABLE, root / name)
    pq.write_metadata(TABLE.schema, root / "_metadata")
    (root / "_SUCCESS").touch()
    assert ids_of(root) == pq.read_table(root)["id"].to_pylist() == list(range(30))
    assert ids_of(root / "**/[!_]*") == list(range(30))

    (root / "README.md").write_text("# About")
    (root / "config.json").write_text('{"model": "m"}')
    (root / "a/up").symlink_to(root)
    assert ids_of(root) == list(range(30))
    notes = " ".join(ds.ingest(root, tmp_path / "set.zarr").notes)
    for name in ["_temporary", *hidden[1:], "_metadata", "_SUCCESS", "README.md", "config.json"]:
        assert repr(name) in notes


def test_what_may_be_data_is_not_passed_over_in_silence(tmp_path):
    write(TABLE, tmp_path / "a.parquet")
    for name, content, warning in [
        ("a.parquet.bak", (tmp_path / "a.parquet").read_bytes(), "passed over 'a.parquet.bak'"),
        ("b.orc", b"ORC\0", "passed over 'b.orc'"),
        ("b.parquet", b"", "b.parquet, which has no bytes"),
    ]:
        (tmp_path / name).write_bytes(content)
        with pytest.warns(ColumnWarning, match=warning):
            assert ids_of(tmp_path) == list(range(30))
        (tmp_path / name).unlink()
    (tmp_path / "latest.parquet").symlink_to(tmp_path / "a.parquet")
    with pytest.warns(ColumnWarning, match="rows count twice"):
        assert open_ground_set(tmp_path).n_items == pq.read_table(tmp_path).num_rows
    (tmp_path / "lost.parquet").symlink_to(tmp_path / "nowhere")
    with pytest.raises(ValueError, match=r"lost\.parquet is missing, or a link"):
        open_ground_set(tmp_path)


@pytest.mark.parametrize("name", ["part-{}.json", "part-0000{}", "{}.jsonl"])
def test_parts_of_text_beside_their_settings(name, tmp_path):
    for number, part in enumerate([TABLE[:9], TABLE[:0], TABLE[9:]]):
        lines = (json.dumps(row) + "\n" for row in part.to_pylist())
        (tmp_path / name.format(number)).write_text("".join(lines))
    (tmp_path / "settings.json").write_text('{"size": 4}')
    assert ids_of(tmp_path) == list(range(30))


def test_a_store_in_the_folder_is_no_data(tmp_path):
    write(TABLE, tmp_path / "a.parquet")
    store = ds.ingest(tmp_path, tmp_path / "set.zarr")
    again = ds.ingest(tmp_path, store, append=True)
    assert (again.n_added, again.notes) == (0, [f"{tmp_path}: passed over 'set.zarr'"])


@pytest.mark.parametrize("kind", ["parquet", "ipc", "csv"])
def test_hive_keys_agree_with_pyarrow(kind, tmp_path):
    columns = {"id": np.arange(30), **{f"x{i}": X[:, i] for i in range(4)}}
    keys = {
        "whole": [-1, 0, 2**40] * 10,
        "with gaps": [1, None] * 15,
        "text-ual": ["a/b=é %", None, "NA", "5", "x"] * 6,
    }
    pyarrow.dataset.write_dataset(
        pa.table(columns | keys),
        tmp_path,
        format=kind,
        partitioning=list(keys),
        partitioning_flavor="hive",
    )
    ground = open_ground_set(tmp_path)
    found = pd.DataFrame({key: ground.column(key) for key in keys}, ids_of(ground)).sort_index()
    pd.testing.assert_frame_equal(found, pd.DataFrame(keys).fillna({"text-ual": ""}))

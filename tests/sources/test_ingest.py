"""Every file format into a store; appending, also when killed; and files as direct input."""

import bz2
import gc
import gzip
import lzma
import pickle
import subprocess
import sys
import tempfile
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import zarr

import dsubmod as ds
from dsubmod.cli.main import main
from dsubmod.runtime import Runner
from dsubmod.sources import open_ground_set
from dsubmod.stores.store import GroundSetWriter

pytestmark = pytest.mark.usefixtures("small_chunks")


@pytest.fixture
def table(rows):
    frame = pd.DataFrame({"id": [f"{i:03}" for i in range(100)], "label": np.arange(100) % 4})
    return frame.assign(embedding=list(rows))[:40]


def wide(table):
    features = pd.DataFrame(np.stack(table["embedding"]), table.index).add_prefix("x")
    return table.drop(columns="embedding").join(features)


def listed(table):
    return table.assign(embedding=[vector.tolist() for vector in table["embedding"]])


def arrow_stream(table, path):
    content = pa.Table.from_pandas(table)
    with pa.ipc.new_stream(path, content.schema) as writer:
        writer.write_table(content, max_chunksize=7)


def fixed_size(table, path):
    vectors = pa.array(table["embedding"], pa.large_list(pa.float32()))
    columns = {"id": pa.array(table["id"]).dictionary_encode(), "label": table["label"]}
    columns["embedding"] = vectors.cast(pa.list_(pa.float32(), 6))
    columns["image"] = [{"bytes": b"\xff", "path": "a.png"}] * len(table)
    pq.write_table(pa.table(columns), path, row_group_size=9)


def compressed(compress):
    return lambda table, path: path.write_bytes(compress(wide(table).to_csv(index=False).encode()))


def npz(table, path):
    vectors = np.asfortranarray(np.stack(table["embedding"]))
    np.savez_compressed(path, ids=np.array(table["id"], str), label=table["label"], x=vectors, n=3)


WRITERS = {
    "list.parquet": lambda t, path: t.to_parquet(path),
    "wide.parquet": lambda t, path: wide(t).to_parquet(path),
    "index.parquet": lambda t, path: t.set_index("id").rename_axis(None).to_parquet(path),
    "fixed.parquet": fixed_size,
    "no-extension": lambda t, path: t.to_parquet(path),
    "file.feather": lambda t, path: pyarrow.feather.write_feather(t, path),
    "stream.arrow": arrow_stream,
    "wide.csv": lambda t, path: wide(t).to_csv(path),
    "cell.tsv": lambda t, path: listed(t).to_csv(path, sep="\t", index=False),
    "list.jsonl": lambda t, p: listed(t).to_json(
        p, orient="records", lines=True, double_precision=15
    ),
    "a.csv.gz": compressed(gzip.compress),
    "a.csv.bz2": compressed(bz2.compress),
    "a.csv.xz": compressed(lzma.compress),
    "a.csv.zst": compressed(lambda content: pa.compress(content, "zstd", asbytes=True)),
    "a.csv.zip": lambda t, path: wide(t).to_csv(path, index=False),
    "a.npz": npz,
}


def assert_holds(data, table):
    ground = open_ground_set(data)
    np.testing.assert_array_equal(ground.read(0, 1000), np.stack(table["embedding"]))
    assert ground.ids(range(len(table))).tolist() == table["id"].tolist()
    assert ground.column("label").tolist() == table["label"].tolist()


@pytest.mark.parametrize("name", WRITERS)
def test_every_format(name, table, tmp_path):
    WRITERS[name](table, tmp_path / name)
    assert_holds(ds.ingest(tmp_path / name, tmp_path / "set.zarr"), table)
    assert_holds(tmp_path / name, table)


@pytest.mark.parametrize("name", ["list.parquet", "file.feather", "a.csv.gz", "a.csv.zst", "a.npz"])
def test_a_file_cut_short_is_refused(name, table, tmp_path):
    path = tmp_path / name
    WRITERS[name](table, path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match=name):
        ds.ingest(path, tmp_path / "set.zarr")
    assert list(tmp_path.iterdir()) == [path]


@pytest.fixture
def shards(table, tmp_path):
    folder = tmp_path / "shards"
    folder.mkdir()
    for number, (start, stop) in enumerate([(0, 5), (5, 21), (21, 21), (21, 40)], 8):
        table[start:stop].to_parquet(folder / f"part-{number}.parquet", index=False)
    for name in ("_SUCCESS", ".part-8.parquet.crc", "README.md"):
        (folder / name).write_text("not data")
    return folder


def test_shards_come_in_natural_order(shards, table, tmp_path):
    assert_holds(ds.ingest(shards, tmp_path / "a.zarr"), table)
    assert_holds(f"{shards}/part-*", table)
    (shards / "picks.csv").write_text("rank,index,id,gain\n")
    with pytest.raises(ValueError, match="CSV and Parquet files"):
        open_ground_set(shards)


def test_arrays_and_frames_can_be_ingested(rows, table, tmp_path):
    np.save(tmp_path / "a.npy", rows[:30].astype(np.float64))
    with gzip.open(tmp_path / "b.npy.gz", "wb") as file:
        np.save(file, rows[30:50])
    zarr.create_array(tmp_path / "c.zarr", data=rows[50:70], chunks=(9, 2))
    store = ds.ingest([tmp_path / name for name in ("a.npy", "b.npy.gz", "c.zarr")], tmp_path / "s")
    assert [ds.ingest(rows[70:], store, append=True).n_added for _ in range(2)] == [30, 0]
    np.testing.assert_array_equal(open_ground_set(store).read(0, 100), rows)
    assert_holds(ds.ingest(table, tmp_path / "frame"), table)


def test_an_index_that_pandas_stores_as_a_range_gives_the_ids(table, tmp_path):
    frame = table.drop(columns="id").set_axis(pd.RangeIndex(500, 580, 2, name="doc"))
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=7)
    assert_holds(tmp_path / "a.parquet", frame.assign(id=frame.index))


def test_partition_folders_become_a_column(table, tmp_path):
    wide(table).to_parquet(tmp_path / "parts", partition_cols=["label"], index=False)
    assert_holds(tmp_path / "parts", table.sort_values("label", kind="stable"))


def test_append_takes_only_unseen_files(shards, table, tmp_path, contents):
    store = tmp_path / "set.zarr"
    first = ds.ingest(f"{shards}/part-?.parquet", store, append=True)
    earlier, full_chunk = open_ground_set(store), (store / "vectors/c/0/0").stat()
    second = ds.ingest(shards, store, append=True)
    assert (first.n_added, second.n_added) == (21, 19)
    assert second.added == [f"{shards}/part-11.parquet"]
    assert_holds(store, table)
    assert_holds(earlier, table[:21])
    assert (store / "vectors/c/0/0").stat().st_ino == full_chunk.st_ino
    assert earlier.fingerprint() != open_ground_set(store).fingerprint()

    before = contents(store)
    (shards / "part-8.parquet").touch()
    assert ds.ingest(shards, store, append=True).n_added == 0
    table[:4].to_parquet(shards / "part-8.parquet")
    with pytest.raises(ValueError, match=r"part-8\.parquet has changed since"):
        ds.ingest(shards, store, append=True)
    (shards / "part-8.parquet").unlink()
    assert ds.ingest(shards.rename(tmp_path / "moved"), store, append=True).n_added == 0
    assert contents(store) == before


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,x0,x1\nc,1,2\nb,3,4\n", r"new.csv, line 3 repeats the id 'b' of .*set.zarr, row 1"),
        ("id,x0,x1,x2\nc,1,2,3\n", "'x2' beyond the 2 features"),
        ("id,y0,y1\nc,1,2\n", "does not have the feature columns"),
        ("x0,x1\n1,2\n", "has no ids"),
        ('id,v\nc,"[1.5, 2, 3]"\n', "line 2: 'v' has 3 values, but other items have 2"),
    ],
)
def test_a_batch_that_does_not_fit_leaves_the_set(text, message, tmp_path):
    (tmp_path / "old.csv").write_text("id,x0,x1\na,1,2\nb,3,4\n")
    (tmp_path / "new.csv").write_text(text)
    store = ds.ingest(tmp_path / "old.csv", tmp_path / "set.zarr")
    with pytest.raises(ValueError, match=message):
        ds.ingest(tmp_path / "new.csv", store, append=True)
    assert open_ground_set(store).read(0, 9).tolist() == [[1, 2], [3, 4]]
    assert zarr.open_group(store.path, mode="r")["vectors"].shape == (2, 2)


def test_columns_widen_come_and_go(tmp_path):
    (tmp_path / "a.csv").write_text("id,x0,x1,cost,label,gone\n1,1,2,5,7,u\n2,3,4,6,8,v\n")
    (tmp_path / "b.csv").write_text("x1,x0,id,cost,label,score\n6,5,007,0.5,cat,3\n")
    ds.ingest(tmp_path / "a.csv", tmp_path / "appended")
    notes = ds.ingest(tmp_path / "b.csv", tmp_path / "appended", append=True).notes
    assert "2 items lack the column 'score'; it is empty for them" in notes
    for data in (tmp_path / "appended", tmp_path / "*.csv"):
        ground = open_ground_set(data)
        assert ground.read(0, 3).tolist() == [[1, 2], [3, 4], [5, 6]]
        assert ground.ids([0, 2]).tolist() == ["1", "007"]
        assert ground.column("cost").tolist() == [5, 6, 0.5]
        assert ground.column("label").tolist() == ["7", "8", "cat"]
        assert ground.column("gone").tolist() == ["u", "v", ""]
        np.testing.assert_array_equal(ground.column("score"), [np.nan, np.nan, 3])


def test_one_writer_at_a_time(shards, tmp_path):
    store = ds.ingest(shards / "part-8.parquet", tmp_path / "set.zarr")
    with GroundSetWriter(store.path, append=True):
        for mode in ("append", "overwrite"):
            with pytest.raises(ValueError, match="another process is writing"):
                ds.ingest(shards, store, **{mode: True})
    assert ds.ingest(shards, store, append=True).n_items == 40


# For each n, a forked child dies without any cleanup just before its nth rename.
KILL_AT_EVERY_STEP = """
import itertools, os, shutil, sys
import pandas, pyarrow.parquet
import dsubmod as ds, dsubmod.sources.ingestion
from dsubmod.stores import chunks
chunks.CHUNK_BYTES = 64
for step in itertools.count():
    store = f"killed-{step}/set.zarr"
    shutil.copytree("start", f"killed-{step}")
    if (child := os.fork()) == 0:
        calls = itertools.count()
        def dying(rename):
            return lambda *paths: os._exit(9) if next(calls) == step else rename(*paths)
        os.replace, os.rename = dying(os.replace), dying(os.rename)
        ds.ingest("*.csv", store, append=True)
        os._exit(0)
    if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != 9:
        sys.exit(code)
"""


@pytest.mark.parametrize("existing", [True, False])
def test_a_kill_at_any_step_leaves_the_old_set_and_the_rerun_succeeds(existing, tmp_path):
    (tmp_path / "start").mkdir()
    (tmp_path / "a.csv").write_text("id,x0,x1\n1,1,2\n")
    if existing:
        ds.ingest(tmp_path / "a.csv", tmp_path / "start/set.zarr")
    (tmp_path / "b.csv").write_text("id,x0,x1\nb,3,4\nc,5,6\n")
    subprocess.run([sys.executable, "-c", KILL_AT_EVERY_STEP], cwd=tmp_path, check=True)
    folders = sorted(tmp_path.glob("killed-*"), key=lambda path: int(path.name[7:]))[:-1]
    assert len(folders) >= 6
    for folder in folders:
        store = folder / "set.zarr"
        if existing:
            old = open_ground_set(store)
            assert (old.read(0, 9).tolist(), old.ids([0]).tolist()) == ([[1, 2]], [1])
        else:
            assert not store.exists()
        new = open_ground_set(ds.ingest(tmp_path / "*.csv", store, append=True))
        assert new.read(0, 9).tolist() == [[1, 2], [3, 4], [5, 6]]
        assert new.ids([0, 1, 2]).tolist() == ["1", "b", "c"]
        assert list(folder.iterdir()) == [store]
        assert not list(store.rglob("*.partial"))


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    folder = tmp_path / "temporary"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


def test_converted_files_live_as_long_as_the_ground_set(shards, table, temporary):
    ground = open_ground_set(shards)
    assert (ground.n_items, list(temporary.iterdir())) == (40, [])
    assert_holds(ground, table)
    copy = pickle.loads(pickle.dumps(ground))
    assert_holds(copy, table)
    assert len(list(temporary.iterdir())) == 1
    del ground
    gc.collect()
    assert not list(temporary.iterdir())
    assert_holds(copy, table)


def test_what_a_killed_process_converted_is_removed_later(shards, table, temporary):
    script = "import os, sys, dsubmod.sources as s; g = s.open_ground_set(sys.argv[1])"
    script += "; g.read(0, 1)"
    subprocess.run([sys.executable, "-c", f"{script}; os._exit(0)", shards], check=True)
    [abandoned] = temporary.iterdir()
    grounds = [open_ground_set(shards) for _ in range(2)]
    for ground in grounds:
        assert_holds(ground, table)
    assert not abandoned.exists()
    assert len(list(temporary.iterdir())) == 2


def test_workers_on_other_machines_get_converted_files_through_scratch(
    shards, rows, client, monkeypatch
):
    def blind(urls):
        raise ValueError("worker cannot see it")

    with Runner(client) as runner, runner.scratch(n_bytes=rows.nbytes) as scratch:
        monkeypatch.setattr(runner, "check_workers", blind)
        staged = open_ground_set(shards).staged(runner, scratch)
        assert staged.url is None
        [found] = runner.map("read", lambda ground: ground.read(0, 40), [(staged,)])
    np.testing.assert_array_equal(found, rows[:40])


def test_the_command_says_which_columns_it_used(table, tmp_path, capsys):
    wide(table).rename(columns={"id": "doc"}).to_csv(tmp_path / "a.csv", index=False)
    command = ["ingest", f"{tmp_path}/a.csv", "-o", f"{tmp_path}/s.zarr", "--id-column", "doc"]
    assert main(command) == 0
    assert "'x5'; ids: 'doc'; other columns: 'label'" in capsys.readouterr().err
    assert_holds(tmp_path / "s.zarr", table)
    assert main(command) == 2
    assert capsys.readouterr().err.count("\n") == 1
    assert main([*command, "--append"]) == 0
    assert "Added 0 items" in capsys.readouterr().out


def test_select_gives_the_same_picks_from_shards_and_from_an_array(shards, rows, client):
    expected = ds.select(rows[:40], 8, groups=np.arange(40) % 4, quotas="equal")
    found = ds.select(shards, 8, groups="label", quotas="equal")
    assert found.ids.tolist() == [f"{i:03}" for i in expected.indices]
    expected = ds.select(rows[:40], 5, strategy="partitioned")
    found = ds.select(shards, 5, strategy="partitioned", client=client)
    assert found.indices.tolist() == expected.indices.tolist()


def test_workbooks_and_pickles_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as workbook:
        workbook.writestr("[Content_Types].xml", "")
        workbook.writestr("xl/workbook.xml", "")
    with pytest.raises(ValueError, match="save it as CSV"):
        open_ground_set(tmp_path / "a.xlsx")
    (tmp_path / "a.pkl").write_bytes(pickle.dumps([[1.0]]))
    np.savez(tmp_path / "a.npz", x=np.eye(2), ids=np.array(["a", None]))
    for name in ("a.pkl", "a.npz"):
        with pytest.raises(ValueError, match="never loaded"):
            open_ground_set(tmp_path / name)

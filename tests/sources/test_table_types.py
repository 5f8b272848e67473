"""One table gives one result, in memory or from any format."""

import datetime
import decimal
import uuid
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

import dsubmod as ds
from dsubmod.cli.main import main
from dsubmod.sources import open_ground_set
from dsubmod.sources.readers import binary
from dsubmod.sources.readers.options import ColumnWarning

pytestmark = pytest.mark.filterwarnings("error::dsubmod.sources.readers.options.ColumnWarning")

X = np.random.default_rng(0).normal(size=(6, 3)).astype(np.float16).astype(np.float32)
WORDS = ["a", None, "b"] * 2
FILLED = ["a", "", "b"] * 2


def result(source):
    """The ids and columns of a source whose features must be X."""
    ground = open_ground_set(source)
    np.testing.assert_array_equal(ground.read(0, 99), X)
    columns = {name: ground.column(name).tolist() for name in ground.column_names}
    return ground.ids(range(6)).tolist() if ground.has_ids else None, columns


def forms(table, folder):
    """An Arrow table in memory, in pieces, and in each file format that can hold it."""
    yield table
    yield pa.concat_tables([table[:1], table[1:4], table[4:]])
    yield table.to_reader()
    for name, writer in (("a.feather", pa.ipc.new_file), ("a.arrow", pa.ipc.new_stream)):
        with writer(folder / name, table.schema) as file:
            file.write_table(table, max_chunksize=4)
        yield folder / name
    try:
        pq.write_table(table, folder / "a.parquet")
    except pa.ArrowNotImplementedError:
        return
    yield folder / "a.parquet"
    yield pyarrow.dataset.dataset(folder / "a.parquet")


def views(values):
    return pa.array(values, pa.string_view())


COLUMNS = {
    "dictionary": (pa.array(WORDS).dictionary_encode(), FILLED),
    "null in the dictionary": (pa.array(WORDS).dictionary_encode("encode"), FILLED),
    "dictionary of numbers": (pa.array([7, None, 9] * 2).dictionary_encode(), [7, np.nan, 9] * 2),
    "dictionary of views": (pa.DictionaryArray.from_arrays([0, None, 1] * 2, views("ab")), FILLED),
    "views": (views(WORDS), FILLED),
    "runs": (pa.RunEndEncodedArray.from_arrays([2, 6], ["a", None]), ["a", "a", "", "", "", ""]),
    "lists of views": (pa.array([["a"]] * 6, pa.list_(pa.string_view())), ['["a"]'] * 6),
    "whole with gaps": (pa.array([1, None] * 3), [1, np.nan] * 3),
    "flags": (pa.array([True, False] * 3), [True, False] * 3),
    "decimals": (pa.array([decimal.Decimal("1.50")] * 6), [1.5] * 6),
    "dates": (pa.array([datetime.date(2024, 3, 1), None] * 3), ["2024-03-01", ""] * 3),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_kept_columns(kind, tmp_path):
    array, expected = COLUMNS[kind]
    outer = pa.StructArray.from_arrays([array, pa.array(list(X))], ["c", "v"])
    for name, columns in (("c", {"v": list(X), "c": array}), ("s.c", {"s": outer})):
        for source in forms(pa.table(columns), tmp_path):
            np.testing.assert_equal(result(source), (None, {name: expected}))


VECTORS = {
    "view": pa.ListViewArray.from_arrays(np.arange(15, -1, -3), [3] * 6, X[::-1].ravel()),
    "large view": pa.array(X.tolist(), pa.large_list_view(pa.float64())),
    "halves": pa.FixedSizeListArray.from_arrays(pa.array(X.astype(np.float16).ravel()), 3),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(X),
    "bytes": pa.array([str(row).encode() for row in X.tolist()], pa.binary_view()),
}


@pytest.mark.parametrize("kind", VECTORS)
def test_vectors(kind, tmp_path):
    for source in forms(pa.table({"id": views("uvwxyz"), "v": VECTORS[kind]}), tmp_path):
        assert result(source) == (list("uvwxyz"), {})


INDEXES = {
    "default": (pd.RangeIndex(6), None),
    "counted": (pd.Index(np.arange(6)), None),
    "from 1000": (pd.RangeIndex(1000, 1006), list(range(1000, 1006))),
    "stepping": (pd.RangeIndex(10, -2, -2), [10, 8, 6, 4, 2, 0]),
    "named": (pd.RangeIndex(6, name="doc"), list(range(6))),
    "a late gap": (pd.Index([0, 1, 2, 3, 4, 9]), [0, 1, 2, 3, 4, 9]),
    "concatenated": (pd.Index([0, 1, 2, 3, 0, 1]), None),
    "text": (pd.Index(list("uvwxyz")), list("uvwxyz")),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_pandas_index(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(binary, "PIECE_BYTES", 64)
    index, ids = INDEXES[kind]
    frame = pd.DataFrame({"v": X.tolist()}, index)
    frame.to_csv(tmp_path / "a.csv")
    assert result(frame) == (ids if index.is_unique else list(index), {})
    if index.name is None:  # in a CSV file, a named index is a column like any other
        assert result(tmp_path / "a.csv")[0] == ids
    for source in forms(pa.Table.from_pandas(frame), tmp_path):
        assert result(source) == (ids, {})
    said = ds.ingest(tmp_path / "a.parquet", tmp_path / "set.zarr").notes
    assert len(said) == 1 and ("ids: row numbers" in said[0]) == (ids is None)


def test_levels_and_categories_are_never_features(tmp_path):
    index = pd.MultiIndex.from_product([[1, 2], [3, 4, 5]], names=["user", "day"])
    frame = pd.DataFrame(X, index, list("abc")).assign(shop=pd.Categorical([7, 8] * 3))
    ids, columns = result(frame)
    assert ids == list(map(str, index)) and list(columns) == ["shop", "user", "day"]
    for source in forms(pa.Table.from_pandas(frame), tmp_path):
        assert result(source) == (ids, columns)


@pytest.mark.parametrize(
    ("indexes", "ids"),
    [
        ([range(3), range(3)], None),
        ([range(1, 4), range(1, 4)], None),
        ([range(3), range(3, 6)], None),
        ([range(3), range(7, 10)], [0, 1, 2, 7, 8, 9]),
    ],
)
def test_the_indexes_of_shards(indexes, ids, tmp_path):
    frames = [pd.DataFrame({"v": list(X[3 * i : 3 * i + 3])}, indexes[i]) for i in range(2)]
    (tmp_path / "pandas").mkdir()
    for number, frame in enumerate(frames):
        frame.to_parquet(tmp_path / f"pandas/{number}.parquet")
    dd.read_parquet(tmp_path / "pandas", dtype_backend="pyarrow").to_parquet(tmp_path / "dask")
    stored = ds.ingest(pd.concat(frames), tmp_path / "set.zarr")
    for source in (stored, tmp_path / "pandas", tmp_path / "dask"):
        assert result(source) == (ids, {})


def test_a_pandas_frame_and_its_file(tmp_path):
    frame = pd.DataFrame({"id": np.arange(6.0), "v": list(X), "count": pd.array([1, None] * 3)})
    frame = frame.assign(day=pd.date_range("2024-03-01", periods=6), kind=pd.Categorical(WORDS))
    frame = frame.assign(about=[{"year": 2024}] * 6, image=[b"\xff"] * 6)
    frame.to_parquet(tmp_path / "a.parquet")
    np.testing.assert_equal(result(frame), result(tmp_path / "a.parquet"))
    assert list(result(frame)[1]) == ["count", "day", "kind", "about.year"]


def test_objects_that_only_pandas_holds():
    class SparkVector:
        def __init__(self, row):
            self.toArray = lambda: row

    mixed = [1, "a", None, 2.5, (1, 2), 2**70]
    for cells in (list(map(SparkVector, X)), list(X[:, None]), list(map(pd.Series, X))):
        frame = pd.DataFrame({"v": pd.Series(cells, dtype=object), "mixed": mixed})
        assert result(frame)[1] == {"mixed": ["1", "a", "", "2.5", "(1, 2)", str(2**70)]}


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024", periods=6, tz="Europe/Paris"),
        pd.period_range("2024", periods=6),
        pd.interval_range(0, 6),
        pd.Index(np.arange(6) / 2),
        pd.Index(np.arange(6, dtype=np.uint64) + 2**63),
        pd.Index([b"doc%d" % i for i in range(6)]),
        pd.Index([uuid.UUID(int=i) for i in range(6)]),
        pd.MultiIndex.from_product([["a", "b"], pd.date_range("2024", periods=3)]),
    ],
    ids=lambda index: type(index[0]).__name__,
)
def test_any_index_finds_its_own_rows(index):
    picks = ds.select(pd.DataFrame(X, index), 2, exclude=ds.Ids(index[:4]))
    assert sorted(picks.indices) == [4, 5]


def test_bins_periods_and_bytes_are_labels(tmp_path):
    frame = pd.DataFrame(X, columns=list("abc")).assign(animal=[b"cat", b"dog"] * 3)
    frame = frame.assign(month=pd.period_range("2024-01", periods=6, freq="M"))
    frame = frame.assign(span=pd.interval_range(0.5, 6.5))
    frame.to_parquet(tmp_path / "a.parquet")
    assert result(tmp_path / "a.parquet")[1]["animal"] == ["cat", "dog"] * 3
    columns = result(frame.assign(size=pd.cut([1, 7] * 3, [0, 5, 10])))[1]
    assert [values[1] for values in columns.values()] == ["dog", "2024-02", "(1.5, 2.5]", "(5, 10]"]


@pytest.mark.parametrize("method", ["to_csv", "to_json"])
def test_the_text_that_dask_writes(method, tmp_path):
    parts = dd.from_pandas(pd.DataFrame(X).add_prefix("x"), npartitions=2)
    getattr(parts.repartition(divisions=[0, 1, 5]), method)(str(tmp_path / "out"))
    assert result(tmp_path / "out")[0] is None


def test_frames_keep_their_precision_and_are_not_copied():
    rows = 1 + np.arange(12).reshape(6, 2) * 1e-12
    wide = pd.DataFrame(rows)
    for frame in (wide, pd.DataFrame({"v": list(rows)}), pa.table(wide)):
        np.testing.assert_array_equal(open_ground_set(frame).read(0, 6, np.float64), rows)
    assert np.shares_memory(open_ground_set(wide).read_raw(0, 6), wide.to_numpy())


def test_polars(tmp_path):
    pl = pytest.importorskip("polars")
    kinds = pl.Series(WORDS, dtype=pl.Categorical)
    frame = pl.DataFrame({"id": list("uvwxyz"), "v": X, "kind": kinds})
    frame = frame.with_columns(about=pl.struct(level=pl.col("kind").cast(pl.Enum(["a", "b"]))))
    writers = {"a.arrow": frame.write_ipc, "a.arrows": frame.write_ipc_stream}
    writers |= {"a.parquet": frame.write_parquet, "a.jsonl": frame.write_ndjson}
    for name, write in writers.items():
        write(tmp_path / name)
    for source in (frame, frame.lazy(), *tmp_path.iterdir()):
        assert result(source) == (list("uvwxyz"), {"kind": FILLED, "about.level": FILLED})


def test_a_dataset_object_is_read_as_it_is_shown(monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    datasets = pytest.importorskip("datasets")
    features = datasets.Features(id=datasets.Value("int64"), v=datasets.Array2D((1, 3), "float32"))
    stored = datasets.Dataset.from_dict({"id": range(7), "v": [X[:1], *X[::-1, None]]}, features)
    shown = stored.select([6, 5, 4, 3, 2, 1]).with_format("numpy")
    assert result(shown) == ([6, 5, 4, 3, 2, 1], {})


@pytest.mark.parametrize("place", [0, 1, 3])
def test_a_row_of_totals_is_a_warning_wherever_its_label_stands(place, tmp_path, capsys):
    frame = pd.DataFrame([*X, X.sum(0)]).add_prefix("x")
    frame.insert(place, "name", [*"uvwxyz", "Grand Total"])
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_json(tmp_path / "a.jsonl", orient="records", lines=True)
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, frame.set_index("name"), *tmp_path.iterdir()):
        with pytest.warns(ColumnWarning, match="'Grand Total' and was read as an item") as caught:
            ds.select(source, 2)
        assert len(caught) == 1
    for name in ("a.csv", "a.parquet"):
        select = ["select", "--budget", "2", "--output", f"{tmp_path}/{name}.tsv"]
        for command in (["ingest", "-o", f"{tmp_path}/{name}.zarr"], select):
            with warnings.catch_warnings(action="default"):
                assert main([*command, f"{tmp_path}/{name}"]) == 0
            [line] = [line for line in capsys.readouterr().err.splitlines() if "as an item" in line]
            assert line.startswith("dsubmod: warning: ")
    assert open_ground_set(frame.assign(name=["mean", "max"] * 3 + ["mean"])).n_items == 7

"""Tables in memory (pandas, Polars, Arrow, Hugging Face), read by the very rules of files."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from dsubmod.runtime.fingerprints import digest
from dsubmod.sources.arrays import MemoryGround, as_array
from dsubmod.sources.originals import ByteColumns
from dsubmod.sources.readers import cells, columns, spelling
from dsubmod.sources.readers.arrow_types import contiguous, is_text, lists_of
from dsubmod.sources.readers.binary import arrow_bytes, arrow_pieces
from dsubmod.sources.readers.layout import ID_NAMES, Layout, restate_ids
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import HeldTable, Piece, Remarks
from dsubmod.sources.readers.tables import tidy
from dsubmod.stores.ground import (
    GroundSet,
    as_column,
    as_text,
    check_matrix,
    is_instance,
    is_sparse,
)
from dsubmod.stores.store import find_repeat

_SAMPLE_ROWS = 1_000
_SLICE_BYTES = 256 << 20  # well below what Arrow's 32-bit offsets can address
_NOT_ARROW = (pa.ArrowException, ValueError, TypeError, OverflowError)


class FrameGround(MemoryGround):
    """A table in memory. Unlike those of a file, its ids may repeat or be missing."""

    layout: Layout
    byte_columns: ByteColumns  # left out, but a report may show them
    index_repeats = False  # the ids are an unnamed index that does not tell the items apart

    def for_store(self) -> GroundSet:
        """This set as its file would be stored."""
        if not self.index_repeats:
            return self
        return MemoryGround(
            self._rows, self.name, None, {n: self.column(n) for n in self.column_names}
        )


def frame_ground(frame: Any, name: str, options: Mapping[str, Any]) -> GroundSet:
    settings, remarks = ReaderOptions(**options), Remarks()
    pandas = is_instance(frame, "pandas", "DataFrame")
    frame = frame if pandas else _arrow_table(frame, name)
    check_matrix(name, frame.shape, np.float32)
    if pandas and len(set(map(str, frame.columns))) < frame.shape[1]:
        return _side_by_side(frame, name, options)
    settings = _columns_before_levels(frame, settings) if pandas else settings

    def pieces_of(table: Any) -> Iterator[Piece]:
        return tidy(_pieces(table, name), name, settings, remarks)

    first = next(pieces_of(frame.iloc[:_SAMPLE_ROWS] if pandas else frame), None)
    if first is None:
        raise ValueError(f"{name}: there are no rows of data")
    remarks = Remarks()  # a sample's last row is not the table's
    layout = cells.piece_layout(name, first, settings, remarks)
    _refuse_text(first, layout, name)
    rows, frame = _split_numbers(frame, layout) if pandas else (None, frame)
    pieces = list(pieces_of(frame))
    if rows is None:
        rows = _rows(pieces, layout)
    ground = _assembled(rows, frame, pieces, layout, name, remarks)
    # 0.1.0 read the index of a DataFrame, and never that of an Arrow table.
    by_index = (
        layout.id_column in (None, first.index) and str(layout.id_column).lower() not in ID_NAMES
    )
    implied = layout.implied_ids or (by_index and settings.id_column is None)
    ground.implied_ids = ground.has_ids and implied and not pandas
    ground.notes, ground.guesses = remarks.report(stacklevel=3), remarks.guesses
    return ground


def held_table(frame: Any, name: str, options: ReaderOptions, remarks: Remarks) -> HeldTable:
    """A table whose text is to be embedded."""
    frame = frame if is_instance(frame, "pandas", "DataFrame") else _arrow_table(frame, name)
    pieces = list(tidy(_pieces(frame, name), name, options, remarks))
    batches = (batch for piece in pieces for batch in piece.table.to_batches(_SAMPLE_ROWS))
    return HeldTable(name, pieces, digest(*(digest(batch.to_pydict()) for batch in batches)))


def _assembled(
    rows: np.ndarray, frame: Any, pieces: list[Piece], layout: Layout, name: str, remarks: Remarks
) -> FrameGround:
    aligned = len(rows) == len(frame) and all(piece.ranks is None for piece in pieces)
    column = layout.id_column
    own = _own_ids(frame, column) if aligned else None
    if own is not None and column is not None:
        _question_gaps(own, name, remarks)
        others = replace(layout, id_column=None, features=[*layout.features, column])
        kept = _ids_and_columns(pieces, others, remarks)[1]
        ids: np.ndarray | None = own
        is_label = isinstance(frame, pa.Table) and column == pieces[0].index
        if is_label and not columns.is_placeholder(column) and find_repeat(lambda: [own]):
            kept[column] = own
    else:
        ids, kept = _ids_and_columns(pieces, layout, remarks)
    repeats = False
    if aligned and layout.index is not None and not isinstance(frame, pa.Table):
        # As after `explode`, where the index still says which document a pick came from.
        repeats = ids is None and not np.array_equal(as_column(frame.index), np.arange(len(rows)))
        if repeats or ids is not None:
            ids = as_column(frame.index)
            restate_ids(remarks)
    ground = FrameGround(rows, name, ids, kept)
    ground.layout, ground.index_repeats = layout, repeats
    ground.byte_columns = ByteColumns.of(frame, pieces, layout) if aligned else ByteColumns()
    return ground


def _refuse_text(piece: Piece, layout: Layout, name: str) -> None:
    texts = [key for key in layout.features if is_text(piece.table[key].type)]
    for key in () if layout.vector else texts:
        if not all(map(spelling.is_number, piece.table[key][:50].drop_null().to_pylist())):
            raise TypeError(
                f"{name}: column {key!r} holds text, not numbers; convert it, or set it aside "
                "with keep="
            )


def _side_by_side(frame: Any, name: str, options: Mapping[str, Any]) -> GroundSet:
    """Blocks of floats with repeated names, as pandas.concat(axis=1) leaves them."""
    if options or any(dtype.kind != "f" for dtype in frame.dtypes):
        raise ValueError(f"{name} has two columns of the same name; rename one")
    return frame_ground(frame.set_axis(range(frame.shape[1]), axis=1), name, {})


def _arrow_table(frame: Any, name: str) -> Any:
    if is_instance(frame, "datasets", "Dataset"):
        return frame.with_format("arrow")[:]  # its `data` ignores a shuffle or filter
    if is_instance(frame, "polars", "LazyFrame"):
        frame = frame.collect()
    if is_instance(frame, "pyarrow.dataset", "Dataset"):
        return frame.to_table()
    if not hasattr(frame, "__arrow_c_stream__"):
        raise TypeError(
            f"{name} is a {type(frame).__name__}, which cannot be read as an Arrow table; write "
            "it to Parquet and give the path"
        )
    return frame if isinstance(frame, pa.Table) else pa.table(frame)


def _pieces(frame: Any, name: str) -> Iterator[Piece]:
    table, described = frame, None
    if not isinstance(frame, pa.Table):
        table, described = _from_pandas(frame, name)
    step = max(1, len(table) * _SLICE_BYTES // max(arrow_bytes(table), 1))
    slices = (table.slice(start, step) for start in range(0, len(table), step))
    batches = chain.from_iterable(part.combine_chunks().to_batches() for part in slices)
    described = described or table.schema.pandas_metadata
    return arrow_pieces(name, batches, described, len(table), _SLICE_BYTES)


def _from_pandas(frame: Any, name: str) -> tuple[Any, dict[str, Any]]:
    """The table and description that pandas would write, whatever objects the cells hold."""
    series = {str(key): values for key, values in frame.items()}
    levels = []
    for number, given in enumerate(frame.index.names):
        unnamed = given is None or str(given) in series
        levels.append(f"__index_level_{number}__" if unnamed else str(given))
        series[levels[-1]] = frame.index.get_level_values(number)
    arrays = {key: _array(values, f"{name}: column {key!r}") for key, values in series.items()}
    described = [{"field_name": key, "numpy_type": series[key].dtype.name} for key in series]
    return pa.table(arrays), {"index_columns": levels, "columns": described}


def _array(series: Any, name: str) -> Any:
    if series.dtype.kind == "c":
        raise TypeError(f"{name} must hold real numbers, not {series.dtype}; convert it first")
    if series.dtype == object and (vectors := _stacked(np.asarray(series))) is not None:
        return vectors
    with suppress(*_NOT_ARROW):
        array = pa.array(series, from_pandas=True)
        # Arrow would turn these into their bytes, ordinals and bounds.
        if not re.search(r"extension<(pandas|arrow\.uuid)", str(array.type)):
            return array
        return _as_text(series)
    values = np.asarray(series)
    if values.dtype.kind in "biuf":  # sparse, big-endian or too long
        return pa.array(values.astype(np.float64 if values.dtype.kind == "f" else np.int64))
    objects = series.to_numpy(object, na_value=None)
    with suppress(*_NOT_ARROW):
        return pa.array(list(map(partial(_plain_cell, name=name), objects)))
    return _as_text(series)


def _as_text(series: Any) -> Any:
    objects = series.to_numpy(object)
    return pa.array(as_text(objects), pa.large_string(), mask=np.asarray(series.isna()))


def _stacked(vectors: np.ndarray) -> Any:
    """NumPy's vectors of floats as lists, several times faster than Arrow converts them."""
    if set(map(type, vectors)) != {np.ndarray} or vectors[0].dtype not in (np.float32, np.float64):
        return None
    with suppress(*_NOT_ARROW):
        return lists_of(pa.array(np.concatenate(vectors)), np.fromiter(map(len, vectors), np.int64))
    return None


def _plain_cell(cell: Any, name: str) -> Any:
    """A tensor, a row of a matrix or one of Spark's vectors as a list."""
    if hasattr(cell, "toArray"):
        cell = cell.toArray()
    if is_sparse(cell):
        cell = cell.toarray()
    if hasattr(cell, "__array__") or hasattr(cell, "detach"):
        return as_array(cell, name).tolist() if getattr(cell, "ndim", 1) else cell.item()
    return cell


def _split_numbers(frame: Any, layout: Layout) -> tuple[np.ndarray | None, Any]:
    """Features that NumPy holds already, without a copy where possible, and the other columns."""
    features = set(layout.features)
    places = {str(key): place for place, key in enumerate(frame.columns)}
    if layout.vector or not features <= set(places):
        return None, frame
    numbers = frame.iloc[:, [places[key] for key in layout.features]]
    numbers = frame if layout.features == list(places) else numbers
    dtypes = set(numbers.dtypes)
    if not all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return None, frame
    others = [place for key, place in places.items() if key not in features]
    return numbers.to_numpy(np.result_type(*dtypes)), frame.iloc[:, others]


def own_values(column: Any) -> np.ndarray:
    """A column of a table as NumPy spells it, with None for what is missing among objects."""
    values = np.asarray(column)
    if values.dtype.kind == "O" and is_instance(column, "pandas", "Series"):
        return column.to_numpy(object, na_value=None)
    return values


def _own_ids(frame: Any, column: str | None) -> np.ndarray | None:
    """The ids as the frame itself spells them, so that dates and the like find its rows."""
    if isinstance(frame, pa.Table):
        if column not in frame.column_names:
            return None
        return as_column(contiguous(frame[column]).to_numpy(zero_copy_only=False))
    names = list(map(str, frame.columns))
    if column in names:
        return as_column(own_values(frame.iloc[:, names.index(column)]))
    is_index = columns.is_placeholder(column) or column == str(frame.index.name)
    return as_column(frame.index) if column is not None and is_index else None


def _columns_before_levels(frame: Any, options: ReaderOptions) -> ReaderOptions:
    """A level named like an id gives way to a column named so, and to the whole MultiIndex."""
    names = set(map(str, frame.columns))
    if options.id_column is not None or not (
        frame.index.nlevels > 1 or any(name.lower() in ID_NAMES for name in names)
    ):
        return options
    levels = [n for n in map(str, frame.index.names) if n.lower() in ID_NAMES and n not in names]
    keep = [options.keep] if isinstance(options.keep, str | int) else options.keep or []
    return replace(options, keep=[*keep, *levels])


def _question_gaps(ids: np.ndarray, name: str, remarks: Remarks) -> None:
    gaps = np.flatnonzero(ids == "" if ids.dtype.kind == "O" else ids != ids)
    if len(gaps):
        remarks.add(
            f"{name}: {len(gaps):,} items have no id, the first in row {gaps[0]}; give every item "
            "one, or tell the picks apart by their indices",
            doubtful=True,
        )


def _joined(blocks: list[np.ndarray]) -> np.ndarray:
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def _rows(pieces: list[Piece], layout: Layout) -> np.ndarray:
    blocks: list[np.ndarray] = []
    for piece in pieces:
        width = blocks[0].shape[1] if blocks else None
        blocks.append(cells.feature_matrix(piece, layout, width, exact=True))
    return _joined(blocks)


def _ids_and_columns(
    pieces: list[Piece], layout: Layout, remarks: Remarks
) -> tuple[np.ndarray | None, dict[str, np.ndarray]]:
    found = [columns.beside_features(piece, layout, remarks) for piece in pieces]
    whole: dict[Any, np.ndarray] = {}
    for key in dict.fromkeys(chain.from_iterable(found)):
        parts = [
            values.get(key, (pa.nulls(len(piece.table)), {columns.GAPS}))
            for piece, values in zip(pieces, found, strict=True)
        ]
        needs = set().union(*(needs for _, needs in parts))
        dtype = columns.common_dtype(needs, None)
        whole[key] = _joined([columns.as_dtype(array, dtype, None) for array, _ in parts])
        blocks = partial(iter, [whole[key]])
        if key is not None and key == layout.index and columns.index_gives_ids(key, needs, blocks):
            whole[None] = whole.pop(key)
            restate_ids(remarks)
    ids = whole.pop(None, None)
    return ids, {key: whole[key] for key in columns.worth_keeping(whole, pieces[0].index)}

"""Parquet and Arrow files, and ground sets that are open already."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from dsubmod.runtime import locations, storage
from dsubmod.sources.readers.layout import JOINED_INDEX, REQUEST_ID
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import PIECE_BYTES, Piece, Remarks, one_line, row_locator
from dsubmod.stores.ground import GroundSet, as_column, dense_block
from dsubmod.stores.store import check_width

UNNAMED_INDEX = "__index_level_0__"  # as pyarrow calls it


@contextmanager
def _opened(url: str, kind: str) -> Iterator[Any]:
    try:
        with storage.open_file(url) if locations.is_remote(url) else pa.OSFile(url) as file:
            yield file
    except (pa.ArrowException, OSError, UnicodeError, json.JSONDecodeError) as error:
        if getattr(error, "errno", None):  # the disk's fault, not the file's
            raise
        raise ValueError(
            f"{url} is not a readable {kind} file ({one_line(error)}); copy or write it again"
        ) from None


def _index_range(levels: list[Any], n_rows: int | None) -> tuple[str, range] | None:
    """The name and values of an index that pandas stored as a range, not as a column."""
    match levels:
        case [{"name": None, "start": 0, "step": 1}]:
            return UNNAMED_INDEX, range(sys.maxsize)
        case [{"name": name, "start": int(start), "stop": int(stop), "step": int(step)}]:
            values = range(start, stop, step or 1)
            # A part of a table may still carry the description of the whole.
            if len(values) == n_rows:
                return UNNAMED_INDEX if name is None else str(name), values
    return None


def _with_index(
    table: Any, levels: list[Any], first_row: int, n_rows: int | None
) -> tuple[Any, str | None]:
    """The table with its pandas index as one column, and the name of that."""
    names = table.column_names
    if stored := _index_range(levels, n_rows):
        name = UNNAMED_INDEX if stored[0] in names else stored[0]
        part = stored[1][first_row : first_row + len(table)]
        if name in names or len(part) < len(table):
            return table, None
        return table.append_column(
            name, pa.array(np.arange(part.start, part.stop, part.step))
        ), name
    if not levels or not all(level in names for level in levels):
        return table, None
    if len(levels) == 1:
        return table, levels[0]
    keys = zip(*(table[level].to_pylist() for level in levels), strict=True)
    return table.append_column(JOINED_INDEX, pa.array(map(str, keys))), JOINED_INDEX


def _is_label(described: Mapping[str, Any]) -> bool:
    """Whether pandas says that a column's numbers only stand for something else."""
    kinds = f"{described.get('pandas_type')} {described.get('numpy_type')}"
    return re.search("categor|period|interval", kinds) is not None


def arrow_bytes(table: Any) -> int:
    """The size of a table or batch. An old pyarrow can size views only by their whole buffers."""
    total = 0
    for column in table.columns:
        try:
            total += column.nbytes
        except pa.ArrowTypeError:
            total += column.get_total_buffer_size()
    return total


def arrow_pieces(
    url: str,
    batches: Iterable[Any],
    pandas_metadata: Mapping[str, Any] | None,
    n_rows: int | None,
    piece_bytes: int = 4 * PIECE_BYTES,
) -> Iterator[Piece]:
    levels = (pandas_metadata or {}).get("index_columns") or []
    described = (pandas_metadata or {}).get("columns") or []
    labels = [column.get("field_name") for column in described if _is_label(column)]
    labels += levels if len(levels) > 1 else []
    first_row = 0
    for batch in batches:
        batch.validate(full=True)  # Arrow follows a file's offsets unchecked
        step = max(1, batch.num_rows * piece_bytes // max(arrow_bytes(batch), 1))
        for start in range(0, batch.num_rows, step):
            table = pa.Table.from_batches([batch.slice(start, step)])
            table, index = _with_index(table, levels, first_row + start, n_rows)
            implied = None if index in batch.schema.names else index
            locate = row_locator(url, first_row + start)
            yield Piece(table, locate, index=index, implied=implied, labels=[*labels])
        first_row += batch.num_rows
    if n_rows not in (None, first_row):
        raise OSError(f"it holds {first_row:,} rows but states {n_rows:,}")


def count_parquet_rows(url: str) -> int | None:
    """None if a row may hold several items, or none: an API's replies."""
    import pyarrow.parquet as pq

    with _opened(url, "Parquet") as file:
        content = pq.ParquetFile(file)
        kinds = set(content.schema_arrow.types)
        in_lists = any(re.search("list.*struct", str(kind)) for kind in kinds)
        replies = in_lists or REQUEST_ID in content.schema_arrow.names
        return None if replies else content.metadata.num_rows


def read_parquet(url: str, options: ReaderOptions, remarks: Remarks) -> Iterator[Piece]:
    import pyarrow.parquet as pq

    with _opened(url, "Parquet") as file:
        # With these, a row group of any size is read page by page.
        content = pq.ParquetFile(
            file, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
        )
        row_bytes = 1
        for group in map(content.metadata.row_group, range(content.num_row_groups)):
            n_values = sum(group.column(i).num_values for i in range(group.num_columns))
            size = max(8 * n_values, group.total_byte_size)
            row_bytes = max(row_bytes, size // max(group.num_rows, 1))
        batches = content.iter_batches(max(1, 2 * PIECE_BYTES // row_bytes), use_threads=False)
        described = content.schema_arrow.pandas_metadata
        for piece in arrow_pieces(url, batches, described, content.metadata.num_rows):
            if piece.implied not in (UNNAMED_INDEX, JOINED_INDEX):
                piece.implied = None  # a named range, which 0.1.0 read from Parquet alone
            yield piece


def _open_arrow(file: Any) -> tuple[Any, Iterable[Any]]:
    """The file format (Feather), or the stream format that Hugging Face datasets use."""
    serial = pa.ipc.IpcReadOptions(use_threads=False)
    file.seek(0)
    is_stream = file.read(6) != b"ARROW1"
    file.seek(0)
    if is_stream:
        reader = pa.ipc.open_stream(file, options=serial)
        return reader.schema, reader
    reader = pa.ipc.open_file(file, options=serial)
    return reader.schema, map(reader.get_batch, range(reader.num_record_batches))


def read_arrow(url: str, options: ReaderOptions, remarks: Remarks) -> Iterator[Piece]:
    with _opened(url, "Arrow") as file:
        schema, batches = _open_arrow(file)
        levels, n_rows = (schema.pandas_metadata or {}).get("index_columns") or [], None
        if levels and isinstance(levels[0], dict) and not _index_range(levels, None):
            n_rows = sum(batch.num_rows for batch in batches)  # the format does not state it
            batches = _open_arrow(file)[1]
        yield from arrow_pieces(url, batches, schema.pandas_metadata, n_rows)


def to_arrow(values: np.ndarray) -> Any:
    if values.ndim == 1:
        return pa.array(as_column(values))
    flat = values.ravel()
    if flat.dtype not in (np.float32, np.float64):
        flat = flat.astype(np.float64)
    return pa.FixedSizeListArray.from_arrays(pa.array(flat), values.shape[1])


def read_ground(ground: GroundSet, label: str) -> Iterator[Piece]:
    check_width(ground.n_features, label)
    features, ids = "vector", "id"
    while {features, ids} & set(ground.column_names):
        features, ids = features + "_", ids + "_"
    step = max(ground.block_rows, 1) if not ground.sparse else PIECE_BYTES // ground.n_features
    for start in range(0, ground.n_items, step):
        rows = np.arange(start, min(start + step, ground.n_items))
        arrays = {features: dense_block(ground.read_raw(start, start + len(rows)))}
        if ground.has_ids:
            arrays[ids] = ground.ids(rows)
        arrays |= {name: ground.column(name, rows) for name in ground.column_names}
        table = pa.table({name: to_arrow(values) for name, values in arrays.items()})
        index = ids if ground.has_ids else None
        implied = index if ground.implied_ids else None
        locate = row_locator(label, start)
        yield Piece(table, locate, index=index, implied=implied, features=features)

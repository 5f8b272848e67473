"""Parquet, Arrow and NumPy files, and ground sets that are open already."""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from math import prod
from typing import IO, Any

import numpy as np
import pyarrow as pa

from dsubmod.runtime import locations, storage
from dsubmod.sources.arrays import read_npy_header
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import PIECE_BYTES, Piece, Remarks, one_line, row_locator
from dsubmod.sources.readers.text import open_decompressed
from dsubmod.stores.ground import GroundSet, as_column, check_matrix, dense_block
from dsubmod.stores.store import check_width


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


def _pandas_index(schema: Any, n_rows: int | None) -> tuple[str | None, range | None]:
    """The name of the index, and its values if pandas stored it as a range, not a column."""
    match (schema.pandas_metadata or {}).get("index_columns"):
        case [str(name)]:
            return name, None
        case [{"name": str(name), "start": int(start), "stop": int(stop), "step": int(step)}]:
            values = range(start, stop, step or 1)
            if len(values) == n_rows and name not in schema.names:
                return name, values
    return None, None


def _pieces(
    url: str, batches: Iterable[Any], schema: Any, n_rows: int | None = None
) -> Iterator[Piece]:
    index, counted = _pandas_index(schema, n_rows)
    first_row = 0
    for batch in batches:
        batch.validate(full=True)  # Arrow follows a file's offsets unchecked
        step = max(1, batch.num_rows * 4 * PIECE_BYTES // max(batch.nbytes, 1))
        for start in range(0, batch.num_rows, step):
            table = pa.Table.from_batches([batch.slice(start, step)])
            if counted is not None:
                ids = pa.array(counted[first_row + start :][: table.num_rows])
                table = table.append_column(index, ids)
            yield Piece(table, row_locator(url, first_row + start), index=index)
        first_row += batch.num_rows
    if n_rows not in (None, first_row):
        raise OSError(f"it holds {first_row:,} rows but states {n_rows:,}")


def count_parquet_rows(url: str) -> int:
    import pyarrow.parquet as pq

    with _opened(url, "Parquet") as file:
        return pq.read_metadata(file).num_rows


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
        yield from _pieces(url, batches, content.schema_arrow, content.metadata.num_rows)


def read_arrow(url: str, options: ReaderOptions, remarks: Remarks) -> Iterator[Piece]:
    """The file format (Feather), or the stream format that Hugging Face datasets use."""
    serial = pa.ipc.IpcReadOptions(use_threads=False)
    with _opened(url, "Arrow") as file:
        is_stream = file.read(6) != b"ARROW1"
        file.seek(0)
        if is_stream:
            batches = reader = pa.ipc.open_stream(file, options=serial)
        else:
            reader = pa.ipc.open_file(file, options=serial)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        yield from _pieces(url, batches, reader.schema)


def _to_arrow(values: np.ndarray) -> Any:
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
        arrays = {features: dense_block(ground._read(start, start + len(rows)))}
        if ground.has_ids:
            arrays[ids] = ground.ids(rows)
        arrays |= {name: ground.column(name, rows) for name in ground.column_names}
        table = pa.table({name: _to_arrow(values) for name, values in arrays.items()})
        index = ids if ground.has_ids else None
        yield Piece(table, row_locator(label, start), index=index, features=features)


class _ArrayStream:
    """The rows of a .npy stream that cannot be mapped, because it is compressed."""

    def __init__(self, file: IO[bytes], label: str) -> None:
        self.shape, fortran, self.dtype = read_npy_header(file, label)
        self.row_bytes = prod(self.shape[1:]) * self.dtype.itemsize
        self._file, self._label = file, label
        self._whole = None
        if fortran and len(self.shape) == 2:  # its rows are not contiguous
            self._whole = self._read(self.shape[0]).reshape(self.shape, order="F")

    def _read(self, count: int) -> np.ndarray:
        content = self._file.read(count * self.row_bytes)
        if len(content) < count * self.row_bytes:
            raise ValueError(f"{self._label} is cut short of its shape {self.shape}; copy it again")
        return np.frombuffer(content, self.dtype)

    def next_rows(self, start: int, count: int) -> np.ndarray:
        if self._whole is not None:
            return self._whole[start : start + count]
        return self._read(count).reshape(count, *self.shape[1:])


def _stream_pieces(url: str, streams: dict[str, _ArrayStream], features: str) -> Iterator[Piece]:
    n_rows, width = streams[features].shape
    check_width(width, url)
    step = max(1, PIECE_BYTES // sum(stream.row_bytes for stream in streams.values()))
    for start in range(0, n_rows, step):
        count = min(step, n_rows - start)
        table = pa.table({k: _to_arrow(s.next_rows(start, count)) for k, s in streams.items()})
        yield Piece(table, row_locator(url, start), features=features)


def read_compressed_npy(url: str, options: ReaderOptions, remarks: Remarks) -> Iterator[Piece]:
    with open_decompressed(url) as file:
        stream = _ArrayStream(file, url)
        check_matrix(url, stream.shape, stream.dtype)
        yield from _stream_pieces(url, {"vector": stream}, "vector")


def read_npz(url: str, options: ReaderOptions, remarks: Remarks) -> Iterator[Piece]:
    """One 2-D array is the features; 1-D arrays of its length are ids and columns."""
    try:
        with ExitStack() as stack:
            archive = zipfile.ZipFile(stack.enter_context(storage.open_file(url)))
            streams = {
                member[:-4]: _ArrayStream(
                    stack.enter_context(archive.open(member)), f"{url}: {member[:-4]!r}"
                )
                for member in archive.namelist()
                if member.endswith(".npy")
            }
            matrices = [name for name, stream in streams.items() if len(stream.shape) == 2]
            asked = [options.features] if isinstance(options.features, str) else options.features
            chosen = [name for name in matrices if asked is None or name in asked]
            if len(chosen) != 1:
                raise ValueError(
                    f"{url} holds the 2-D arrays {matrices}; it needs one, or one named with "
                    "--features"
                )
            matrix = streams[chosen[0]]
            check_matrix(f"{url}: {chosen[0]!r}", matrix.shape, matrix.dtype)
            for name, stream in list(streams.items()):
                if stream is not matrix and stream.shape != matrix.shape[:1]:
                    remarks.add(f"left out {name!r}, which is not one value per item")
                    del streams[name]
            yield from _stream_pieces(url, streams, chosen[0])
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OSError) as error:
        raise ValueError(
            f"{url} is not a readable .npz file ({one_line(error)}); copy it again"
        ) from None

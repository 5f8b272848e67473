"""NumPy files that cannot be mapped: .npz, compressed .npy, and .npy that holds several arrays."""

from __future__ import annotations

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from math import prod
from typing import IO, Any

import numpy as np
import pyarrow as pa

from dsubmod.runtime import storage
from dsubmod.sources.arrays import read_npy_header
from dsubmod.sources.readers.binary import to_arrow
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import PIECE_BYTES, Piece, Remarks, one_line, row_locator
from dsubmod.sources.readers.text import open_decompressed
from dsubmod.stores.ground import check_matrix
from dsubmod.stores.store import check_width

_MAGIC = np.lib.format.MAGIC_PREFIX


class _ArrayStream:
    """The rows of one array in a .npy stream."""

    def __init__(self, file: IO[bytes], label: str, header: IO[bytes] | None = None) -> None:
        self.shape, self._fortran, self.dtype = read_npy_header(header or file, label)
        self._file, self._label = file, label

    @property
    def row_bytes(self) -> int:
        return prod(self.shape[1:]) * self.dtype.itemsize

    def _read(self, count: int) -> np.ndarray:
        content = self._file.read(count * self.row_bytes)
        if len(content) < count * self.row_bytes:
            raise ValueError(f"{self._label} is cut short of its shape {self.shape}; copy it again")
        return np.frombuffer(content, self.dtype)

    def blocks(self, step: int) -> Iterator[np.ndarray]:
        n_rows = self.shape[0]
        if self._fortran and len(self.shape) == 2:  # its rows are not contiguous
            whole = self._read(n_rows).reshape(self.shape, order="F")
            yield from (whole[start : start + step] for start in range(0, n_rows, step))
            return
        for start in range(0, n_rows, step):
            count = min(step, n_rows - start)
            yield self._read(count).reshape(count, *self.shape[1:])


def _next_array(file: IO[bytes], url: str, remarks: Remarks) -> _ArrayStream | None:
    """The array that follows, if one does. A compressed stream cannot be stepped back."""
    start = file.read(len(_MAGIC) + 2)
    if not start:
        return None
    if start[:-2] == _MAGIC:
        length = file.read(2 if start[-2] == 1 else 4)
        header = file.read(min(int.from_bytes(length, "little"), PIECE_BYTES))
        if b"|O" not in header:
            return _ArrayStream(file, url, io.BytesIO(start + length + header))
    remarks.add(f"{url}: left out what follows its arrays of numbers", doubtful=True)
    return None


def _row_blocks(url: str, remarks: Remarks, one_item: bool) -> Iterator[np.ndarray]:
    """The rows of all arrays that were saved into one file, one after another."""
    with open_decompressed(url) as file:
        stream: _ArrayStream | None = _ArrayStream(file, url)
        first: tuple[int, ...] = ()
        n_arrays = 0
        while stream is not None:
            shape = stream.shape
            if 0 not in shape:
                first = first or shape
                if len(shape) != len(first) or shape[-1:] != first[-1:]:
                    break
                stream.shape = (1, *shape) if len(shape) == 1 else shape
                check_matrix(url, stream.shape, stream.dtype)
                check_width(shape[-1], url)
                yield from stream.blocks(max(1, PIECE_BYTES // stream.row_bytes))
                n_arrays += 1
            stream = _next_array(file, url, remarks)
    if n_arrays == 1 and not one_item and len(first) == 1:
        raise ValueError(
            f"{url} begins with one array of shape {first}, which is not a row for each item; "
            "save the vectors as a 2-D array, in a file of their own"
        )
    if stream is not None:
        remarks.add(
            f"{url}: left out an array of shape {stream.shape} and all after it, as the first "
            f"has the shape {first}",
            doubtful=True,
        )
    elif n_arrays > 1:
        remarks.add(f"{url}: read {n_arrays:,} arrays that were saved one after another")


def _gathered(blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    held, n_bytes = [], 0
    for block in blocks:
        held.append(block)
        n_bytes += block.nbytes
        if 2 * n_bytes >= PIECE_BYTES:
            yield np.concatenate(held)
            held, n_bytes = [], 0
    if held:
        yield np.concatenate(held)


def read_npy(url: str, options: ReaderOptions, remarks: Remarks) -> Iterator[Piece]:
    start = 0
    for rows in _gathered(_row_blocks(url, remarks, one_item=False)):
        table = pa.table({"vector": to_arrow(rows)})
        yield Piece(table, row_locator(url, start), features="vector")
        start += len(rows)


def read_item(url: str, item_id: Any, remarks: Remarks) -> Iterator[Piece]:
    """A file that holds the vector of one item."""
    for count, rows in enumerate(_row_blocks(url, remarks, one_item=True)):
        if count or len(rows) > 1:
            raise ValueError(
                f"{url} holds several vectors, but other files hold one item each; pool them to "
                "one, or choose among the files with a pattern"
            )
        table = pa.table({"id": item_id, "vector": to_arrow(rows)})
        yield Piece(table, lambda _: url, features="vector", implied="id")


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
            if streams and all(stream.shape[:1] == (0,) for stream in streams.values()):
                return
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
            check_width(matrix.shape[1], url)
            for name, stream in list(streams.items()):
                if stream is not matrix and stream.shape != matrix.shape[:1]:
                    # Such as a vector for each token, beside which the matrix may be a mask.
                    doubtful = asked is None and len(stream.shape) > 2
                    remarks.add(f"left out {name!r}, which is not one value per item", doubtful)
                    del streams[name]
            step = max(1, PIECE_BYTES // sum(stream.row_bytes for stream in streams.values()))
            blocks = zip(*(stream.blocks(step) for stream in streams.values()), strict=True)
            for number, arrays in enumerate(blocks):
                table = pa.table(list(map(to_arrow, arrays)), list(streams))
                yield Piece(table, row_locator(url, number * step), features=chosen[0])
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OSError) as error:
        raise ValueError(
            f"{url} is not a readable .npz file ({one_line(error)}); copy it again"
        ) from None

"""The one kind of Zarr v3 array that we write: whole-row chunks, uncompressed, with a CRC32C.

Such a chunk is its values followed by four bytes, so it is read straight into the result.
Going through zarr would cost its import and two copies, and would take a lost chunk for a
chunk of fill values.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import google_crc32c
import numpy as np

from dsubmod.runtime import locations, storage
from dsubmod.runtime.locations import join

CHUNK_BYTES = 4 << 20
_FILL_VALUES = {"f": "NaN", "i": -1, "u": 0, "b": False, "O": ""}
_RESTORE = "restore the store from a copy or build it again"


def rows_per_chunk(row_bytes: int) -> int:
    """The largest power of two of rows that fits a chunk."""
    return 1 << max((CHUNK_BYTES // max(row_bytes, 1)).bit_length() - 1, 0)


def group_by_block(indices: np.ndarray, block_rows: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each block that `indices` touch, with the positions in `indices` that fall in it."""
    order = np.argsort(indices, kind="stable")
    blocks, starts = np.unique(indices[order] // block_rows, return_index=True)
    return zip(blocks.tolist(), np.split(order, starts[1:]), strict=False)


@dataclass(frozen=True)
class ChunkedArray:
    """A stored array of one or two dimensions. The object dtype stands for text."""

    url: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunk_rows: int
    annotations: dict[str, Any] = field(default_factory=dict)  # what a user added through Zarr

    @classmethod
    def open(cls, url: str, n_rows: int) -> ChunkedArray:
        """Open the first `n_rows` rows; an interrupted append may have left more."""
        try:
            found = json.loads(storage.read_bytes(join(url, "zarr.json")))
            dtype = np.dtype(object if found["data_type"] == "string" else found["data_type"])
            chunk_rows = found["chunk_grid"]["configuration"]["chunk_shape"][0]
            annotations = {k: found[k] for k in ("attributes", "dimension_names") if k in found}
            array = cls(url, (n_rows, *found["shape"][1:]), dtype, chunk_rows, annotations)
            expected = array._metadata()
            layout = ("chunk_grid", "chunk_key_encoding", "codecs")
            if found["shape"][0] >= n_rows and all(found[k] == expected[k] for k in layout):
                return array
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            pass
        raise ValueError(f"{join(url, 'zarr.json')} is missing, damaged or altered; {_RESTORE}")

    @property
    def n_chunks(self) -> int:
        return -(-self.shape[0] // self.chunk_rows)

    def chunk_url(self, number: int) -> str:
        return join(self.url, f"c/{number}" + "/0" * (len(self.shape) - 1))

    def empty(self, n_rows: int) -> np.ndarray:
        return np.empty((n_rows, *self.shape[1:]), self.dtype.newbyteorder("<"))

    def _metadata(self) -> dict[str, Any]:
        text = self.dtype.kind == "O"
        codec: dict[str, Any] = {"name": "bytes", "configuration": {"endian": "little"}}
        if text:
            codec = {"name": "vlen-utf8", "configuration": {}}
        chunk_shape = [self.chunk_rows, *self.shape[1:]]
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": "string" if text else self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": _FILL_VALUES[self.dtype.kind],
            "codecs": [codec, {"name": "crc32c"}],
            "attributes": {},
            **self.annotations,
        }

    def write_metadata(self) -> None:
        text = json.dumps(self._metadata(), indent=1)
        storage.write_bytes(join(self.url, "zarr.json"), text.encode(), durable=True)

    def write_chunk(self, number: int, rows: np.ndarray, *, durable: bool = False) -> bytes:
        """Write one chunk, padded to its full size as Zarr requires; return its checksum."""
        if len(rows) < self.chunk_rows:
            padded = self.empty(self.chunk_rows)
            padded[: len(rows)] = rows
            padded[len(rows) :] = _FILL_VALUES[self.dtype.kind]
            rows = padded
        if self.dtype.kind == "O":
            from numcodecs import VLenUTF8

            payload: Any = bytes(VLenUTF8().encode(rows))
        else:
            payload = _as_bytes(np.ascontiguousarray(rows, self.dtype.newbyteorder("<")))
        checksum = _checksum(payload)
        storage.write_bytes(self.chunk_url(number), payload, checksum, durable=durable)
        return checksum

    def read_chunk(self, number: int, out: np.ndarray | None = None) -> np.ndarray:
        """One verified chunk with its padding, in `out` if that is given."""
        url = self.chunk_url(number)
        out = self.empty(self.chunk_rows) if out is None else out
        text = self.dtype.kind == "O"
        try:
            if text or locations.is_remote(url):
                content = storage.read_bytes(url)
                payload, checksum = np.frombuffer(content, np.uint8)[:-4], content[-4:]
                whole = len(content) > 4 if text else len(payload) == out.nbytes
                if whole and not text:
                    _as_bytes(out)[:] = payload
            else:
                payload = _as_bytes(out)
                with open(url, "rb") as file:
                    whole = file.readinto(payload.data) == out.nbytes
                    checksum = file.read(5)
        except FileNotFoundError:
            raise ValueError(f"{self._describe(number)} is missing; {_RESTORE}") from None
        if not whole or _checksum(payload) != checksum:
            raise ValueError(f"{self._describe(number)} fails its checksum; {_RESTORE}")
        if text:
            from numcodecs import VLenUTF8

            out[:] = VLenUTF8().decode(payload)
        return out

    def _describe(self, number: int) -> str:
        first = number * self.chunk_rows
        last = min(first + self.chunk_rows, self.shape[0]) - 1
        return f"chunk {self.chunk_url(number)} (rows {first} to {last})"

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        stop = self.shape[0] if stop is None else stop
        if stop <= start:
            return self.empty(0)
        size = self.chunk_rows
        first, last = start // size, -(-stop // size)
        out = self.empty((last - first) * size)

        def load(number: int) -> None:
            self.read_chunk(number, out[(number - first) * size :][:size])

        if locations.is_remote(self.url) and last - first > 1:
            from concurrent.futures import ThreadPoolExecutor

            with ThreadPoolExecutor(8) as pool:  # hides the latency of each request
                list(pool.map(load, range(first, last)))
        else:
            for number in range(first, last):
                load(number)
        rows = out[start - first * size : stop - first * size]
        # A small view would keep whole chunks alive.
        return rows.copy() if 2 * len(rows) < len(out) else rows

    def take(self, indices: np.ndarray) -> np.ndarray:
        out, chunk = self.empty(len(indices)), self.empty(self.chunk_rows)
        for number, positions in group_by_block(indices, self.chunk_rows):
            out[positions] = self.read_chunk(number, chunk)[indices[positions] % self.chunk_rows]
        return out

    def blocks(self) -> Iterator[np.ndarray]:
        for start in range(0, self.shape[0], self.chunk_rows):
            yield self.read(start, min(start + self.chunk_rows, self.shape[0]))


class Appender:
    """Adds rows to the end of an array. The rows that were there never change."""

    def __init__(self, array: ChunkedArray) -> None:
        self.array = array
        self.n_rows = array.shape[0]
        self.checksums = bytearray()
        self._pending = array.empty(array.chunk_rows)
        if self.n_rows % array.chunk_rows:
            array.read_chunk(array.n_chunks - 1, self._pending)

    def add(self, rows: np.ndarray) -> None:
        size = self.array.chunk_rows
        while len(rows):
            filled = self.n_rows % size
            part, rows = rows[: size - filled], rows[size - filled :]
            self.n_rows += len(part)
            if len(part) == size:
                self._write(part)
                continue
            self._pending[filled : filled + len(part)] = part
            if self.n_rows % size == 0:
                self._write(self._pending)

    def _write(self, rows: np.ndarray) -> None:
        number = (self.n_rows - 1) // self.array.chunk_rows
        holds_old_rows = number < self.array.n_chunks
        self.checksums += self.array.write_chunk(number, rows, durable=holds_old_rows)

    def close(self) -> None:
        old = self.array
        if self.n_rows % old.chunk_rows:
            self._write(self._pending[: self.n_rows % old.chunk_rows])
        shape = (self.n_rows, *old.shape[1:])
        replace(old, shape=shape).write_metadata()

    def discard(self) -> None:
        """Take back the chunks that were added."""
        self.array.write_metadata()
        for number in range(self.array.n_chunks, -(-self.n_rows // self.array.chunk_rows)):
            storage.remove(join(self.array.url, f"c/{number}"))


def _as_bytes(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)


def _checksum(payload: Any) -> bytes:
    return google_crc32c.value(payload).to_bytes(4, "little")

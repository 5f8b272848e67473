"""The format of scratch and checkpoint files: named arrays as raw bytes behind a JSON header.

A file is 8 bytes of magic, the format version and the header's length (little-endian uint32 each),
the header, and each array in C order at a multiple of 64 bytes. Unlike ``.npz`` it is written at
the disk's speed, and any range of rows can be mapped or fetched alone. Nothing is pickled.
"""

import json
import math
import struct
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

Arrays = dict[str, np.ndarray]
Ranges = Mapping[str, tuple[int, int] | None]

FORMAT_VERSION = 1
_MAGIC = b"DSUBMODA"
_PREFIX = struct.Struct("<8sII")
_ALIGNMENT = 64
_USUAL_HEADER_BYTES = 4096
_PLAIN_KINDS = "biufcSUMm"


class Span(NamedTuple):
    """Where an array, or a range of its rows, lies in a file."""

    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def end(self) -> int:
        return self.offset + self.nbytes

    def rows(self, start: int, stop: int) -> "Span":
        start, stop, _ = slice(start, stop).indices(self.shape[0])
        row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        shape = (max(stop - start, 0), *self.shape[1:])
        return Span(self.offset + start * row_bytes, self.dtype, shape)


def plain_arrays(arrays: Mapping[str, np.ndarray]) -> Arrays:
    """Return `arrays` in C order, refusing those that raw bytes cannot hold."""
    plain = {field: np.asarray(array, order="C") for field, array in arrays.items()}
    for field, array in plain.items():
        if array.dtype.kind not in _PLAIN_KINDS:
            raise TypeError(f"scratch cannot hold {field!r}, whose dtype is {array.dtype}")
    return plain


def encode(arrays: Mapping[str, np.ndarray]) -> list[memoryview]:
    """Return the pieces of the file that holds `arrays`, without copying them."""
    fields, pieces, offset = {}, [], 0
    for field, array in plain_arrays(arrays).items():
        fields[field] = (offset, array.dtype.str, array.shape)
        padding = -array.nbytes % _ALIGNMENT
        pieces += [array.reshape(-1).view(np.uint8).data, memoryview(bytes(padding))]
        offset += array.nbytes + padding
    header = json.dumps(fields).encode()
    header += b" " * (-(_PREFIX.size + len(header)) % _ALIGNMENT)
    return [memoryview(_PREFIX.pack(_MAGIC, FORMAT_VERSION, len(header)) + header), *pieces]


def locate(read_head: Callable[[int], bytes], ranges: Ranges | None) -> dict[str, Span]:
    """Find `ranges` (or every array) in the file whose first n bytes are ``read_head(n)``.

    Raises ValueError if the header is not one of ours.
    """
    head = read_head(_USUAL_HEADER_BYTES)
    if len(head) < _PREFIX.size or not head.startswith(_MAGIC):
        raise ValueError("it does not start like a dsubmod array file")
    _, version, header_bytes = _PREFIX.unpack_from(head)
    if version > FORMAT_VERSION:
        raise ValueError(f"it has format {version}, and this dsubmod reads {FORMAT_VERSION}")
    body = _PREFIX.size + header_bytes
    if body > len(head):
        head = read_head(body)
    fields = json.loads(head[_PREFIX.size : body])

    spans = {}
    for field, rows in (dict.fromkeys(fields) if ranges is None else ranges).items():
        span = _parse_span(fields[field], body)
        spans[field] = span if rows is None else span.rows(int(rows[0]), int(rows[1]))
    return spans


def _parse_span(entry: list, body: int) -> Span:
    try:
        offset, dtype, shape = entry
        span = Span(body + offset, np.dtype(dtype), tuple(shape))
        if span.dtype.kind in _PLAIN_KINDS and min((offset, *shape)) >= 0:
            return span
    except (TypeError, SyntaxError):  # NumPy parses some dtype strings as Python
        pass
    raise ValueError("its header is malformed")

"""Zarr stores that tell when a chunk is missing, which Zarr itself reads as fill values.

Importing this module imports zarr.
"""

from __future__ import annotations

import asyncio
import itertools
import math
import warnings
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import LocalStore, StorePath

from dsubmod.runtime import locations, remote, storage

_AT_ONCE = 64  # requests


class ChunkError(ValueError):
    """A chunk is lost or cut short."""


class _ReadOnlyStore(Store):
    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self) -> None:
        super().__init__(read_only=True)

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> Any:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    def _unsupported(self, *arguments: Any) -> Any:
        raise NotImplementedError

    set = delete = exists = list = list_prefix = list_dir = _unsupported  # type: ignore[assignment]


class _UrlStore(_ReadOnlyStore):
    """A store read through `storage`. Zarr's own would add its keys to a URL's query."""

    def __init__(self, url: str) -> None:
        super().__init__()
        self.url = url

    def __repr__(self) -> str:
        return f"{self.url}"

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        try:
            content = await asyncio.to_thread(
                self._read, locations.child(self.url, key), byte_range
            )
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError:
            if await self.exists(key):  # servers have many ways to say that it does not
                raise
            return None
        return prototype.buffer.from_bytes(content)

    def _read(self, url: str, byte_range: Any) -> bytes:
        if byte_range is None:
            return storage.read_bytes(url)
        if isinstance(byte_range, RangeByteRequest):
            return storage.read_bytes(url, byte_range.start, byte_range.end)
        size = storage.file_size(url)
        is_suffix = isinstance(byte_range, SuffixByteRequest)
        start = max(size - byte_range.suffix, 0) if is_suffix else byte_range.offset
        return storage.read_bytes(url, start, size)

    async def exists(self, key: str) -> bool:
        return bool(await asyncio.to_thread(storage.details, locations.child(self.url, key)))

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for file in await asyncio.to_thread(storage.list_files, self.url):
            if (key := locations.relative(file, self.url)).startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        with suppress(FileNotFoundError, PermissionError):
            folder = locations.child(self.url, prefix) if prefix else self.url
            for name in await asyncio.to_thread(storage.list_names, folder):
                yield name


class _GuardedStore(_ReadOnlyStore):
    """The store of one array, in which a chunk that was there may not go missing."""

    def __init__(self, array: Any, label: str, has_gaps: bool) -> None:
        super().__init__()
        self._store, self._label, self._has_gaps = array.store, label, has_gaps
        self._metadata_key = _key(array, "zarr.json" if _is_v3(array) else ".zarray")
        last_codec = None if array.shards or not array.compressors else array.compressors[-1]
        self._is_blosc = "Blosc" in type(last_codec).__name__

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        with remote.plain_errors(self._label):
            chunk = await self._store.get(key, prototype, byte_range)
            is_lost = chunk is None and not (
                self._has_gaps and await self._store.exists(self._metadata_key)
            )
        if is_lost:
            raise ChunkError(
                f"{self._label}: the chunk {key} is gone, or this machine cannot see it; keep "
                "the array in place, on storage that all workers share"
            )
        # Blosc trusts the length in its header, and would read past the end of the chunk.
        if self._is_blosc and chunk is not None:
            length = int.from_bytes(chunk[12:16].to_bytes(), "little")
            if len(chunk) < max(length, 16):
                raise ChunkError(
                    f"{self._label}: the chunk {key} cannot be decoded (it is cut short); "
                    "restore the array from a copy"
                )
        return chunk


def open_node(url: str, name: str) -> Any:
    """The Zarr array or group at `url`."""
    store = _UrlStore(url) if locations.is_remote(url) else LocalStore(url, read_only=True)
    try:
        return zarr.open(store, mode="r")
    except (ValueError, LookupError, TypeError, OSError) as error:
        raise ValueError(f"{name}: cannot open {url} as Zarr: {error}") from None


def guarded(array: Any, label: str) -> Any:
    """`array`, such that reading it fails where it has been lost. Chunks that it lacks now are
    a warning, as Zarr also leaves out those that hold only the fill value.
    """
    n_chunks = math.prod(_grid(array.shape, array.chunks))
    with remote.plain_errors(label):
        n_absent, has_gaps = sync(_count_absent(array))
        is_lost = n_absent == n_chunks and not any(
            sync(array.store.exists(_key(array, marker))) for marker in ("zarr.json", ".zarray")
        )
    if is_lost:
        raise ChunkError(f"{label} is gone, or this machine cannot see it; check the path")
    if n_absent:
        warnings.warn(
            f"{label}: {n_absent:,} of {n_chunks:,} chunks are absent, and are read as the fill "
            f"value {array.fill_value or 0}; unless that is what they hold, finish writing it",
            stacklevel=2,
        )
    place = StorePath(_GuardedStore(array, label, has_gaps), array.path)
    return zarr.Array(zarr.AsyncArray(array.metadata, place))


def chunk_keys(array: Any) -> dict[str, tuple[int, ...]]:
    """The key of each chunk, or of each shard if there are any, and its place in their grid."""
    grid = _grid(array.shape, array.shards or array.chunks)
    places = itertools.product(*map(range, grid))
    return {_key(array, array.metadata.encode_chunk_key(place)): place for place in places}


async def _count_absent(array: Any) -> tuple[int, bool]:
    """How many chunks are absent, and whether any file is."""
    store, keys = array.store, chunk_keys(array)
    unlisted = set(keys)
    with suppress(OSError, ValueError, NotImplementedError):
        unlisted -= {key async for key in store.list_prefix(array.path)}
    absent = sorted(unlisted)
    # A listing may be empty or stop at links. If a sample shows that, each key is asked for.
    sample = absent[:: len(absent) // _AT_ONCE + 1]
    if any(await _each(store.exists, sample)):
        found = await _each(store.exists, absent)
        absent = [key for key, is_there in zip(absent, found, strict=True) if not is_there]
    if not array.shards:
        return len(absent), bool(absent)

    async def count(key: str) -> int:
        return await _count_in_shard(array, key, keys[key])

    n_present = sum(await _each(count, sorted(keys.keys() - set(absent))))
    return math.prod(_grid(array.shape, array.chunks)) - n_present, bool(absent)


async def _count_in_shard(array: Any, key: str, place: tuple[int, ...]) -> int:
    """The chunks in a shard's index, where an absent one has all bits of its entry set."""
    codec = next(codec for codec in array.metadata.codecs if hasattr(codec, "index_codecs"))
    grid = _grid(array.shards, array.chunks)
    n_bytes = 16 * math.prod(grid)
    request: Any = RangeByteRequest(0, n_bytes)
    if codec.to_dict()["configuration"]["index_location"] == "end":
        request = SuffixByteRequest(n_bytes + 4 * (len(codec.index_codecs) - 1))  # its checksum
    index = await array.store.get(key, default_buffer_prototype(), request)
    if index is None or len(index) < n_bytes:
        return 0
    offsets = np.frombuffer(index.to_bytes(), np.int64, n_bytes // 8)[::2].reshape(grid)
    ends = np.subtract(_grid(array.shape, array.chunks), np.multiply(place, grid))
    return int((offsets[tuple(map(slice, ends))] != -1).sum())


async def _each(request: Any, keys: list[str]) -> list[Any]:
    replies = []
    for start in range(0, len(keys), _AT_ONCE):
        replies += await asyncio.gather(*map(request, keys[start : start + _AT_ONCE]))
    return replies


def _grid(shape: Iterable[int], chunks: Iterable[int]) -> list[int]:
    return [-(-size // step) for size, step in zip(shape, chunks, strict=True)]


def _key(array: Any, name: str) -> str:
    return f"{array.path}/{name}".lstrip("/")


def _is_v3(array: Any) -> bool:
    return array.metadata.zarr_format == 3

"""Our ground-set format: a Zarr group of vectors, ids and columns. See docs/formats.md."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np

from dsubmod.runtime import locks, storage
from dsubmod.runtime.fingerprints import digest
from dsubmod.runtime.locations import basename, join
from dsubmod.stores.chunks import Appender, ChunkedArray, rows_per_chunk
from dsubmod.stores.drafts import Draft, recover
from dsubmod.stores.ground import GroundSet, Rows, as_text
from dsubmod.stores.manifest import (
    Manifest,
    check_manifest,
    find_manifest,
    new_manifest,
    write_manifest,
)

MAX_FEATURES = 100_000
_TYPICAL_VALUE_BYTES = 256  # sizes the chunks of ids and columns, which may be text


class StoredGround(GroundSet):
    """A ground set in our format, as it was when opened: later appends are not seen."""

    url: str

    def __init__(self, url: str, manifest: Manifest, name: str) -> None:
        check_manifest(manifest, url, "ground_set")
        self.vectors = ChunkedArray.open(join(url, "vectors"), manifest["n_items"])
        super().__init__(name, self.vectors.shape, self.vectors.dtype)
        self.url, self.block_rows = url, self.vectors.chunk_rows
        self.embedding = manifest.get("embedding")
        try:
            self._fingerprint = manifest["fingerprint"]
            self.column_names = list(manifest["columns"])
            self.has_ids = manifest["ids"] is not None
            self.members: dict[str | None, str] = dict(manifest["columns"])
        except (KeyError, TypeError):
            raise ValueError(f"the manifest of {url} is damaged; build it again") from None
        if self.has_ids:
            self.members[None] = manifest["ids"]
            self.implied_ids = bool(manifest.get("implied_ids"))

    def fingerprint(self) -> str:
        return self._fingerprint

    def array(self, column: str | None) -> ChunkedArray:
        """The stored array of a column, or with None of the ids."""
        return ChunkedArray.open(join(self.url, self.members[column]), self.n_items)

    def read_raw(self, start: int, stop: int) -> Rows:
        return self.vectors.read(start, stop)

    def take_raw(self, indices: np.ndarray) -> Rows:
        return self.vectors.take(indices)

    def values_raw(self, column: str | None, indices: np.ndarray | None) -> np.ndarray:
        array = self.array(column)
        return array.read() if indices is None else array.take(indices)

    def values_between(self, column: str | None, start: int, stop: int) -> np.ndarray:
        return self.array(column).read(start, stop)


class GroundSetWriter:
    """Writes a new store or extends one, all or nothing. Use it as a context manager.

    Add the vectors and each column, then commit. Until then, readers see what was there.
    """

    def __init__(self, url: str, *, append: bool = False, overwrite: bool = False) -> None:
        self.old: StoredGround | None = None
        self.manifest = new_manifest("ground_set", ids=None, columns={}, sources=[], fingerprint="")
        self._draft: Draft | None = None
        self._appenders: list[Appender] = []
        self._vectors: Appender | None = None  # also the first of those
        self._busy = threading.Lock()
        self._closed = self._committing = False
        self._superseded: list[str] = []
        storage.check_place(url)
        recover(url)
        if append and (find_manifest(url) or {}).get("complete"):
            self._lock = locks.FolderLock(url)
            self.manifest = find_manifest(url) or {}  # it may have changed before the lock
            self.old = StoredGround(url, self.manifest, url)
            self.url = url
        else:
            self._draft = Draft(url, "ground_set", overwrite)
            self.url = self._draft.url
            self.manifest["frames_as_files"] = True  # 0.1.0 had other rules for tables in memory
        self.n_old = self.n_items = self.old.n_items if self.old else 0
        self.n_features = self.old.n_features if self.old else 0

    def __enter__(self) -> GroundSetWriter:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._busy:
            self._closed = True
        if self._draft is not None:
            self._draft.discard()
            return
        try:
            if not self._committing:
                for appender in self._appenders:
                    if appender.array.shape[0]:
                        appender.discard()
                    else:
                        storage.remove(appender.array.url)
        finally:
            self._lock.release()

    def add_vectors(self, rows: np.ndarray) -> None:
        """Add finite float32 rows of the store's width."""
        with self._busy:
            if self._closed:  # a parsing thread may outlive Ctrl-C by a moment
                raise RuntimeError("the ground set is no longer being written")
            self._add_vectors(rows)

    def _add_vectors(self, rows: np.ndarray) -> None:
        width = rows.shape[1]
        if self._vectors is None:
            shape, dtype = (0, width), np.dtype(np.float32)
            fresh = ChunkedArray(join(self.url, "vectors"), shape, dtype, rows_per_chunk(4 * width))
            self._vectors = Appender(self.old.vectors if self.old else fresh)
            self._appenders.insert(0, self._vectors)
        self._vectors.add(rows)
        self.n_items, self.n_features = self.n_items + len(rows), width

    def record_embedding(self, embedding: Mapping[str, Any]) -> None:
        # Releases that know only version 1 would append any vectors of the same width.
        self.manifest.update(version=max(self.manifest["version"], 2), embedding=dict(embedding))

    def old_array(self, column: str | None) -> ChunkedArray | None:
        return self.old.array(column) if self.old and column in self.old.members else None

    def add_column(
        self, column: str | None, dtype: np.dtype, blocks: Iterable[np.ndarray], mean_bytes: int = 0
    ) -> None:
        """Store the new items' values of a column (None: the ids) as `dtype`.

        `mean_bytes`, the size of a value, keeps the chunks of whole documents small.
        """
        array = old = self.old_array(column)
        if array is None or array.dtype != dtype:
            # A column that changes its type is written again under a new name.
            names = list(dict.fromkeys([*self.manifest["columns"], column]))
            member = "ids" if column is None else f"column-{names.index(column)}"
            if old is not None:
                member += "-text" if dtype.kind == "O" else f"-{dtype.name}"
                self._superseded.append(old.url)
            earlier = old.blocks() if old else missing_values(self.n_old, dtype)
            blocks = chain(earlier, blocks)
            annotations = old.annotations if old else {}
            chunk_rows = rows_per_chunk(max(mean_bytes, _TYPICAL_VALUE_BYTES))
            array = ChunkedArray(join(self.url, member), (0,), dtype, chunk_rows, annotations)
            if column is None:
                self.manifest["ids"] = member
            else:
                self.manifest["columns"][column] = member
        appender = Appender(array)
        self._appenders.append(appender)
        for block in blocks:
            appender.add(as_text(block) if dtype.kind == "O" != block.dtype.kind else block)

    def commit(self, sources: Iterable[Mapping[str, Any]] = ()) -> None:
        for appender in self._appenders:
            appender.close()
        manifest = self.manifest
        checksums = [bytes(appender.checksums) for appender in self._appenders]
        manifest.update(
            n_items=self.n_items,
            n_features=self.n_features,
            sources=[*manifest.get("sources", ()), *sources],
            fingerprint=digest(manifest["fingerprint"], manifest["columns"], checksums),
        )
        self._committing = True  # from here on the manifest may count the new chunks
        if self._draft is not None:
            self._draft.publish(manifest)
            return
        write_manifest(self.url, manifest, keep_attributes=True)
        for url in self._superseded:
            storage.remove(url)
        if self._lock.held:  # so these can only be a killed writer's
            for url in storage.list_files(self.url):
                if storage.PARTIAL_FILE.fullmatch(basename(url)):
                    storage.remove(url)


def check_width(n_features: int, source: str) -> None:
    if n_features > MAX_FEATURES:
        raise ValueError(
            f"{source} has {n_features:,} features, above the limit of {MAX_FEATURES:,}; check "
            "that each row is one item, or reduce the dimension"
        )


def missing_values(count: int, dtype: np.dtype) -> Iterator[np.ndarray]:
    """Blocks of NaN or of empty text, for items that lack a column."""
    for start in range(0, count, 1 << 16):
        yield np.full(min(count - start, 1 << 16), "" if dtype.kind == "O" else np.nan, dtype)


def find_repeat(blocks: Callable[[], Iterable[np.ndarray]]) -> tuple[Any, int, int] | None:
    """The first value that occurs twice, with both positions. Only hashes are held in memory."""

    def hashed(block: np.ndarray) -> np.ndarray:
        if block.dtype.kind in "iu":
            return block.astype(np.int64)
        return np.fromiter(map(hash, block.tolist()), np.int64, len(block))

    hashes = np.concatenate([hashed(block) for block in blocks()])
    hashes.sort()
    suspects = np.unique(hashes[1:][hashes[1:] == hashes[:-1]])
    if not len(suspects):
        return None
    seen: dict[Any, int] = {}
    start = 0
    for block in blocks():
        rows = np.flatnonzero(np.isin(hashed(block), suspects))
        for row, value in zip((start + rows).tolist(), block[rows].tolist(), strict=True):
            if seen.setdefault(value, row) != row:
                return value, seen[value], row
        start += len(block)
    return None

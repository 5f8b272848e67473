"""Files given directly as data, converted once into a temporary store."""

from __future__ import annotations

import glob
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from dsubmod.runtime import fingerprints, locks, storage
from dsubmod.runtime.fingerprints import digest
from dsubmod.sources.conversion import convert, first_layout, no_rows_error
from dsubmod.sources.readers.discovery import find_files
from dsubmod.sources.readers.members import revision
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import Remarks
from dsubmod.sources.readers.sources import count_rows
from dsubmod.stores.ground import GroundSet, Rows
from dsubmod.stores.manifest import find_manifest
from dsubmod.stores.store import GroundSetWriter, StoredGround

_PREFIX = "dsubmod-converted-"


class ConvertedGround(GroundSet):
    """Files that cannot be read by row ranges.

    They are converted on first use, or at once if only that tells their number of rows. The
    store lives in the temporary folder for as long as this object. A pickled copy uses that
    store while it exists, and else converts the files again.
    """

    def __init__(self, source: Any, name: str, options: Mapping[str, Any]) -> None:
        self.name = name
        self._remarks = Remarks()
        self._files = find_files(source, name, self._remarks)
        self._options = ReaderOptions(**options)
        self._stamps = list(map(fingerprints.stamp, self._files))
        self._lock = threading.Lock()
        self._store: StoredGround | None = None
        first = first_layout(self._files, self._options, self._remarks, None)
        if first is None:
            raise no_rows_error(self._files)
        self._layout, width = first
        counts = list(map(count_rows, self._files))
        n_items = self._converted().n_items if None in counts else sum(filter(None, counts))
        super().__init__(name, (n_items, width), np.float32)
        self._report()

    def _report(self) -> None:
        self.notes, self.guesses = self._remarks.report(stacklevel=4), self._remarks.guesses

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    @property
    def has_ids(self) -> bool:  # type: ignore[override]
        if self._layout.index is not None:
            return self._converted().has_ids
        return self._layout.id_column is not None

    @property
    def implied_ids(self) -> bool:  # type: ignore[override]
        return self._layout.implied_ids and self.has_ids

    @property
    def column_names(self) -> Any:  # type: ignore[override]
        return self._converted().column_names

    def fingerprint(self) -> str:
        return digest(self._files, self._stamps, list(map(revision, self._files)), self._options)

    def _converted(self) -> StoredGround:
        with self._lock:
            if self._store is None or not os.path.exists(self._store.url):
                self._store = self._convert()
                self._report()
            return self._store

    def _convert(self) -> StoredGround:
        _remove_abandoned()
        folder = tempfile.mkdtemp(prefix=_PREFIX)
        lock = locks.FolderLock(folder)
        cleanup = weakref.finalize(self, _remove, folder, lock, os.getpid())
        url = f"{folder}/store"
        try:
            if lock.held:
                storage.write_bytes(f"{folder}/locked")
            with GroundSetWriter(url) as writer:
                convert(self._files, writer, self._options, self._remarks, None)
                writer.commit()
            for file, stamp in zip(self._files, self._stamps, strict=True):
                if fingerprints.stamp(file) != stamp:
                    raise ValueError(f"{self.name}: {file} has changed since it was opened")
        except BaseException:
            cleanup()
            raise
        return StoredGround(url, find_manifest(url) or {}, self.name)

    def copy_for_workers(self, runner: Any, scratch: Any) -> GroundSet:
        store = self._converted()
        try:
            runner.check_workers([store.url])
        except ValueError:  # they are on other machines
            return super().copy_for_workers(runner, scratch)
        return store

    def read_raw(self, start: int, stop: int) -> Rows:
        return self._converted().read_raw(start, stop)

    def take_raw(self, indices: np.ndarray) -> Rows:
        return self._converted().take_raw(indices)

    def values_raw(self, column: str | None, indices: np.ndarray | None) -> np.ndarray:
        return self._converted().values_raw(column, indices)


def _remove(folder: str, lock: locks.FolderLock, owner: int) -> None:
    if os.getpid() == owner:  # not a forked child
        shutil.rmtree(folder, ignore_errors=True)
        lock.release()


def _remove_abandoned() -> None:
    """Remove the stores of processes that were killed: their locks died with them."""
    pattern = f"{glob.escape(tempfile.gettempdir())}/{_PREFIX}*/locked"
    for folder in map(os.path.dirname, glob.glob(pattern)):
        with suppress(ValueError, OSError):
            lock = locks.FolderLock(folder)
            if lock.held and os.stat(folder).st_uid == os.getuid():
                _remove(folder, lock, os.getpid())

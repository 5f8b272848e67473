"""Where tasks leave arrays for later tasks: in memory, in a local folder or at an fsspec URL."""

import logging
import mmap
import os
import shutil
import uuid
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from urllib.parse import quote, unquote

import numpy as np

from dsubmod.runtime import arrayfile, copies, remote, storage
from dsubmod.runtime.arrayfile import Arrays, Ranges, Span
from dsubmod.runtime.errors import DamagedFileError
from dsubmod.runtime.locations import absolute, is_remote, join

logger = logging.getLogger("dsubmod")

_BLOCK_BYTES = 16 << 20
# An object store takes longer to begin an answer than to send so many bytes.
_HEAD_BYTES, _GAP_BYTES = 16 << 10, 64 << 10

_written: ContextVar[dict[str, int] | None] = ContextVar("written", default=None)


@contextmanager
def track_writes() -> Iterator[dict[str, int]]:
    """Collect the name and CRC-32 of each checkpoint file that this thread writes."""
    checksums: dict[str, int] = {}
    token = _written.set(checksums)
    try:
        yield checksums
    finally:
        _written.reset(token)


class Scratch(ABC):
    """Named groups of arrays, shared by the tasks of one job."""

    url: str | None = None
    keep: bool = False

    @abstractmethod
    def write(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        """Store `arrays`, which must not change afterwards, whole or not at all."""

    @abstractmethod
    def read(self, name: str, ranges: Ranges | None = None) -> Arrays:
        """Return read-only arrays: all, or the fields and first-axis ranges in `ranges`."""

    @abstractmethod
    def remove(self) -> None:
        """Delete everything."""

    def discard(self, name: str) -> None:  # noqa: B027
        """Say that no task will read `name` again. Where room is scarce, it is then deleted."""


class MemoryScratch(Scratch):
    """Scratch for threads: it holds the arrays themselves."""

    def __init__(self) -> None:
        self._groups: dict[str, Arrays] = {}

    def write(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        self._groups[name] = arrayfile.plain_arrays(arrays)

    def read(self, name: str, ranges: Ranges | None = None) -> Arrays:
        group = self._groups[name]
        arrays = {}
        for field, rows in (dict.fromkeys(group) if ranges is None else ranges).items():
            arrays[field] = group[field].view() if rows is None else group[field][slice(*rows)]
            arrays[field].flags.writeable = False
        return arrays

    def held_bytes(self) -> int:
        """Return the size of all that it holds."""
        return sum(array.nbytes for group in self._groups.values() for array in group.values())

    def remove(self) -> None:
        self._groups.clear()

    def discard(self, name: str) -> None:
        self._groups.pop(name, None)


class FolderScratch(Scratch):
    """Scratch with one file per name, all in one folder.

    The folder is flat, so a task that outlives its job cannot bring a removed folder back.
    """

    url: str

    def __init__(self, url: str, keep: bool) -> None:
        self.url = url
        self.keep = keep

    def path(self, name: str) -> str:
        """Return the path or URL of the file that holds `name`."""
        return join(self.url, quote(name, safe="/").replace("/", ",") + ".arrays")

    def names(self) -> list[str]:
        """Return the names that were written."""
        files = sorted(storage.list_names(self.url))
        stems = [file.removesuffix(".arrays") for file in files if file.endswith(".arrays")]
        return [unquote(stem.replace(",", "/")) for stem in stems]

    def write(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        pieces = arrayfile.encode(arrays)
        self._put(self.path(name), pieces)
        if self.keep and (checksums := _written.get()) is not None:
            checksums[name] = crc32(pieces)

    def read(self, name: str, ranges: Ranges | None = None) -> Arrays:
        path = self.path(name)
        try:
            return self._get(path, ranges)
        except FileNotFoundError:
            problem = "it is missing, or this machine cannot see it"
        except ValueError as error:
            problem = str(error)
        raise DamagedFileError(f"cannot read the scratch file {path}: {problem}; run the job again")

    @remote.patient
    def checksum(self, name: str) -> int | None:
        """Return the CRC-32 of the file as it is now, or None if there is none."""
        try:
            with storage.open_file(self.path(name)) as file:
                return crc32(iter(lambda: file.read(_BLOCK_BYTES), b""))
        except FileNotFoundError:
            return None

    @abstractmethod
    def create(self) -> None:
        """Make the folder."""

    @abstractmethod
    def _put(self, path: str, pieces: list[memoryview]) -> None: ...

    @abstractmethod
    def _get(self, path: str, ranges: Ranges | None) -> Arrays: ...


class LocalScratch(FolderScratch):
    """Scratch on a local or network file system."""

    def create(self) -> None:
        # Temporary scratch holds a copy of the user's data, often in a folder shared by all users.
        os.makedirs(self.url, mode=0o777 if self.keep else 0o700, exist_ok=True)

    def held_bytes(self) -> int:
        """Return the size of all its files."""
        held = 0
        for entry in os.scandir(self.url):
            with suppress(FileNotFoundError):
                held += entry.stat().st_size
        return held

    def remove(self) -> None:
        for _ in range(3):  # a cancelled task may add a file while we delete
            shutil.rmtree(self.url, ignore_errors=True)
            if not os.path.exists(self.url):
                return

    def discard(self, name: str) -> None:
        if not self.keep:  # a checkpoint counts a task as done only while its files are there
            with suppress(OSError):
                os.unlink(self.path(name))

    def _put(self, path: str, pieces: list[memoryview]) -> None:
        draft = f"{path}.{uuid.uuid4().hex[:12]}.partial"
        try:
            with open(draft, "wb") as file:
                file.writelines(pieces)
            os.replace(draft, path)
        except OSError as error:
            with suppress(OSError):
                os.unlink(draft)
            argument = "checkpoint" if self.keep else "scratch"
            raise OSError(
                error.errno,
                f"cannot write to {self.url}: {error.strerror}; "
                f"mend that, or choose another place with {argument}=",
            ) from None

    def _get(self, path: str, ranges: Ranges | None) -> Arrays:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size

            def read_at(offset: int, n_bytes: int) -> bytes:
                file.seek(offset)
                return file.read(min(n_bytes, size))

            arrays, mapped = {}, None
            for field, span in arrayfile.locate(lambda n: read_at(0, n), ranges).items():
                if span.end > size:
                    raise ValueError("it is cut short")
                if span.nbytes < copies.MAP_FROM_BYTES:
                    arrays[field] = _as_array(read_at(span.offset, span.nbytes), span)
                    continue
                if mapped is None:
                    mapped = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
                arrays[field] = _as_array(mapped[span.offset : span.end], span)
            return arrays


class RemoteScratch(FolderScratch):
    """Scratch at a URL."""

    def create(self) -> None:
        """The first file makes the folder, where there are folders."""

    def remove(self) -> None:
        try:
            storage.remove(self.url)
        except OSError as error:  # it must not cost the result, or hide the job's own error
            logger.warning("scratch was left behind, so remove it yourself: %s", error)

    def _put(self, path: str, pieces: list[memoryview]) -> None:
        if kept := copies.current.get():
            kept.forget(path)
        storage.write_bytes(path, *pieces)

    def _get(self, path: str, ranges: Ranges | None) -> Arrays:
        """One request for a whole or small file; else one more for each run of wanted bytes."""
        stop = None if ranges is None else _HEAD_BYTES
        fetch, kept = partial(storage.read_bytes, path, 0, stop), copies.current.get()
        head = kept.read(path, stop, fetch) if kept else fetch()

        def read_head(n_bytes: int) -> bytes:
            is_short = len(head) == _HEAD_BYTES < n_bytes
            return storage.read_bytes(path, 0, n_bytes) if is_short else bytes(head[:n_bytes])

        spans = arrayfile.locate(read_head, ranges)
        runs = _runs(span for span in spans.values() if span.nbytes and span.end > len(head))
        replies = zip((start for start, _ in runs), remote.read_ranges(path, runs), strict=True)
        fetched = [(0, head), *replies]
        arrays = {}
        for field, span in spans.items():
            start, content = next(run for run in reversed(fetched) if run[0] <= span.offset)
            wanted = memoryview(content)[span.offset - start : span.end - start]
            arrays[field] = _as_array(wanted, span)
        return arrays


def _runs(spans: Iterable[Span]) -> list[tuple[int, int]]:
    """The ascending ranges of bytes that hold `spans`, joined across small gaps."""
    runs: list[tuple[int, int]] = []
    for start, end in sorted((span.offset, span.end) for span in spans):
        if runs and start - runs[-1][1] <= _GAP_BYTES:
            start = runs.pop()[0]
        runs.append((start, end))
    return runs


def folder_scratch(location: str | os.PathLike, *, keep: bool) -> FolderScratch:
    """Return the scratch that lives in the folder `location`, which need not exist yet."""
    url = absolute(location)
    return RemoteScratch(url, keep) if is_remote(url) else LocalScratch(url, keep)


def crc32(pieces: Iterable[bytes | memoryview]) -> int:
    """Return the CRC-32 of `pieces` joined."""
    checksum = 0
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    return checksum


def _as_array(buffer: bytes | memoryview, span: Span) -> np.ndarray:
    if len(buffer) != span.nbytes:
        raise ValueError("it is cut short")
    return np.ndarray(span.shape, span.dtype, buffer)

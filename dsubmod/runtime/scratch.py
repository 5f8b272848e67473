"""Where tasks leave arrays for later tasks: in memory, in a local folder or at an fsspec URL."""

import mmap
import os
import shutil
import uuid
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from urllib.parse import quote, unquote

import numpy as np

from dsubmod.runtime import arrayfile, remote, storage
from dsubmod.runtime.arrayfile import Arrays, Ranges, Span
from dsubmod.runtime.errors import DamagedFileError
from dsubmod.runtime.locations import absolute, is_remote, join

# Smaller ranges are copied: that is as fast, and each map keeps a file descriptor open.
_MAP_FROM_BYTES = 8 << 20
_BLOCK_BYTES = 16 << 20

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
        partial = f"{path}.{uuid.uuid4().hex[:12]}.partial"
        try:
            with open(partial, "wb") as file:
                file.writelines(pieces)
            os.replace(partial, path)
        except OSError as error:
            with suppress(OSError):
                os.unlink(partial)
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
                if span.offset + span.nbytes > size:
                    raise ValueError("it is cut short")
                if span.nbytes < _MAP_FROM_BYTES:
                    arrays[field] = _as_array(read_at(span.offset, span.nbytes), span)
                    continue
                if mapped is None:
                    mapped = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
                arrays[field] = _as_array(mapped[span.offset : span.offset + span.nbytes], span)
            return arrays


class RemoteScratch(FolderScratch):
    """Scratch at a URL."""

    def create(self) -> None:
        """The first file makes the folder, where there are folders."""

    def remove(self) -> None:
        with suppress(OSError):
            storage.remove(self.url)

    def _put(self, path: str, pieces: list[memoryview]) -> None:
        storage.write_bytes(path, *pieces)

    def _get(self, path: str, ranges: Ranges | None) -> Arrays:
        spans = arrayfile.locate(lambda n: storage.read_bytes(path, 0, n), ranges)
        wanted = {field: span for field, span in spans.items() if span.nbytes}
        starts = [span.offset for span in wanted.values()]
        ends = [span.offset + span.nbytes for span in wanted.values()]
        with remote.access(path) as (fs, file):
            replies = fs.cat_ranges([file] * len(wanted), starts, ends) if wanted else []
            for reply in replies:
                if isinstance(reply, Exception):
                    raise reply
        fetched = dict(zip(wanted, replies, strict=True))
        return {field: _as_array(fetched.get(field, b""), span) for field, span in spans.items()}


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

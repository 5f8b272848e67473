"""Files by path or URL. Local paths never import fsspec, which costs a tenth of a second."""

from __future__ import annotations

import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any
from urllib.parse import unquote

from dsubmod.runtime import locations
from dsubmod.runtime.locations import exists as exists
from dsubmod.runtime.locations import is_remote as is_remote

PathLike = str | os.PathLike[str]


def is_pattern(url: str) -> bool:
    return any(mark in url for mark in "*?[")


def absolute(path: PathLike) -> str:
    """The form of a path or URL that means the same in every process."""
    text = os.fspath(path)
    if text.startswith("file://"):
        text = text.removeprefix("file://")
        text = text if os.path.exists(text) else unquote(text)
    if not text:
        raise ValueError("the path is empty; give a file, folder or URL")
    return locations.absolute(text)


def filesystem(url: str) -> tuple[Any, str]:
    import fsspec

    try:
        # A cached listing would hide what other processes have written since.
        return fsspec.core.url_to_fs(url, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise ValueError(f"cannot open {url}: {error}") from error


def is_folder(url: str) -> bool:
    if not is_remote(url):
        return os.path.isdir(url)
    fs, path = filesystem(url)
    return fs.isdir(path)


def list_names(url: str) -> list[str]:
    if not is_remote(url):
        return os.listdir(url)
    fs, path = filesystem(url)
    names = (entry.rstrip("/") for entry in fs.ls(path, detail=False))
    return [os.path.basename(name) for name in names if name != path]


def list_files(url: str) -> list[str]:
    """Every file under a folder, at any depth."""
    if not is_remote(url):
        return [f"{folder}/{name}" for folder, _, names in os.walk(url) for name in names]
    fs, path = filesystem(url)
    return [fs.unstrip_protocol(found) for found in fs.find(path)]


def match_files(pattern: str) -> list[str]:
    if not is_remote(pattern):
        return [path for path in glob.glob(pattern, recursive=True) if os.path.isfile(path)]
    fs, path = filesystem(pattern)
    found = fs.glob(path, detail=True)
    return [fs.unstrip_protocol(name) for name, info in found.items() if info["type"] == "file"]


def stamp(url: str) -> str:
    """A cheap token that changes whenever the file does (and sometimes when it does not)."""
    if not is_remote(url):
        status = os.stat(url)
        return f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}"
    fs, path = filesystem(url)
    info = fs.info(path)
    keys = ("size", "ETag", "etag", "LastModified", "mtime", "updated", "created")
    return "-".join(str(info[key]) for key in keys if key in info)


def file_size(url: str) -> int:
    if not is_remote(url):
        return os.path.getsize(url)
    fs, path = filesystem(url)
    return fs.size(path)


def open_file(url: str) -> IO[bytes]:
    if not is_remote(url):
        return open(url, "rb")
    fs, path = filesystem(url)
    return fs.open(path, "rb")


def read_bytes(url: str, start: int = 0, stop: int | None = None) -> bytes:
    if is_remote(url):
        fs, path = filesystem(url)
        content = fs.cat_file(path, start=start or None, end=stop)
        whole_file = stop is not None and len(content) > stop - start  # a server without ranges
        return content[start:stop] if whole_file else content
    with open(url, "rb") as file:
        file.seek(start)
        return file.read(-1 if stop is None else stop - start)


def check_writable(url: str, overwrite: bool) -> None:
    """Refuse a file that exists or cannot be created. Missing folders are made on writing."""
    if is_folder(url):
        raise ValueError(f"{url} is a folder; give the name of a file")
    if exists(url) and not overwrite:
        raise ValueError(f"{url} exists; choose another name, or replace it with --overwrite")
    if not is_remote(url):
        folder = os.path.dirname(url)
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        if not os.path.isdir(folder) or not os.access(folder, os.W_OK):
            raise ValueError(f"cannot write {url}: {folder} is not a writable folder")


@contextmanager
def atomic_file(url: str, *, durable: bool = False) -> Iterator[IO[bytes]]:
    """A file that appears whole or not at all; if `durable`, even after a power cut."""
    if is_remote(url):
        import tempfile

        fs, path = filesystem(url)
        with tempfile.NamedTemporaryFile() as local:
            with open(local.name, "wb") as file:
                yield file
            fs.put_file(local.name, path)
        return
    folder, name = os.path.split(os.path.realpath(url))
    os.makedirs(folder, exist_ok=True)
    partial = f"{folder}/.{name[:100]}.{uuid.uuid4().hex[:8]}.partial"
    try:
        with open(partial, "wb") as file:
            yield file
            if durable and not file.closed:
                file.flush()
                os.fsync(file.fileno())
        os.replace(partial, f"{folder}/{name}")
    finally:
        with suppress(FileNotFoundError):
            os.remove(partial)


def write_bytes(url: str, *parts: Any, durable: bool = False) -> None:
    """Write buffers, one after another, as one atomic file."""
    if is_remote(url):
        fs, path = filesystem(url)
        fs.pipe_file(path, b"".join(parts))
        return
    with atomic_file(url, durable=durable) as file:
        file.writelines(parts)


def remove(url: str) -> None:
    """Remove a file or a whole folder, if it is there."""
    with suppress(FileNotFoundError):
        if is_remote(url):
            fs, path = filesystem(url)
            fs.rm(path, recursive=True)
        elif os.path.isdir(url):
            shutil.rmtree(url)
        else:
            os.remove(url)


class FolderLock:
    """Marks a local folder as in use until released or until the process dies.

    Object stores and some network file systems have no locks; there this does nothing.
    """

    def __init__(self, url: str) -> None:
        self._descriptor: int | None = None
        if is_remote(url) or os.name != "posix":
            return
        import fcntl

        self._descriptor = os.open(url, os.O_RDONLY)
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.release()
            raise ValueError(
                f"another process is writing {url}; wait for it to finish and try again"
            ) from None
        except OSError:
            self.release()

    @property
    def held(self) -> bool:
        return self._descriptor is not None

    def release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    __del__ = release

    def __getstate__(self) -> dict[str, None]:
        return {"_descriptor": None}

"""Files by path or URL. Local paths never import fsspec, which costs a tenth of a second."""

from __future__ import annotations

import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from dsubmod.runtime.locations import is_remote


def filesystem(url: str) -> tuple[Any, str]:
    import fsspec

    try:
        # A cached listing would hide what other processes have written since.
        return fsspec.core.url_to_fs(url, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise ValueError(f"cannot open {url}: {error}") from error


def exists(url: str) -> bool:
    """Return whether there is a file or folder at `url` now, whatever was cached."""
    if not is_remote(url):
        return os.path.exists(url)
    fs, path = filesystem(url)
    fs.invalidate_cache()
    return bool(fs.exists(path))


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


def remove_partial_files(folder: str, name: str = "") -> None:
    """Remove what `atomic_file` leaves of files whose names start with `name`."""
    if not is_remote(folder) and os.path.isdir(folder):
        for entry in os.scandir(folder):
            if entry.name.startswith(f".{name}") and entry.name.endswith(".partial"):
                remove(entry.path)

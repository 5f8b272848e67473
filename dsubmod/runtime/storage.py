"""Files by path or URL. Only `match_files` takes a name for a pattern.

fsspec's own `rm`, `mv` and `copy` expand wildcards, so they are not used on a name that has any.
Local paths never import fsspec, which costs a tenth of a second.
"""

from __future__ import annotations

import glob
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from dsubmod.runtime import locations, remote
from dsubmod.runtime.locations import basename, is_remote, is_web, join, parent
from dsubmod.runtime.remote import open_file as open_file

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
PARTIAL_FILE = re.compile(r"\.[^/]+\.[0-9a-f]{8}\.partial")  # a file that is being written
_FINDER_FILE = ".DS_Store"  # macOS leaves one in a folder that was only looked at
_READ_ONLY = ("http", "https", "zip", "tar", "libarchive", "reference", "github")


def exists(url: str) -> bool:
    """Return whether there is a file or folder at `url` now, whatever was cached."""
    if not is_remote(url):
        return os.path.exists(url)
    return details(url) is not None or (is_web(url) and is_folder(url))


@remote.patient
def details(url: str) -> dict[str, Any] | None:
    """What fsspec knows of `url`, or None if nothing is there."""
    try:
        with remote.access(url) as (fs, path):
            fs.invalidate_cache()
            return fs.info(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except PermissionError:
        if is_web(url):  # the answer of a bucket that may not be listed, for a missing file
            return None
        raise


def is_folder(url: str) -> bool:
    if not is_remote(url):
        return os.path.isdir(url)
    found = details(url)
    if not is_web(url):
        return found is not None and found["type"] == "directory"
    # The web has no folders: one shows by a page of links, or by a file whose name we know.
    if found is not None and found.get("mimetype") not in ("text/html", "application/xml"):
        return False
    if any(details(join(url, marker)) for marker in ZARR_MARKERS):
        return True
    return found is not None and bool(list_names(url))


@remote.patient
def list_names(url: str) -> list[str]:
    if not is_remote(url):
        return [name for name in os.listdir(url) if name != _FINDER_FILE]
    with remote.access(url) as (fs, path):
        if remote.has_folders(fs):
            fs.info(path)  # FTP lists a missing folder as an empty one
        found = [entry["name"].rstrip("/") for entry in fs.ls(path, detail=True)]
    if is_web(url):
        return _relative(url, path, found)
    return [os.path.basename(name) for name in found if name != path]


@remote.patient
def list_files(url: str) -> list[str]:
    """Every file under a folder, at any depth."""
    if not is_remote(url):
        files = ((folder, name) for folder, _, names in os.walk(url) for name in names)
        return [f"{folder}/{name}" for folder, name in files if name != _FINDER_FILE]
    with remote.access(url) as (fs, path):
        found = [name for name in fs.find(path) if not name.endswith("/")]
    return [join(url, name) for name in _relative(url, path, found)]


def _relative(url: str, folder: str, paths: list[str]) -> list[str]:
    """Those of fsspec's `paths` that lie in `folder`, from there on."""
    prefix = f"{folder.strip('/')}/".lstrip("/")
    trimmed = (path.strip("/") for path in paths)
    names = [path[len(prefix) :] for path in trimmed if path.startswith(prefix)]
    if is_web(url):  # a page also has links to itself, such as for sorting
        names = [name for name in names if not re.search(r"[?#]|(^|/)\.\.?(/|$)", name)]
    return [name for name in names if name]


def match_files(pattern: str) -> list[str]:
    """The files that match. Leading folders that exist as written are not patterns."""
    folder = parent(pattern)
    while locations.is_pattern(folder) and not is_folder(folder):
        folder = parent(folder)
    rest = locations.relative(pattern, folder)
    if not is_remote(pattern):
        found = glob.glob(os.path.join(glob.escape(folder), rest), recursive=True)
        return list(filter(os.path.isfile, found))
    with remote.access(folder) as (fs, path):
        matches = fs.glob(f"{glob.escape(path).rstrip('/')}/{rest}", detail=True)
    found = [name for name, info in matches.items() if info["type"] == "file"]
    return [join(folder, name) for name in _relative(folder, path, found)]


@remote.patient
def file_size(url: str) -> int:
    if not is_remote(url):
        return os.path.getsize(url)
    with remote.access(url) as (fs, path):
        size = fs.size(path)
    if size is None:
        with open_file(url) as file:
            return file.seek(0, os.SEEK_END)
    return size


def read_bytes(url: str, start: int = 0, stop: int | None = None) -> bytes:
    if not is_remote(url):
        with open(url, "rb") as file:
            file.seek(start)
            return file.read(-1 if stop is None else stop - start)
    if locations.protocol(url) == "s3":  # given no range, s3fs would first ask for the size
        return remote.read_ranges(url, [(start, stop)])[0]
    return _read_remote(url, start, stop)


@remote.patient
def _read_remote(url: str, start: int, stop: int | None) -> bytes:
    with remote.access(url, cached=stop is not None and is_web(url)) as (fs, path):
        content = fs.cat_file(path, start=start or None, end=stop)
    whole_file = stop is not None and len(content) > stop - start  # a server without ranges
    return content[start:stop] if whole_file else content


def check_writable(url: str, overwrite: bool) -> None:
    """Refuse a file that exists or cannot be created. Missing folders are made on writing."""
    check_place(url)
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


def check_place(url: str) -> None:
    """Refuse to write to a web server, into an archive, or in a bucket that does not exist."""
    protocol = locations.protocol(url)
    if protocol in _READ_ONLY:
        raise ValueError(
            f"cannot write {url}: {protocol}:// is only read; give a path, or a URL such as s3://"
        )
    if protocol in remote.BUCKET_PROTOCOLS:
        bucket = locations.with_path(url, "")
        with suppress(PermissionError):  # one may be allowed only some keys of it
            if not exists(bucket):
                raise ValueError(f"cannot write {url}: there is no bucket {bucket}; create it")


@contextmanager
def atomic_file(url: str, *, durable: bool = False) -> Iterator[IO[bytes]]:
    """A file that appears whole or not at all; if `durable`, even after a power cut."""
    if is_remote(url):
        with tempfile.NamedTemporaryFile() as local:
            with open(local.name, "wb") as file:
                yield file
            _upload(url, lambda fs, path: fs.put_file(local.name, path))
        return
    folder, name = os.path.split(os.path.realpath(url))
    os.makedirs(folder, exist_ok=True)
    partial = f"{folder}/{_partial_name(name)}"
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
        _upload(url, lambda fs, path: fs.pipe_file(path, b"".join(parts)))
        return
    with atomic_file(url, durable=durable) as file:
        file.writelines(parts)


def copy_file(source: str, target: str) -> None:
    """Copy a file within one remote file system."""
    with remote.access(source) as (fs, path):
        on_server = not remote.has_folders(fs)
    if on_server:
        _upload(target, lambda fs, new: fs.cp_file(path, new))
    else:
        write_bytes(target, read_bytes(source))


@remote.patient
def _upload(url: str, send: Callable[[Any, str], object]) -> None:
    from fsspec import AbstractFileSystem

    with remote.access(url) as (fs, path):
        if not remote.has_folders(fs):
            send(fs, path)
            return
        folder = os.path.dirname(path)
        for attempts_left in reversed(range(folder.count("/") + 2)):
            try:
                fs.makedirs(folder, exist_ok=True)
                break
            except Exception:  # another task may be making the same folders, one after another
                if not attempts_left:
                    raise
        if type(fs).mv is AbstractFileSystem.mv:  # it cannot rename, only copy
            send(fs, path)
            return
        partial = os.path.join(folder, _partial_name(basename(url)))
        try:
            send(fs, partial)
            fs.mv(partial, path)
        except BaseException:
            with suppress(Exception):
                fs.rm_file(partial)
            raise


def _partial_name(name: str) -> str:
    stem = name.encode(errors="ignore")[:200].decode(errors="ignore")  # a name has 255 bytes
    return f".{stem[:100]}.{uuid.uuid4().hex[:8]}.partial"


def remove(url: str) -> None:
    """Remove a file or a whole folder, if it is there. Of a bucket, only the content goes."""
    with suppress(FileNotFoundError):
        if is_remote(url):
            _remove_remote(url)
        elif os.path.isdir(url) and not os.path.islink(url):
            shutil.rmtree(url)
        else:
            os.remove(url)


@remote.patient
def _remove_remote(url: str) -> None:
    with remote.access(url) as (fs, path):
        fs.invalidate_cache()
        if remote.has_folders(fs) or not fs.async_impl:
            _remove_tree(fs, fs.info(path))
            return
        files = [name for name in fs.find(path) if not name.endswith("/")]
        if files and not any(map(glob.has_magic, files)):
            fs.rm(files)  # a thousand to a request
            return
        for name in files:
            fs.rm_file(name)


def _remove_tree(fs: Any, entry: dict[str, Any]) -> None:
    if entry["type"] != "directory" or entry.get("islink"):
        fs.rm_file(entry["name"])
        return
    for inner in fs.ls(entry["name"], detail=True):
        _remove_tree(fs, inner)
    with suppress(FileNotFoundError):  # it may have gone with its last file
        fs.rmdir(entry["name"])


def remove_partial_files(folder: str, name: str = "") -> None:
    """Remove what a killed `atomic_file` left of local files whose names start with `name`."""
    if not is_remote(folder) and os.path.isdir(folder):
        for entry in os.scandir(folder):
            if entry.name.startswith(f".{name}") and PARTIAL_FILE.fullmatch(entry.name):
                remove(entry.path)

"""Tokens that tell whether values, files and folders have changed.

Stores and run folders keep them, so a token for the same thing stays the same across releases.
"""

from __future__ import annotations

import hashlib
import os
import uuid
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from dsubmod.runtime import locations, storage
from dsubmod.runtime.locations import is_remote
from dsubmod.runtime.remote import BUCKET_PROTOCOLS
from dsubmod.runtime.threads import heartbeat

_BLOCK_BYTES = 4 << 20
_HASH_UP_TO_BYTES = 64 << 20
_AT_ONCE = 10  # requests; the size of botocore's pool of connections
_CONCURRENT = (*BUCKET_PROTOCOLS, "http", "https")  # FTP, say, has one connection for all threads
# What fsspec's file systems call a tag of the content, and the time of the last change.
_TAGS = ("ETag", "etag", "blob_id", "sha")
_TIMES = (
    *("LastModified", "mtime", "updated", "created"),
    *("Last-Modified", "modify", "modificationTime"),
)


def digest(*parts: Any) -> str:
    """A short hash of arrays and of other values with a stable repr."""
    state = hashlib.sha256()
    for part in parts:
        if not isinstance(part, np.ndarray):
            state.update(repr(part).encode())
            continue
        state.update(repr((part.shape, part.dtype.str)).encode())
        step = 1 << max((_BLOCK_BYTES // max(part[:1].nbytes, 1)).bit_length() - 1, 0)
        for start in range(0, len(part), step):
            block = np.ascontiguousarray(part[start : start + step])
            state.update(repr(block.tolist()).encode() if block.dtype.kind == "O" else block.data)
    return state.hexdigest()[:32]


def stamp(url: str) -> str:
    """A cheap token that changes whenever the file does (and sometimes when it does not)."""
    if not is_remote(url):
        status = os.stat(url)
        return f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}"
    parts = locations.split(url)
    # A cache may serve an older file than its server describes, and archives often fake times.
    is_chained = parts.caches or parts.tail.startswith("::")
    info = {} if is_chained else storage.details(url) or {}
    known = {key: info[key] for key in ("size", *_TAGS, *_TIMES) if info.get(key) is not None}
    has_tag, has_time = (not known.keys().isdisjoint(keys) for keys in (_TAGS, _TIMES))
    # Many servers count in seconds, and a small file can be written twice in one.
    if has_tag or (has_time and known.get("size", 0) > _BLOCK_BYTES):
        return "-".join(map(str, known.values()))
    if (content := checksum(url)) is None:
        raise FileNotFoundError(f"{url} does not exist")
    return content


def stamps(urls: Sequence[str]) -> list[str]:
    """The `stamp` of each file. A server is asked about many at once."""
    if not urls or locations.protocol(urls[0]) not in _CONCURRENT:
        return list(map(stamp, urls))
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        return list(pool.map(stamp, urls))


def checksum(url: str) -> str | None:
    """The SHA-256 of a file, or None if it does not exist."""
    state = hashlib.sha256()
    try:
        with storage.open_file(url) as file:
            while block := file.read(_BLOCK_BYTES):
                heartbeat()
                state.update(block)
    except FileNotFoundError:
        return None
    return state.hexdigest()


def signature(url: str) -> Any:
    """Return something that changes when the file or folder at `url` does."""
    if storage.is_folder(url):
        if locations.is_web(url):  # its listing, if any, need not be whole, so we cannot tell
            return uuid.uuid4().hex
        files = sorted(storage.list_files(url))
        return list(zip(map(locations.identity, files), stamps(files), strict=True))
    return checksum(url) if storage.file_size(url) <= _HASH_UP_TO_BYTES else stamp(url)

"""Tokens that tell whether values, files and folders have changed.

Stores and run folders keep them, so a token for the same thing stays the same across releases.
"""

from __future__ import annotations

import hashlib
import os
from typing import Any

import numpy as np

from dsubmod.runtime import storage
from dsubmod.runtime.locations import is_remote
from dsubmod.runtime.threads import heartbeat

_BLOCK_BYTES = 4 << 20
_HASH_UP_TO_BYTES = 64 << 20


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
    fs, path = storage.filesystem(url)
    info = fs.info(path)
    keys = ("size", "ETag", "etag", "LastModified", "mtime", "updated", "created")
    return "-".join(str(info[key]) for key in keys if key in info)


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
        return [(file, stamp(file)) for file in sorted(storage.list_files(url))]
    return checksum(url) if storage.file_size(url) <= _HASH_UP_TO_BYTES else stamp(url)

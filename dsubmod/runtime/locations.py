"""Paths and fsspec URLs, treated alike. Local paths never import fsspec."""

import os
from typing import Any


def is_remote(url: str) -> bool:
    """Return whether `url`, as `absolute` returns it, needs fsspec."""
    return "://" in url


def absolute(location: str | os.PathLike, base: str = "") -> str:
    """Return a URL or an absolute path without a final slash; relative paths start at `base`."""
    text = os.fspath(location).removeprefix("file://")
    if is_remote(text):
        return text.rstrip("/")
    return os.path.abspath(os.path.join(base, os.path.expanduser(text)))


def filesystem(url: str) -> tuple[Any, str]:
    """Return the fsspec file system of `url` and the path within it."""
    import fsspec

    try:
        return fsspec.core.url_to_fs(url)
    except ImportError as error:
        raise ValueError(f"cannot open {url}: {error}") from None


def exists(url: str) -> bool:
    """Return whether there is a file or folder at `url` now, whatever was cached."""
    if not is_remote(url):
        return os.path.exists(url)
    fs, path = filesystem(url)
    fs.invalidate_cache()
    return bool(fs.exists(path))

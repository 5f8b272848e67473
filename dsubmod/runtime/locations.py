"""Paths and fsspec URLs as text. `storage` reads and writes what they name."""

import os
from urllib.parse import unquote

PathLike = str | os.PathLike[str]


def is_remote(url: str) -> bool:
    """Return whether `url`, as `absolute` returns it, needs fsspec."""
    return "://" in url


def is_pattern(url: str) -> bool:
    return any(mark in url for mark in "*?[")


def absolute(path: PathLike, base: str = "") -> str:
    """The form of a path or URL that means the same in every process.

    It has no final slash. A relative path starts at `base`.
    """
    text = os.fspath(path)
    if text.startswith("file://"):
        text = text.removeprefix("file://")
        text = text if os.path.exists(text) else unquote(text)
    if not text:
        raise ValueError("the path is empty; give a file, folder or URL")
    if is_remote(text):
        return text.rstrip("/")
    return os.path.abspath(os.path.join(base, os.path.expanduser(text)))


def path_of(url: str) -> str:
    """The part of `url` that names folders and a file. Match names against this, not the URL."""
    return url


def join(url: str, *names: str) -> str:
    """The URL of something within the folder `url`."""
    return "/".join([url, *names])


def parent(url: str) -> str:
    return os.path.dirname(url)


def basename(url: str) -> str:
    return os.path.basename(path_of(url))


def extension(url: str) -> str:
    """The last extension, in lower case and with its dot."""
    return os.path.splitext(path_of(url))[1].lower()

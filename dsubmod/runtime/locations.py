"""Paths and fsspec URLs as text. `storage` reads and writes what they name.

A URL is more than its path. It may hold a login, a query, and a chain of file systems, as in
``zip://part.csv::https://user:password@host/all.zip?signature``. So build URLs with `join`, and
match names against `path_of`.
"""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote

PathLike = str | os.PathLike[str]

# These name a file within whatever the next link of the chain names.
_CONTAINERS = ("zip", "tar", "libarchive", "dir", "reference")
_WITHOUT_HOST = (*_CONTAINERS, "memory", "file", "local")
_ALIASES = {"s3a": "s3", "gcs": "gs", "az": "abfs", "ssh": "sftp", "local": "file"}
_CACHES = re.compile(r"(?:(?:simplecache|filecache|blockcache|cached)(?:://)?::)*")
_NEXT_LINK = re.compile(r"::(?=(?:\w+::)*[\w+.-]+://)")

_HIDDEN = "***"
# A port or a chain also follows a colon, and GitHub's URLs are organisation:repository@commit.
_PASSWORD = re.compile(r"(?<!github)(://[^/:@\s]*:)(?!:)(?:[^/]*|(?![0-9]*/)[^@\s]*)@")
_LOGIN_TOKEN = re.compile(r"(https?://)[^/:@\s]+@")
_QUERY = re.compile(r"(https?://[^?\n]*\?)([^\s'\"]+)(?<![;:,.)])")
# The parameters of S3's, Google's, CloudFront's and Azure's signatures. None chooses the file.
_SIGNING = re.compile(
    r"(x-amz-.*|x-goog-.*|awsaccesskeyid|googleaccessid|signature|expires|policy|key-pair-id"
    r"|sig|s[eprtv]|spr|sk(oid|tid|[estv]))=",
    re.IGNORECASE,
)


class Url(str):
    """A URL that leaves out its password and query when it is formatted into a message."""

    def __format__(self, spec: str) -> str:
        return format(hide_secrets(self), spec)

    def __repr__(self) -> str:
        return repr(identity(self))  # fingerprints hash this


class Parts(NamedTuple):
    """A URL, cut around its path."""

    caches: str  # as in "simplecache::"
    protocol: str  # empty for a local path
    host: str  # or bucket, with the login
    path: str
    tail: str  # the query, or the rest of the chain

    def url(self) -> str:
        if not self.protocol:
            return self.path
        url = "".join([self.caches, self.protocol, "://", self.host, self.path, self.tail])
        return url if hide_secrets(url) == url else Url(url)


def split(url: str) -> Parts:
    if not is_remote(url):
        return Parts("", "", "", url, "")
    rest = url[found.end() :] if (found := _CACHES.match(url)) else url
    caches = url[: len(url) - len(rest)]
    protocol, rest = re.split("://|(?=::)|$", rest, maxsplit=1)
    if protocol in ("http", "https"):
        end = re.search("[?#]", rest)
    else:
        end = re.search("::", rest) if protocol in _CONTAINERS else _NEXT_LINK.search(rest)
    rest, tail = (rest[: end.start()], rest[end.start() :]) if end else (rest, "")
    host = "" if protocol in _WITHOUT_HOST else rest.partition("/")[0]
    return Parts(caches, protocol, host, rest[len(host) :], tail)


def is_remote(url: str) -> bool:
    """Return whether `url`, as `absolute` returns it, needs fsspec."""
    return "://" in url


def protocol(url: str) -> str:
    """The usual name of the file system that holds `url`."""
    name = split(url).protocol or "file"
    return _ALIASES.get(name, name)


def is_web(url: str) -> bool:
    return protocol(url) in ("http", "https")


def is_pattern(url: str) -> bool:
    """Whether `url` has wildcards. They count only for an input that does not exist as written."""
    return any(mark in path_of(url) for mark in "*?[")


def absolute(path: PathLike, base: str = "") -> str:
    """The form of a path or URL that means the same in every process.

    It has no final slash. A relative path starts at `base`.
    """
    text = os.fspath(path)
    if not text:
        raise ValueError("the path is empty; give a file, folder or URL")
    if text.startswith("file://"):
        text = _from_file_url(text)
    if not is_remote(text):
        return os.path.abspath(os.path.join(base, os.path.expanduser(text)))
    parts = split(text)
    if parts.tail.startswith("::") and not is_remote(parts.tail):  # an archive on this machine
        parts = parts._replace(tail="::" + absolute(parts.tail[2:], base))
    return parts._replace(path=parts.path.rstrip("/")).url()


def _from_file_url(url: str) -> str:
    """People write such URLs with and without escapes, so a name that exists is taken as it is."""
    path = re.sub("^file://(localhost(?=/))?", "", url)
    escaped = re.match("[^%]*%[^/]*", path)
    return path if escaped and os.path.exists(escaped[0]) else unquote(path)


def path_of(url: str) -> str:
    """The part of `url` that names folders and a file."""
    return split(url).path


def with_path(url: str, path: str) -> str:
    """Another path on the file system of `url`, with the same login and query."""
    return split(url)._replace(path=path).url()


def join(url: str, *names: str) -> str:
    """The URL of something within the folder `url`."""
    parts = split(url)
    folder = [parts.path.rstrip("/")] if parts.path or parts.host else []
    return parts._replace(path="/".join([*folder, *names])).url()


def child(url: str, name: str) -> str:
    """As `join`, for a name that is not spelled as URLs on the web must be."""
    return join(url, quote(name) if is_web(url) else name)


def relative(url: str, folder: str) -> str:
    """The path of `url` from `folder` on, which holds it."""
    return path_of(url)[len(path_of(folder)) :].lstrip("/")


def is_within(url: str, folder: str) -> bool:
    """Whether `url` is `folder` or lies in it, under any name of either."""
    inner, outer = split(identity(url)), split(identity(folder))
    paths = [p.path if p.protocol else os.path.realpath(p.path) for p in (inner, outer)]
    same_place = inner._replace(path="") == outer._replace(path="")
    if same_place and f"{paths[0]}/".startswith(paths[1].rstrip("/") + "/"):
        return True
    return same_place and not inner.protocol and _is_within_on_disk(*paths)


def _is_within_on_disk(path: str, folder: str) -> bool:
    """Names that differ may be one file, such as by their case on macOS."""
    for place in (Path(path), *Path(path).parents):
        with suppress(OSError):
            if place.samefile(folder):
                return True
    return False


def parent(url: str) -> str:
    """The folder that holds `url`. The root of a file system or bucket is its own parent."""
    if not is_remote(url):
        return os.path.dirname(url)
    return with_path(url, path_of(url).rpartition("/")[0])


def basename(url: str) -> str:
    return os.path.basename(path_of(url))


def extension(url: str) -> str:
    """The last extension, in lower case and with its dot."""
    return os.path.splitext(path_of(url))[1].lower()


def hide_secrets(text: str) -> str:
    """`text` without the passwords and queries of the URLs in it."""
    if "://" not in text:
        return str(text)
    text = _LOGIN_TOKEN.sub(rf"\1{_HIDDEN}@", _PASSWORD.sub(rf"\1{_HIDDEN}@", text))
    return str(_QUERY.sub(rf"\1{_HIDDEN}", text))


def identity(url: str) -> str:
    """A name for `url` to compare and store, which has no secret in it.

    It stays the same under another name of the protocol, a new password or a new signature. The
    rest of a query may choose the file, and may be a secret, so a hash stands for it.
    """
    parts = split(url)._replace(caches="", protocol=protocol(url))
    if parts.protocol == "file":
        return str(parts.path)
    query = _QUERY.search(url)
    if query and query[2].startswith(_HIDDEN):  # it is such a name already
        return str(url)
    fields = query[2].split("&") if query else []
    choosing = [field for field in fields if not _SIGNING.match(field)]
    mark = "-" + hashlib.sha256("&".join(choosing).encode()).hexdigest()[:12] if choosing else ""
    return hide_secrets(parts.url()) + mark

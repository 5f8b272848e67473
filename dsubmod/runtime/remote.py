"""What `storage` needs of fsspec: file systems, their errors, and the oddities of web servers."""

from __future__ import annotations

import errno
import io
import os
import random
import re
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial, wraps
from typing import IO, Any, ParamSpec, TypeVar

from dsubmod.runtime import locations
from dsubmod.runtime.threads import heartbeat

BUCKET_PROTOCOLS = ("s3", "gs", "abfs")
_BLOCK_BYTES = 4 << 20
# In a path, fsspec would take these for the start of a query, a fragment or a chain, and so reach
# another file. Unicode's noncharacters stand in for them while it parses the URL.
_MASKS = {"?": "\ufdd0", "#": "\ufdd1", ":": "\ufdd2"}
_MASK = str.maketrans(_MASKS)
_UNMASK = str.maketrans({mask: mark for mark, mask in _MASKS.items()})
_STATUS_CODES = {
    **dict.fromkeys((401, 403), errno.EACCES),
    **dict.fromkeys((404, 410), errno.ENOENT),
    **dict.fromkeys((429, 500, 502, 503, 504), errno.EBUSY),
}
_PASSING = (errno.EBUSY, getattr(errno, "EREMOTEIO", errno.EBUSY))  # s3fs has the latter for 500
_FIRST_PAUSE, _LONGEST_PAUSE, PATIENCE = 0.1, 10.0, 60.0  # seconds
_jitter = random.SystemRandom()  # keeps workers out of step, and leaves the user's seed alone

P = ParamSpec("P")
T = TypeVar("T")


def patient(request: Callable[P, T]) -> Callable[P, T]:
    """Repeat a request while its server says that it is busy, for `PATIENCE` seconds.

    S3's client gives up after five tries and the web's after one, and a job makes millions.
    """

    @wraps(request)
    def repeated(*arguments: P.args, **options: P.kwargs) -> T:
        deadline, pause = time.monotonic() + PATIENCE, _FIRST_PAUSE
        while True:
            try:
                return request(*arguments, **options)
            except OSError as error:
                if error.errno not in _PASSING or time.monotonic() > deadline:
                    raise
            heartbeat()
            time.sleep(pause * _jitter.uniform(0.5, 1))
            pause = min(2 * pause, _LONGEST_PAUSE)

    return repeated


@contextmanager
def access(url: str, *, cached: bool = False) -> Iterator[tuple[Any, str]]:
    """Yield the file system of `url` and the path within it.

    What goes wrong in the block becomes an OSError that shows no secret. A cache in the URL's
    chain is used only if `cached`, as it would hide what has been written since.
    """
    import fsspec

    parts = locations.split(url)
    if parts.protocol in ("zip", "tar") and parts.tail:
        # Given the archive's URL, fsspec would take it for a pattern.
        archive = open_file(locations.absolute(parts.tail.removeprefix("::")))
        with plain_errors(url):
            yield fsspec.filesystem(parts.protocol, fo=archive), parts.path.strip("/")
        return
    parts = parts._replace(caches=parts.caches if cached else "", path=parts.path.translate(_MASK))
    options = {"use_listings_cache": False}
    if locations.is_web(url) and not parts.caches and re.fullmatch(r"[!-~]+\?[!-~]+", url):
        options["encoded"] = True  # quoting a signed URL anew can break its signature
    with plain_errors(url):
        fs, path = fsspec.core.url_to_fs(str(parts.url()), **options)
        yield fs, path.translate(_UNMASK)


@contextmanager
def plain_errors(url: str) -> Iterator[None]:
    """Each file system has errors of its own, and many quote the whole URL."""
    try:
        yield
    except Exception as error:
        # fsspec reports any failure to describe a file on the web as its absence.
        disguised = isinstance(error, FileNotFoundError) and locations.is_web(url)
        raise _plain_error((disguised and error.__cause__) or error, url) from None


def _plain_error(error: BaseException, url: str) -> Exception:
    reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
    reason = locations.hide_secrets(reason)
    if reason.startswith("Port could not"):  # urllib goes on to quote a part of the password
        reason = "its port is no number, or its password holds one of / ? #"
    if isinstance(error, ImportError | ValueError):
        return ValueError(f"cannot open {url}: {reason}")
    code = getattr(error, "errno", None)
    if isinstance(status := getattr(error, "status", None), int):
        code, reason = _STATUS_CODES.get(status), f"the server answers with status {status}"
    elif isinstance(error, FileNotFoundError) or reason.startswith("550 No such"):  # as FTP has it
        code, reason = errno.ENOENT, os.strerror(errno.ENOENT)
    elif isinstance(error, PermissionError):
        code = errno.EACCES
    return OSError(code or errno.EIO, f"cannot access {url}: {reason}")


def has_folders(fs: Any) -> bool:
    """Whether folders must be made and removed, as on a disk, and a file can be seen half written.

    Otherwise `fs` is an object store, where making a folder would make a bucket.
    """
    fs = getattr(fs, "fs", fs)  # what dir:// wraps
    return not fs.async_impl and "memory" not in fs.protocol


@patient
def read_ranges(url: str, ranges: Sequence[tuple[int, int | None]]) -> list[bytes]:
    """What a file has of each range of bytes, fetched all at once where the file system can."""
    if not ranges:
        return []
    starts, ends = map(list, zip(*ranges, strict=True))
    with access(url) as (fs, path):
        replies = fs.cat_ranges([path] * len(ranges), starts, ends)
        for reply in replies:
            if isinstance(reply, Exception) and not _is_beyond_the_end(reply):
                raise reply
    return [b"" if isinstance(reply, Exception) else reply for reply in replies]


def _is_beyond_the_end(error: Exception) -> bool:
    answer = getattr(error.__cause__, "response", None)  # botocore's
    return isinstance(answer, dict) and answer.get("Error", {}).get("Code") == "InvalidRange"


@patient
def open_file(url: str) -> IO[bytes]:
    """A file for reading, which can seek."""
    if not locations.is_remote(url):
        return open(url, "rb")
    if locations.is_web(url) and not locations.split(url).caches:
        return io.BufferedReader(_WebFile(url), _BLOCK_BYTES)
    with access(url, cached=True) as (fs, path):
        file = fs.open(path, "rb")
        with suppress(AttributeError):
            file.owner = fs  # an archive is closed when its file system is collected
        return file


class _WebFile(io.RawIOBase):
    """A seekable file on a web server, also on one that knows no ranges or sizes.

    From such a server the file is downloaded as far as it is read.
    """

    def __init__(self, url: str) -> None:
        self._url, self._position = url, 0
        self._resources = ExitStack()
        self.name = locations.basename(url)  # tells fsspec how an archive is compressed
        with access(url) as (fs, path):
            headers = {**fs.kwargs.get("headers", {}), "Accept-Encoding": "identity"}
            # A block size of 0 asks for a stream, and giving a size spares a request.
            download = partial(fs.open, path, block_size=0, size=1)
            try:
                stream = download(headers={**headers, "Range": "bytes=0-"})
            except Exception as error:
                if getattr(error, "status", None) != 416:  # an empty file has no such range
                    raise
                stream = download(headers=headers)
            self._stream = self._resources.enter_context(stream)
        size = stream.r.headers.get("Content-Range", "").rpartition("/")[2]
        self._size = int(size) if size.isdigit() else None
        self._download: IO[bytes] | None = None
        if self._size is None:
            self._download = self._resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        else:
            self._resources.close()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            offset += self._available(2**63)
        self._position = offset + (self._position if whence == os.SEEK_CUR else 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        start = self._position
        stop = self._available(start + len(buffer))
        if stop <= start:
            return 0
        if self._download is None:
            (content,) = read_ranges(self._url, [(start, stop)])
        else:
            self._download.seek(start)
            content = self._download.read(stop - start)
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)

    def readall(self) -> bytes:
        return self.read(max(self._available(2**63) - self._position, 0)) or b""

    def close(self) -> None:
        self._resources.close()
        super().close()

    def _available(self, wanted: int) -> int:
        """How many of the first `wanted` bytes the file has."""
        if self._size is not None:
            return min(self._size, wanted)
        assert self._download is not None
        self._download.seek(0, os.SEEK_END)
        with plain_errors(self._url):
            while self._size is None and self._download.tell() < wanted:
                if not self._download.write(self._stream.read(_BLOCK_BYTES)):
                    self._size = self._download.tell()
        return min(self._download.tell(), wanted)

"""A process's copies of what it has fetched from scratch at a URL.

Every task of a search reads most of the index, so without copies the traffic would grow with the
tasks times the index. They last for one round of tasks, during which no file changes but by the
task that writes it. They lie in one nameless temporary file, which no crash can leave behind.
"""

import mmap
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

from dsubmod.runtime.resources import is_in_memory

# Smaller ranges are copied: that is as fast, and each map keeps a file descriptor open.
MAP_FROM_BYTES = 8 << 20
_SHARE_OF_FREE = 0.5  # of what is still free, so that many workers on a host leave some too
_MOST_IN_MEMORY = 256 << 20  # where the temporary folder takes memory that no plan allows for


class Copies:
    """The starts of files, or whole files. Once there is no more room, the rest is not kept."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._file: Any = None
        self._end = 0
        self._places: dict[str, dict[int | None, tuple[int, int]]] = {}

    def read(self, url: str, stop: int | None, fetch: Callable[[], bytes]) -> bytes | memoryview:
        """The bytes of `url` before `stop`, which `fetch` gets unless they are here."""
        with self._lock:
            if place := self._places.get(url, {}).get(stop):
                return self._read(*place)
        content = fetch()
        with self._lock, suppress(OSError):  # a full or missing folder only costs time
            self._keep(url, stop, content)
        return content

    def forget(self, url: str) -> None:
        with self._lock:
            self._places.pop(url, None)

    def _read(self, offset: int, size: int) -> bytes | memoryview:
        if size < MAP_FROM_BYTES:
            self._file.seek(offset)
            return self._file.read(size)
        mapped = mmap.mmap(self._file.fileno(), size, access=mmap.ACCESS_READ, offset=offset)
        return memoryview(mapped)

    def _keep(self, url: str, stop: int | None, content: bytes) -> None:
        end = self._end + len(content)
        if stop in self._places.get(url, ()) or not _has_room(end):
            return
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._file.seek(self._end)
        if self._file.write(content) == len(content):
            self._places.setdefault(url, {})[stop] = (self._end, len(content))
            self._end = end + -end % mmap.ALLOCATIONGRANULARITY


def _has_room(n_bytes: int) -> bool:
    folder = tempfile.gettempdir()
    if n_bytes > _MOST_IN_MEMORY and is_in_memory(folder):
        return False
    return n_bytes <= _SHARE_OF_FREE * shutil.disk_usage(folder).free


current: ContextVar[Copies | None] = ContextVar("copies", default=None)


class Keeper:
    """Holds a job's copies in one process. Each worker that it is sent to gets an empty one."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._round, self._copies = -1, Copies()

    def __reduce__(self) -> tuple:
        return Keeper, ()

    def of_round(self, number: int) -> Copies:
        """The copies of one round of tasks. Those of any other are dropped."""
        with self._lock:
            if number != self._round:
                self._round, self._copies = number, Copies()
            return self._copies


def with_copies(func: Callable[..., Any], n_round: int, keeper: Keeper, *arguments: Any) -> Any:
    """Run a task with the copies of its round."""
    token = current.set(keeper.of_round(n_round))
    try:
        return func(*arguments)
    finally:
        current.reset(token)

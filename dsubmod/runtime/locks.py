"""Locks on local files and folders, which the system frees when their process dies."""

from __future__ import annotations

import os
from typing import Any

from dsubmod.runtime.locations import is_remote


def try_lock(file: Any, exclusive: bool) -> bool | None:
    """Return whether the lock was taken, or None if the file system has no locks."""
    try:
        import fcntl

        fcntl.flock(file, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (OSError, ImportError):
        return None
    return True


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

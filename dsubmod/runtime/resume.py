"""Skipping the tasks that a checkpoint already holds.

A finished task leaves a record: its result, and the checksum of every file it wrote. It is reused
only if the record and all those files still match; anything else is computed again.
"""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from dsubmod.runtime import arrayfile
from dsubmod.runtime.arrayfile import Arrays
from dsubmod.runtime.errors import DamagedFileError
from dsubmod.runtime.locations import absolute, join
from dsubmod.runtime.scratch import FolderScratch, crc32, folder_scratch, track_writes

# Part of the folder's name, so a checkpoint in any other format is never opened.
FORMAT_VERSION = 1

_FILES = ".files"
_CHECKSUM = ".checksum"

_tally: ContextVar[Counter[str] | None] = ContextVar("tally", default=None)


def job_folder(checkpoint: str | os.PathLike, key: str) -> str:
    """Return a job's subfolder of `checkpoint`. `key` is a hash of all that determines the job."""
    if not isinstance(checkpoint, str | os.PathLike) or not os.fspath(checkpoint):
        raise TypeError(f"checkpoint must be the path or URL of a folder, not {checkpoint!r}")
    return join(absolute(checkpoint), f"job-v{FORMAT_VERSION}-{key[:24]}")


@contextmanager
def count_tasks() -> Iterator[Counter[str]]:
    """Count the checkpointed tasks of the block, as ``"computed"`` and ``"reused"``."""
    tally = Counter(computed=0, reused=0)
    token = _tally.set(tally)
    try:
        yield tally
    finally:
        _tally.reset(token)


class Checkpoint:
    """Runs a job's named rounds of tasks, reusing those that `scratch` holds."""

    def __init__(self, scratch: FolderScratch) -> None:
        self._scratch = scratch
        # A rerun may cut the job into other tasks, or round differently on another processor.
        # Records are therefore named after all that came before them, bit for bit.
        self._history = hashlib.sha256()

    def map(
        self,
        run: Callable[[Callable[..., Any], list[tuple]], list],
        name: str,
        func: Callable[..., Arrays | None],
        tasks: list[tuple],
    ) -> tuple[list[Arrays], int]:
        """Return the results of `tasks`, which `run` executes, and how many were reused."""
        recorded = [
            (f"done/{name}/{position}-of-{len(tasks)}-{self._digest(task)}", *task)
            for position, task in enumerate(tasks)
        ]
        outcomes = run(partial(_run_or_reuse, func, self._scratch), recorded)
        results, checksums, reused = zip(*outcomes, strict=True)
        self._history.update(repr(checksums).encode())
        if (tally := _tally.get()) is not None:
            tally.update(computed=len(tasks) - sum(reused), reused=sum(reused))
        return list(results), sum(reused)

    def _digest(self, arguments: tuple) -> str:
        """Hash the history and a task's numbers and arrays. The folder stands for the rest."""
        digest = self._history.copy()

        def add(value: Any) -> None:
            if isinstance(value, np.ndarray) and not value.dtype.hasobject:
                for piece in arrayfile.encode({"": value}):
                    digest.update(piece)
            elif isinstance(value, tuple | list):
                digest.update(b"[%d" % len(value))
                for item in value:
                    add(item)
            elif isinstance(value, int | float | np.number | range | slice):
                digest.update(f"{value};".encode())

        add(arguments)
        return digest.hexdigest()[:16]


def damaged_records(folder: str) -> tuple[int, list[str]]:
    """Return how many tasks a job's checkpoint records, and those that a rerun would not reuse."""
    scratch = folder_scratch(folder, keep=True)
    records = [name for name in scratch.names() if name.startswith("done/")]
    return len(records), [record for record in records if _load(scratch, record) is None]


def _run_or_reuse(
    func: Callable[..., Arrays | None], scratch: FolderScratch, record: str, *arguments: Any
) -> tuple[Arrays, int, bool]:
    """Return the task's result, its record's checksum, and whether the checkpoint held it."""
    if (stored := _load(scratch, record)) is not None:
        return (*stored, True)
    with track_writes() as checksums:
        result = func(*arguments) or {}
    contents = {**result, _FILES: np.frombuffer(json.dumps(checksums).encode(), np.uint8)}
    checksum = crc32(arrayfile.encode(contents))
    scratch.write(record, {**contents, _CHECKSUM: np.array(checksum)})
    return result, checksum, False


def _load(scratch: FolderScratch, record: str) -> tuple[Arrays, int] | None:
    try:
        contents = scratch.read(record)
    except DamagedFileError:
        return None
    stored = contents.pop(_CHECKSUM, None)
    checksum = crc32(arrayfile.encode(contents))
    if stored is None or stored.tolist() != checksum:
        return None
    files = json.loads(contents.pop(_FILES).tobytes())
    if any(scratch.checksum(name) != expected for name, expected in files.items()):
        return None
    # Copied to be writable, as fresh results are.
    return {field: array.copy() for field, array in contents.items()}, checksum

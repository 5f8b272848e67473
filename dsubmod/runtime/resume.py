"""Skipping the tasks that a checkpoint already holds.

A finished task leaves a record: its result, and the checksum of every file it wrote. It is reused
only if the record and all those files still match; anything else is computed again.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from dsubmod.runtime import arrayfile
from dsubmod.runtime.arrayfile import Arrays
from dsubmod.runtime.errors import DamagedFileError
from dsubmod.runtime.scratch import FolderScratch, crc32, folder_scratch, track_writes

_FILES = ".files"
_CHECKSUM = ".checksum"

_tally: ContextVar[Counter[str] | None] = ContextVar("tally", default=None)


@contextmanager
def count_tasks() -> Iterator[Counter[str]]:
    """Count the checkpointed tasks of the block, as ``"computed"`` and ``"reused"``."""
    tally = Counter(computed=0, reused=0)
    token = _tally.set(tally)
    try:
        yield tally
    finally:
        _tally.reset(token)


def add_to_count(n_computed: int, n_reused: int) -> None:
    """Report tasks to the enclosing `count_tasks`, if there is one."""
    if (tally := _tally.get()) is not None:
        tally.update(computed=n_computed, reused=n_reused)


def record_name(name: str, position: int, n_tasks: int, arguments: tuple) -> str:
    """Return the name of a task's record.

    The checkpoint's folder identifies the job. The task's numbers and arrays are added because a
    rerun on other workers may cut the same job into other tasks.
    """
    digest = hashlib.sha256()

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
    return f"done/{name}/{position}-of-{n_tasks}-{digest.hexdigest()[:16]}"


def run_or_reuse(
    func: Callable[..., Arrays | None], scratch: FolderScratch, record: str, *arguments: Any
) -> tuple[Arrays, bool]:
    """Return the task's result, and whether it came from the checkpoint."""
    if (stored := _load(scratch, record)) is not None:
        return stored, True
    with track_writes() as checksums:
        result = func(*arguments) or {}
    contents = {**result, _FILES: np.frombuffer(json.dumps(checksums).encode(), np.uint8)}
    scratch.write(record, {**contents, _CHECKSUM: np.array(crc32(arrayfile.encode(contents)))})
    return result, False


def damaged_records(job_folder: str) -> tuple[int, list[str]]:
    """Return how many tasks a job's checkpoint records, and those that a rerun would not reuse."""
    scratch = folder_scratch(job_folder, keep=True)
    records = [name for name in scratch.names() if name.startswith("done/")]
    return len(records), [record for record in records if _load(scratch, record) is None]


def _load(scratch: FolderScratch, record: str) -> Arrays | None:
    try:
        contents = scratch.read(record)
    except DamagedFileError:
        return None
    checksum = contents.pop(_CHECKSUM, None)
    if checksum is None or checksum.tolist() != crc32(arrayfile.encode(contents)):
        return None
    files = json.loads(contents.pop(_FILES).tobytes())
    if any(scratch.checksum(name) != expected for name, expected in files.items()):
        return None
    return {field: array.copy() for field, array in contents.items()}  # writable, as fresh ones are

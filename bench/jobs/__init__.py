"""The code that is timed: ``python -m bench.jobs FOLDER MODULE.FUNCTION OPTIONS_AS_JSON``.

`ours` and `peers` hold the jobs on large sets, `functions` one job per set function, and
`paper` the programs that run on both Submodlib and ``dsubmod.compat``. A job loads its input and
warms up, then does its work under ``with record.timed()``.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np


class Record:
    """Where a job leaves its time, facts and arrays."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.facts: dict[str, Any] = {"seconds": 0.0}

    @contextmanager
    def timed(self, times: float = 1) -> Iterator[None]:
        """Add the block's time, multiplied by `times`, to the job's."""
        (self.folder / "started").touch()
        started = time.perf_counter()
        yield
        self.facts["seconds"] += (time.perf_counter() - started) * times

    def save(self, **arrays: Any) -> None:
        for name, array in arrays.items():
            np.save(self.folder / f"{name}.npy", array)

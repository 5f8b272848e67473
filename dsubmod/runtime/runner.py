"""The runner: maps functions over tasks, and times the phases of a job."""

import itertools
import logging
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, Self

from dsubmod.runtime.admission import run_when_room
from dsubmod.runtime.copies import Keeper, with_copies
from dsubmod.runtime.dask_cluster import DaskCluster, active_client
from dsubmod.runtime.placement import open_scratch
from dsubmod.runtime.progress import progress_bar
from dsubmod.runtime.resources import available_memory, cpu_count, total_memory
from dsubmod.runtime.resume import Checkpoint
from dsubmod.runtime.scratch import FolderScratch, RemoteScratch, Scratch
from dsubmod.runtime.threads import inside_task, run_on_dask_threads

logger = logging.getLogger("dsubmod")

# Workers pause at 80% of their limit, and the interpreter with its libraries needs a part of that.
_SHARE_FOR_TASKS = 0.5
_TYPICAL_TASK_BYTES = 128 << 20


class Runner:
    """Runs the tasks of one job.

    Parameters
    ----------
    client : distributed.Client, optional
        By default the active client, and without one Dask's threads in this process.
        False means threads in any case.
    progress : bool, optional
        Whether to show progress; by default on a terminal or in a notebook.

    Attributes
    ----------
    timings : dict
        Seconds by phase. Time in a nested phase counts for that phase alone.
    task_bytes : int
        The memory that a task needs, unless `map` is told otherwise.
    phase_bytes : dict
        The same for the phases whose tasks need more.
    """

    def __init__(self, client: Any = None, progress: bool | None = None) -> None:
        if client is None and not inside_task():
            client = active_client()
        client = None if client is False else client
        self.client = client
        self.progress = progress
        self.distributed = client is not None
        self.timings: dict[str, float] = {}
        self.task_bytes = _TYPICAL_TASK_BYTES
        self.phase_bytes: dict[str, int] = {}
        self._cluster = DaskCluster(client) if self.distributed else None
        self._checkpoint: Checkpoint | None = None
        self._keeper: Any = None  # as tasks get it, once there is scratch at a URL
        self._deleter: ThreadPoolExecutor | None = None
        self._rounds = itertools.count()
        self._phase: str | None = None
        self._phase_start = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._keeper = None
        self._finish_deleting()
        if self._cluster:
            self._cluster.close()

    @cached_property
    def n_threads(self) -> int:
        """How many tasks can run at once, as of the start of the job."""
        if self._cluster:
            return sum(worker.n_threads for worker in self._cluster.workers)
        dask = sys.modules.get("dask")
        return (dask and dask.config.get("num_workers", None)) or cpu_count()

    @cached_property
    def task_memory(self) -> int:
        """The bytes that one task may use, whatever the threads and whatever is free now."""
        if self._cluster:
            return int(_SHARE_FOR_TASKS * min(worker.memory for worker in self._cluster.workers))
        return int(_SHARE_FOR_TASKS * total_memory())

    def check_workers(self, urls: Iterable[str | None] = ()) -> None:
        """Wait for a worker, and check that all run this version and can see `urls`."""
        if self._cluster and (blind := self._cluster.find_unseen([url for url in urls if url])):
            raise ValueError(
                f"worker {blind.worker} cannot see {blind.url}{blind.remark}; "
                "put it on storage that all workers share, and give them its credentials"
            )

    def share(self, obj: Any) -> Any:
        """Send a large argument once. In a task's tuple, the handle stands for `obj`."""
        return self._cluster.share(obj) if self._cluster else obj

    def map(
        self,
        phase: str,
        func: Callable[..., Any],
        tasks: Iterable[tuple],
        *,
        name: str | None = None,
        n_bytes: int = 0,
    ) -> list:
        """Return ``[func(*task) for task in tasks]``, computed in parallel.

        The first failure cancels the other tasks and is raised here. A task may run more than
        once, so it must be deterministic and leave its arguments alone.

        With `name`, which is unique within the job, `func` returns a dict of arrays, and inside a
        checkpoint's `scratch` block the tasks that finished in an earlier run are skipped.

        No more tasks run at once than the memory holds, at the most of `n_bytes`, `task_bytes` and
        `phase_bytes` each.
        """
        tasks = list(tasks)
        if not tasks:
            return []
        start, n_reused = time.perf_counter(), 0
        run = partial(
            self._run, phase, max(n_bytes, self.task_bytes, self.phase_bytes.get(phase, 0))
        )
        with self.phase(phase):
            if name is None or self._checkpoint is None:
                results = run(func, tasks)
            else:
                results, n_reused = self._checkpoint.map(run, name, func, tasks)
        seconds = time.perf_counter() - start
        label = f"{phase} ({name})" if name else phase
        logger.info("%s: %d tasks, %d reused, %.2f s", label, len(tasks), n_reused, seconds)
        return results

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Add the time that the block takes to ``timings[name]``."""
        outer = self._switch_phase(name)
        try:
            yield
        finally:
            self._switch_phase(outer)

    @contextmanager
    def scratch(
        self,
        location: str | os.PathLike | None = None,
        *,
        n_bytes: int,
        near: str | None = None,
        keep: bool = False,
    ) -> Iterator[Scratch]:
        """Yield room for `n_bytes` of arrays that every task can reach.

        Parameters
        ----------
        location : path or URL, optional
            Gets a unique subfolder, which is removed at the end. By default memory if threads run
            the job and there is plenty, else the temporary folder or the folder that holds `near`.
        keep : bool
            Use `location` itself, as a checkpoint, and keep it.
        """
        scratch = open_scratch(location, n_bytes, near, keep, self._cluster)
        if isinstance(scratch, RemoteScratch) and self._keeper is None:
            self._keeper = self.share(Keeper())
        outer = self._checkpoint
        if scratch.keep and isinstance(scratch, FolderScratch):
            self._checkpoint = Checkpoint(scratch)
        try:
            yield scratch
        finally:
            self._checkpoint = outer
            self._finish_deleting()
            if not scratch.keep:
                scratch.remove()

    def discard(self, scratch: Scratch, names: Iterable[str]) -> None:
        """Discard files that no task will read again, on a disk while the next tasks run."""
        if scratch.url is None:
            for name in names:
                scratch.discard(name)
            return
        self._deleter = self._deleter or ThreadPoolExecutor(1, "dsubmod-delete")
        self._deleter.map(scratch.discard, names)

    def _finish_deleting(self) -> None:
        if self._deleter is not None:
            self._deleter.shutdown()
            self._deleter = None

    def _run(
        self, phase: str, n_bytes: int, func: Callable[..., Any], tasks: Sequence[tuple]
    ) -> list:
        if self._keeper is not None:
            func = partial(with_copies, func, next(self._rounds))
            tasks = [(self._keeper, *task) for task in tasks]
        with progress_bar(phase, len(tasks), self.progress) as advance:
            if self._cluster:
                admitted = partial(run_when_room, func, n_bytes, self.task_memory)
                return self._cluster.map(phase, admitted, tasks, advance)
            calls = [partial(func, *task) for task in tasks]
            n_threads = min(self.n_threads, len(calls))
            if n_threads > 1:
                room = int(_SHARE_FOR_TASKS * available_memory())
                n_threads = max(1, min(n_threads, room // n_bytes))
            return run_on_dask_threads(calls, n_threads, advance)

    def _switch_phase(self, name: str | None) -> str | None:
        now, previous = time.perf_counter(), self._phase
        if previous is not None:
            self.timings[previous] = self.timings.get(previous, 0.0) + now - self._phase_start
        self._phase, self._phase_start = name, now
        return previous

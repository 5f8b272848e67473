"""Work on this process's threads, and the flag that tells a running task to stop."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any, TypeVar

from dsubmod.runtime.errors import TaskCancelled
from dsubmod.runtime.resources import cpu_count

Item = TypeVar("Item")
Result = TypeVar("Result")


class _TaskState(threading.local):
    is_cancelled: Callable[[], bool] | None = None


_task = _TaskState()


def heartbeat() -> None:
    """End the calling task if its run was cancelled. Cheap, and does nothing outside a task."""
    is_cancelled = _task.is_cancelled
    if is_cancelled is not None and is_cancelled():
        raise TaskCancelled


def inside_task() -> bool:
    """Return whether this thread is running a task."""
    return _task.is_cancelled is not None


def usable_threads() -> int:
    """Return how many threads the caller may keep busy: inside a task, only its own."""
    return 1 if inside_task() else cpu_count()


@contextmanager
def task_scope(is_cancelled: Callable[[], bool]) -> Iterator[None]:
    """Mark this thread as running a task, which `heartbeat` ends once `is_cancelled()`."""
    outer, _task.is_cancelled = _task.is_cancelled, is_cancelled
    try:
        heartbeat()
        yield
    finally:
        _task.is_cancelled = outer


def in_threads(func: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map `func`, which should release the GIL, over `items` on all cores.

    Inside a task the cores are taken already, so the map is serial.
    """
    calls = [partial(func, item) for item in items]
    if len(calls) < 2 or inside_task():
        return _run_serially(calls)
    with _cancellable_pool(cpu_count()) as (pool, guarded):
        return list(pool.map(guarded, calls))


def run_on_dask_threads(
    calls: Sequence[Callable[[], Result]], n_threads: int, advance: Callable[[int], object]
) -> list[Result]:
    """Run `calls` with Dask's threaded scheduler and return their results in order."""
    if inside_task():
        return _run_serially(calls)

    import dask.threaded

    keys = [("dsubmod", position) for position in range(len(calls))]
    report = (None, None, None, lambda *_: advance(1), None)  # Dask's "posttask" callback
    with _cancellable_pool(n_threads) as (pool, guarded):
        graph = {key: (partial(guarded, call),) for key, call in zip(keys, calls, strict=True)}
        return list(dask.threaded.get(graph, keys, pool=pool, callbacks=[report], chunksize=1))


def _run_serially(calls: Sequence[Callable[[], Result]]) -> list[Result]:
    results = []
    for call in calls:
        heartbeat()
        results.append(call())
    return results


@contextmanager
def _cancellable_pool(n_threads: int) -> Iterator[tuple[ThreadPoolExecutor, Callable[..., Any]]]:
    """Yield a pool and a wrapper for its calls, which are told to stop when the block ends."""
    cancelled = threading.Event()

    def guarded(call: Callable[[], Result]) -> Result:
        with task_scope(cancelled.is_set):
            return call()

    pool = ThreadPoolExecutor(n_threads, "dsubmod", _single_threaded_blas.limit_this_thread)
    with _single_threaded_blas:
        interrupted = False
        try:
            yield pool, guarded
        except BaseException as error:
            interrupted = not isinstance(error, Exception)
            raise
        finally:
            cancelled.set()
            # Ctrl-C does not wait for a task that is between two heartbeats.
            pool.shutdown(wait=not interrupted, cancel_futures=True)


@lru_cache(maxsize=1)
def _blas_libraries(n_modules: int) -> tuple[Any, list[Any]]:
    """A controller of those whose limit is process-wide, and those that have one per thread.

    Finding them takes milliseconds, so it is repeated only after an import.
    """
    from threadpoolctl import ThreadpoolController

    blas = ThreadpoolController().select(user_api="blas")
    per_thread = [
        library
        for library in blas.lib_controllers
        if library.internal_api == "mkl"
        or (library.internal_api == "openblas" and library.threading_layer == "openmp")
    ]
    shared = [library.filepath for library in blas.lib_controllers if library not in per_thread]
    return blas.select(filepath=shared), per_thread


class _SingleThreadedBlas:
    """Keeps BLAS at one thread while any pool runs.

    Tasks fill the cores themselves, and so round as they do on a single-threaded worker. The usual
    limit is process-wide, hence the count of users; the last to leave may be another thread.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_users = 0
        self._shared: Any = None
        self._per_thread: list[Any] = []
        self._before: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._n_users == 0:
                self._shared, self._per_thread = _blas_libraries(len(sys.modules))
                self._before = [(lib, lib.num_threads) for lib in self._shared.lib_controllers]
                self._set([(library, 1) for library, _ in self._before])
            self._n_users += 1

    def __exit__(self, *exc_info: object) -> None:
        with self._lock:
            self._n_users -= 1
            if self._n_users == 0:
                # A limit that the program has set meanwhile stands.
                self._set([(lib, count) for lib, count in self._before if lib.num_threads == 1])

    def limit_this_thread(self) -> None:
        for library in self._per_thread:
            library.set_num_threads(1)

    def _set(self, counts: list[tuple[Any, int]]) -> None:
        for library, count in counts:
            library.set_num_threads(count)
        # threadpoolctl ignores all threads but the one that set OpenBLAS's limit, until that one
        # leaves a `with` block.
        with self._shared.limit(limits=None):
            pass


_single_threaded_blas = _SingleThreadedBlas()

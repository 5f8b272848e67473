"""Running tasks on a `distributed` client, whose workers may come and go."""

import pickle
import queue
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import dsubmod
from dsubmod.runtime.errors import ClusterError
from dsubmod.runtime.threads import task_scope

DEFAULT_WORKER_TIMEOUT = 300.0
_MOST_PLAIN_BYTES = 1 << 16
_POLL_SECONDS = 0.5


class Shared(NamedTuple):
    """Stands for an argument that the workers hold."""

    future: Any


class Worker(NamedTuple):
    """What a job needs to know about a worker."""

    n_threads: int
    memory: int


class Unseen(NamedTuple):
    """A path or URL that a worker cannot see."""

    worker: str
    url: str
    remark: str  # the error in brackets, if it is not just absent


def active_client() -> Any:
    """Return Dask's default client, or None. Never imports `distributed`."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    with suppress(ValueError):
        distributed.get_worker()
        return None  # a task that waited for tasks of its own could deadlock the cluster
    with suppress(ValueError):
        return distributed.default_client()
    return None


def worker_timeout() -> float:
    """Return how many seconds a job waits while its cluster has no worker."""
    import dask.config
    from dask.utils import parse_timedelta

    return float(parse_timedelta(dask.config.get("dsubmod.worker-timeout", DEFAULT_WORKER_TIMEOUT)))


class DaskCluster:
    """One job's use of a client."""

    def __init__(self, client: Any) -> None:
        from distributed import Client

        if not isinstance(client, Client):
            raise TypeError(
                f"client must be a distributed.Client, not {type(client).__name__}; "
                "wrap an address or a cluster in Client(...)"
            )
        if client.status != "running" or client.asynchronous:
            state = "asynchronous" if client.status == "running" else client.status
            raise ValueError(f"client is {state}; pass a running, blocking Client")
        self.client: Any = client
        self._shared: list[Any] = []
        self._worker_timeout = worker_timeout()

    @property
    def on_this_machine(self) -> bool:
        """Whether only workers on this machine can reach the scheduler."""
        address = self.client.scheduler.address
        return any(mark in address for mark in ("inproc://", "://127.", "://localhost", "://[::1]"))

    @cached_property
    def workers(self) -> list[Worker]:
        """The workers present at the start, once each is known to run our version."""

        def describe(dask_worker: Any) -> tuple[str | None, int, int]:
            # Nested, so that it is sent by value and runs where dsubmod is missing.
            import psutil

            try:
                from dsubmod import __version__ as version
            except ImportError:
                return None, 0, 0
            memory = dask_worker.memory_manager.memory_limit
            if not memory:
                cores = max(psutil.cpu_count() or 1, dask_worker.state.nthreads)
                memory = psutil.virtual_memory().total * dask_worker.state.nthreads // cores
            return version, dask_worker.state.nthreads, memory

        replies = self._ask_workers(describe)
        for address, (version, _, _) in replies.items():
            _check_version(f"worker {address}", version, dsubmod.__version__)
        return [Worker(n_threads, memory) for _, n_threads, memory in replies.values()]

    def find_unseen(self, urls: Sequence[str]) -> Unseen | None:
        """Return one of `urls` that a worker cannot see, if there is one."""
        if self.workers and urls:
            for address, unseen in self._ask_workers(_first_unseen, list(urls)).items():
                if unseen:
                    return Unseen(address, *unseen)
        return None

    def share(self, obj: Any) -> Shared:
        """Send `obj` once. As a task, unlike scattered data, it survives the loss of its worker."""
        future = self._submit("share", pickle.loads, [_pickled(obj)])[0]
        self._shared.append(future)
        return Shared(future)

    def map(
        self,
        phase: str,
        func: Callable[..., Any],
        tasks: Sequence[tuple],
        advance: Callable[[int], object],
    ) -> list:
        """Run ``func(*task)`` for each task and return the results in order."""
        # Pickled here, so that Dask neither searches the arguments for keys and collections nor
        # rebuilds them on the scheduler.
        pickled_func = _pickled(func)
        calls, shared = [], []
        for task in tasks:
            slots = {i: value.future for i, value in enumerate(task) if isinstance(value, Shared)}
            plain = [None if i in slots else value for i, value in enumerate(task)]
            calls.append((dsubmod.__version__, pickled_func, _pickled(plain), list(slots)))
            shared.append(list(slots.values()))
        return self._collect(phase, self._submit(phase, _run_task, calls, shared), advance)

    def close(self) -> None:
        """Let the workers forget what was shared."""
        for future in self._shared:
            future.release()
        self._shared.clear()

    def _submit(self, phase: str, func: Callable[..., Any], *columns: Sequence) -> list:
        # Keys are unique to the call: Dask would answer a repeated key with the earlier result.
        token = uuid.uuid4().hex
        keys = [(f"dsubmod-{phase}-{token}", position) for position in range(len(columns[0]))]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.map(func, *columns, key=keys)

    def _collect(self, phase: str, futures: list, advance: Callable[[int], object]) -> list:
        """Fetch each result as soon as it exists, so that a worker's death loses little."""
        import asyncio

        from distributed import KilledWorker

        arrivals: queue.SimpleQueue = queue.SimpleQueue()

        async def fetch(position: int) -> None:
            try:
                result = await self.client.gather(futures[position], asynchronous=True)
                arrivals.put((position, result, None))
            except BaseException as error:
                arrivals.put((position, None, error))

        loop = self.client.loop.asyncio_loop
        for position in range(len(futures)):
            asyncio.run_coroutine_threadsafe(fetch(position), loop)
        results: list = [None] * len(futures)
        try:
            for _ in futures:
                position, results[position], error = self._next_arrival(arrivals)
                if isinstance(error, KilledWorker):
                    raise ClusterError(
                        f"{error.allowed_failures + 1} workers died while running one {phase} "
                        "task; they probably ran out of memory or time, so give them more"
                    ) from error
                if _is_lost_connection(error):
                    raise ClusterError(
                        f"the {phase} tasks were cancelled, or the scheduler was lost; "
                        "check the cluster and run the job again"
                    ) from error
                if error is not None:
                    raise error
                advance(1)
        finally:
            for future in futures:
                future.release()  # which cancels an unfinished task, and ends its fetch
        return results

    def _next_arrival(self, arrivals: queue.SimpleQueue) -> tuple[int, Any, BaseException | None]:
        last_seen = time.monotonic()
        while True:
            with suppress(queue.Empty):
                return arrivals.get(timeout=_POLL_SECONDS)
            if self._count_workers():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > self._worker_timeout:
                raise ClusterError(
                    f"the cluster had no worker for {self._worker_timeout:g} s; start some, or "
                    "wait longer with the Dask setting dsubmod.worker-timeout "
                    "(worker_timeout in a workflow file)"
                )

    def _count_workers(self) -> int:
        if self.client.status == "running":
            with suppress(OSError):
                return len(self.client.nthreads())
        raise ClusterError("the scheduler was lost; check the cluster and run the job again")

    def _ask_workers(self, func: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """Run `func` on every worker, waiting until there is one. Those that die are left out."""
        while True:
            replies = self.client.run(func, *arguments, on_error="return")
            for reply in replies.values():
                if isinstance(reply, Exception) and not isinstance(reply, OSError):
                    raise reply
            answers = {
                key: value for key, value in replies.items() if not isinstance(value, OSError)
            }
            if answers:
                return answers
            # A task, not wait_for_workers: an adaptive cluster starts workers only for tasks.
            self._collect("start", self._submit("start", abs, [0]), lambda n_done: None)


def _run_task(call: tuple[str, Any, Any, list[int]], shared: list) -> Any:
    from distributed import get_worker

    version, pickled_func, pickled_arguments, slots = call
    worker = get_worker()
    _check_version(f"worker {worker.address}", dsubmod.__version__, version)  # it may be new
    arguments = pickle.loads(pickled_arguments)
    for slot, value in zip(slots, shared, strict=True):
        arguments[slot] = value
    state = worker.state.tasks.get(worker.get_current_task())
    with task_scope(lambda: state is not None and state.state == "cancelled"):
        return pickle.loads(pickled_func)(*arguments)


def _check_version(worker: str, theirs: str | None, ours: str) -> None:
    if theirs != ours:
        found = "no dsubmod" if theirs is None else f"dsubmod {theirs}"
        raise ClusterError(f"{worker} has {found}; install dsubmod {ours} on every worker")


async def _first_unseen(urls: Iterable[str]) -> tuple[str, str] | None:
    import asyncio

    from dsubmod.runtime.storage import exists

    for url in urls:
        try:
            # On the worker's own thread, a slow server would stop its heartbeat.
            if not await asyncio.to_thread(exists, url):
                return url, ""
        except (
            Exception
        ) as error:  # missing credentials and drivers raise errors of their own kinds
            return url, f" ({getattr(error, 'strerror', None) or error})"
    return None


def _pickled(obj: Any) -> Any:
    """Bytes, or many of them as an array: Dask copies bytes about eight times, and arrays not."""
    import cloudpickle

    try:
        pickled = cloudpickle.dumps(obj, protocol=5)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"the job cannot be sent to the workers ({error}); "
            "keep locks, open files and the like out of the function, or run without a client"
        ) from error
    return np.frombuffer(pickled, np.uint8) if len(pickled) > _MOST_PLAIN_BYTES else pickled


def _is_lost_connection(error: BaseException | None) -> bool:
    from asyncio import CancelledError as LoopCancelled
    from concurrent.futures import CancelledError

    from distributed.comm import CommClosedError

    return isinstance(error, CancelledError | LoopCancelled | CommClosedError)

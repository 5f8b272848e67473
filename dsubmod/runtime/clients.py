"""Clients that dsubmod owns: of a local cluster, or of a scheduler that is running already."""

import logging
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dsubmod.runtime.errors import ClusterError

_LOOPBACK = "127.0.0.1"

# By default a worker is dropped for good if it is absent 15 s after a death, as it is when it
# restarts slowly or dies twice. Dask reads this setting at each death.
_KEEP_RESTARTING = {"distributed.deploy.lost-worker-timeout": "1000h"}

_LOCAL_SETTINGS = {
    # Nobody looks at these pages and profiles, and they cost start-up time and the GIL.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    # Tasks keep their data in scratch, so spilling or pausing could free nothing.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.nanny.pre-spawn-environ": {
        "OMP_NUM_THREADS": 1,
        "MKL_NUM_THREADS": 1,
        "OPENBLAS_NUM_THREADS": 1,
        "VECLIB_MAXIMUM_THREADS": 1,  # Apple's Accelerate
        "NUMBA_NUM_THREADS": 1,
        # Dask's own malloc setting makes every temporary array fault its pages in again.
        "MALLOC_MMAP_THRESHOLD_": 32 << 20,
        "MALLOC_TRIM_THRESHOLD_": 128 << 20,
    },
}


@contextmanager
def local_client(n_workers: int, memory_limit: int | str | None = None) -> Iterator[Any]:
    """Start single-threaded worker processes on loopback, and yield a client of theirs.

    Parameters
    ----------
    n_workers : int
    memory_limit : int or str, optional
        Per worker, such as ``"2GB"``. By default an equal share of the machine's memory.
    """
    if isinstance(n_workers, bool) or not isinstance(n_workers, int) or n_workers < 1:
        raise ValueError(f"workers must be a whole number of at least 1, not {n_workers!r}")

    import dask.config
    from distributed import Client, LocalCluster
    from distributed.system import MEMORY_LIMIT

    limit = MEMORY_LIMIT // n_workers if memory_limit is None else parse_memory(memory_limit)

    def start(stack: ExitStack) -> Any:
        cluster = LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            worker_class=_tidy_nanny(),
            memory_limit=limit,
            host=_LOOPBACK,
            dashboard_address=None,
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            silence_logs=logging.CRITICAL,
        )
        return stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))

    with dask.config.set(_KEEP_RESTARTING), ExitStack() as stack:
        with signals_deferred(), dask.config.set(_LOCAL_SETTINGS):
            client = start(stack)
        yield client


@contextmanager
def connect(
    address: str | None = None,
    scheduler_file: str | os.PathLike | None = None,
    *,
    security: Any = None,
    timeout: float = 30.0,
) -> Iterator[Any]:
    """Yield a client of the scheduler at `address`, or of the one that wrote `scheduler_file`.

    TLS follows `security`, or else Dask's configuration. `timeout` is in seconds.
    """
    if (address is None) == (scheduler_file is None):
        raise ValueError("give either a scheduler's address or its scheduler file")

    from distributed import Client

    class Closing(Client):
        def start(self, **options: Any) -> Any:
            try:
                return super().start(**options)
            except Exception:
                self.close()  # left to the garbage collector, it can deadlock the next one's start
                raise

    if scheduler_file is not None:
        address = _read_address(os.fspath(scheduler_file), timeout)
    try:
        client = Closing(address, security=security, timeout=timeout, set_as_default=False)
    except (OSError, RuntimeError, TypeError) as error:  # the last two: TLS on one side only
        reason = " ".join(str(error.__cause__ or error).split())
        raise ClusterError(
            f"cannot connect to the scheduler at {address} ({reason}); "
            "check the address and the TLS settings"
        ) from error
    with client:
        yield client


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Hold back one Ctrl-C or SIGTERM until the block ends; a second goes through.

    Dask cannot close a cluster or a client that was interrupted while it started.
    """
    held: list[int] = []
    handlers: dict[int, Any] = {}

    def hold(number: int, frame: Any) -> None:
        if held:
            handlers[number](number, frame)
        held.append(number)

    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if callable(signal.getsignal(number)):
                handlers[number] = signal.signal(number, hold)
    try:
        yield
    finally:
        for installed, handler in handlers.items():
            signal.signal(installed, handler)
        if len(held) == 1:
            signal.raise_signal(held[0])


def parse_memory(size: int | str) -> int:
    """Return the bytes in a size such as ``"2GB"``."""
    from dask.utils import parse_bytes

    try:
        n_bytes = parse_bytes(size)
    except (ValueError, AttributeError):
        n_bytes = 0
    if n_bytes < 100e6:
        raise ValueError(f"a worker's memory must be a size from 100MB, like '4GB', not {size!r}")
    return n_bytes


def _read_address(scheduler_file: str, timeout: float) -> str:
    """Wait for a starting scheduler to write its file. Dask itself would wait for ever."""
    import json

    deadline = time.monotonic() + timeout
    while True:
        try:
            with open(scheduler_file) as file:
                return json.load(file)["address"]
        except (OSError, ValueError, KeyError, TypeError):
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"no scheduler wrote its address to {scheduler_file} within {timeout:g} s; "
                    "check the path, and that the scheduler is running"
                ) from None
            time.sleep(0.1)


def _tidy_nanny() -> type:
    """A Nanny that leaves this process's environment as it was, after a restart too.

    Dask exports the workers' variables here for each start. They would reach our later children
    and libraries, and numba refuses to compile once its number of threads has changed.
    """
    import asyncio

    from distributed import Nanny

    before: dict[str, str | None] = {}
    spawning: set[Nanny] = set()

    class TidyNanny(Nanny):
        async def instantiate(self) -> Any:
            if not spawning:
                names = [*self.pre_spawn_env, "__DASK_PARENT_PID"]
                before.update({name: os.environ.get(name) for name in names})
            spawning.add(self)
            started = asyncio.ensure_future(super().instantiate())
            try:
                while not started.done() and self.pid is None:
                    await asyncio.wait([started], timeout=0.005)
            except asyncio.CancelledError:
                started.cancel()
                raise
            finally:
                spawning.discard(self)
                if not spawning:
                    _set_environment(before)
            return await started

    return TidyNanny


def _set_environment(values: dict[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value

"""Workers as Slurm, PBS, SGE or LSF jobs, through dask-jobqueue."""

import asyncio
import getpass
import logging
import math
import os
import re
import shlex
import shutil
import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

from dsubmod.runtime import ClusterError
from dsubmod.runtime.clients import signals_deferred
from dsubmod.runtime.dask_cluster import worker_timeout

logger = logging.getLogger("dsubmod.workflow")

_SUBMIT_COMMANDS = {"slurm": "sbatch", "pbs": "qsub", "sge": "qsub", "lsf": "bsub"}
# Each lists the queued and running jobs of the user whose name follows.
_LIST_COMMANDS = {
    "slurm": ["squeue", "--all", "--noheader", "--format=%i", "--user"],
    "pbs": ["qstat", "-u"],
    "sge": ["qstat", "-u"],
    "lsf": ["bjobs", "-w", "-u"],
}
_LOOPBACK = "127.0.0.1:0"
_ADAPT_SECONDS = 2
# The wait between two looks at the jobs doubles, which spares a batch system with a long queue.
_FIRST_LOOK_SECONDS, _LAST_LOOK_SECONDS = 5, 60
_LISTING_SECONDS = 10
# The driver works alone between phases, and a job given back meanwhile would queue again.
_IDLE_SECONDS = 120
# Shares of the walltime. A worker that retires costs no task one of its attempts; a kill does.
_LIFETIME, _LIFETIME_STAGGER = 0.9, 0.05


def check_batch_system(cluster: Mapping[str, Any]) -> None:
    """Refuse settings under which no job could be submitted or reach the scheduler."""
    import psutil

    kind, folder = cluster["type"], cluster["job_folder"]
    if not all(map(find_spec, ["dask_jobqueue", "cryptography"])):
        raise ValueError(f"a {kind} cluster needs an extra: pip install 'dsubmod[jobqueue]'")
    if "://" in folder or shlex.quote(folder) != folder:  # dask-jobqueue quotes nothing
        raise ValueError(
            f"job scripts cannot name the folder {folder}; set job_folder in [cluster] to a "
            "shared folder whose path has no spaces or special characters"
        )
    if _seconds(cluster["walltime"]) < 60:
        raise ValueError("walltime in [cluster] must be a minute or more, as hours:minutes:seconds")
    if cluster["interface"] not in (interfaces := psutil.net_if_addrs()):
        raise ValueError(
            f"interface in [cluster]: this machine has no {cluster['interface']!r}; choose the one "
            f"of {', '.join(interfaces)} that the compute nodes can reach"
        )
    if shutil.which(_SUBMIT_COMMANDS[kind]) is None:
        raise ValueError(
            f"a {kind} cluster needs the command {_SUBMIT_COMMANDS[kind]}; "
            "run this on a machine that can submit jobs"
        )


@contextmanager
def batch_client(settings: Mapping[str, Any]) -> Iterator[Any]:
    """Submit jobs as the work needs them, yield a client, and cancel the jobs at the end."""
    from distributed import Client

    os.makedirs(settings["job_folder"], exist_ok=True)
    with ExitStack() as stack:
        with signals_deferred():
            cluster = stack.enter_context(_new_cluster(settings))
            _submit_first_jobs(cluster, settings)
            _adapt(cluster, settings)
            client = stack.enter_context(Client(cluster, set_as_default=False))
        yield client


def _new_cluster(settings: Mapping[str, Any]) -> Any:
    import dask_jobqueue
    from distributed.core import Status

    cluster_class: Any = getattr(dask_jobqueue, f"{settings['type'].upper()}Cluster")

    class Job(cluster_class.job_cls):
        connected = False

        async def start(self) -> None:
            self.submitted_at = time.monotonic()
            try:
                await super().start()
            except Exception:
                self.status = Status.failed  # else the cluster refuses to close
                raise

    return cluster_class(job_cls=Job, **_cluster_arguments(settings))


class _JobWatch:
    """Finds jobs that will bring no worker. Dask notices only the loss of a connected one."""

    def __init__(self, cluster: Any, kind: str) -> None:
        self._cluster, self._kind = cluster, kind
        self._patience = worker_timeout() / 3  # leaves a replacement time to start
        self._pause = min(_FIRST_LOOK_SECONDS, self._patience)
        self._next_look = time.monotonic() + self._pause
        self._can_list = False

    async def drop_dead_jobs(self) -> None:
        from distributed.core import Status

        asked_at = time.monotonic()
        if not self._awaited() or asked_at < self._next_look:
            return
        self._pause = min(2 * self._pause, _LAST_LOOK_SECONDS, self._patience / 4)
        self._next_look = asked_at + self._pause
        listing = await asyncio.to_thread(_list_jobs, self._kind)
        self._can_list |= listing is not None
        for name, job in self._awaited().items():
            if job.status == Status.failed:
                self._cluster.workers.pop(name, None)
            elif self._is_dead(job, asked_at - job.submitted_at, listing):
                logger.warning(
                    "job %s brought no worker, and is replaced; its log is in %s",
                    job.job_id, job.log_directory,
                )  # fmt: skip
                self._cluster.workers.pop(name, None)
                await job.close()

    def _awaited(self) -> dict[Any, Any]:
        present = {str(info["name"]) for info in self._cluster.scheduler_info["workers"].values()}
        for name, job in self._cluster.workers.items():
            job.connected |= str(name) in present
        return {name: job for name, job in self._cluster.workers.items() if not job.connected}

    def _is_dead(self, job: Any, age: float, listing: str | None) -> bool:
        elsewhere = re.search(r"#SBATCH (-M|--cluster)", job.job_header)  # not in our listing
        if listing is not None and not elsewhere:
            listed = re.search(rf"\b{re.escape(job.job_id)}\b", listing)
            return not listed and age > _ADAPT_SECONDS  # a new job may take a moment to appear
        # It may only be queued, so it loses its place only if the run would otherwise fail.
        blind = bool(elsewhere) or not self._can_list
        return blind and age > self._patience and not self._cluster.scheduler_info["workers"]


def _list_jobs(kind: str) -> str | None:
    """What the batch system prints of our unfinished jobs, or None if it does not answer."""
    try:
        command = [*_LIST_COMMANDS[kind], getpass.getuser()]
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=_LISTING_SECONDS
        )
    except (OSError, KeyError, subprocess.TimeoutExpired):  # KeyError: a user without a name
        return None
    return done.stdout if done.returncode == 0 or "No unfinished job" in done.stderr else None


def _adapt(cluster: Any, settings: Mapping[str, Any]) -> None:
    from distributed.deploy import Adaptive

    watch = _JobWatch(cluster, settings["type"])

    class Replacing(Adaptive):
        """Also submits again the jobs that were lost or refused, which Adaptive counts on."""

        async def adapt(self) -> None:
            try:
                await watch.drop_dead_jobs()
                await super().adapt()
                await cluster  # submits the planned jobs that do not exist
            except RuntimeError as error:
                logger.warning("a job was refused, and will be tried again: %s", _reason(error))

    cluster.adapt(
        Adaptive=Replacing,
        minimum_jobs=settings["min_jobs"],
        maximum_jobs=settings["max_jobs"],
        interval=f"{_ADAPT_SECONDS}s",
        target_duration=f"{_ADAPT_SECONDS}s",
        wait_count=_IDLE_SECONDS // _ADAPT_SECONDS,
    )


def _submit_first_jobs(cluster: Any, settings: Mapping[str, Any]) -> None:
    """Submit in the foreground, where a refusal is an error and not a wait for the timeout."""

    async def submit() -> None:
        cluster.scale(jobs=max(settings["min_jobs"], 1))
        await cluster

    try:
        cluster.sync(submit)
    except (RuntimeError, ValueError) as error:
        raise ClusterError(
            f"{settings['type']} refused the job ({_reason(error)}); check [cluster]"
        ) from error


def _reason(error: Exception) -> str:
    return " ".join(str(error).rpartition("stderr:")[2].split())


def _cluster_arguments(settings: Mapping[str, Any]) -> dict[str, Any]:
    import dask.config

    from dsubmod.workflow.tls import TidySecurity

    kind, seconds = settings["type"], _seconds(settings["walltime"])
    site = dask.config.get(f"jobqueue.{kind}")
    site_arguments = dask.config.get("worker-extra-args", None, site) or site.get("extra") or []
    arguments = {
        "cores": settings["cores"],
        "memory": settings["memory"],
        # One worker a job: tasks release the GIL, and Dask never replaces a lost job of several.
        "processes": 1,
        "walltime": settings["walltime"],
        "queue": settings.get("queue"),
        "account" if kind in ("slurm", "pbs") else "project": settings.get("account"),
        "job_name": "dsubmod-worker",
        "job_extra_directives": settings.get("directives"),
        "job_script_prologue": settings.get("prologue"),
        "log_directory": settings["job_folder"],
        "shared_temp_directory": settings["job_folder"],
        "worker_extra_args": [
            *("--lifetime", f"{int(_LIFETIME * seconds)}s"),
            *("--lifetime-stagger", f"{int(_LIFETIME_STAGGER * seconds)}s"),
            *site_arguments,  # of a repeated flag the last counts
            *("--no-dashboard", "--dashboard-address", _LOOPBACK),
        ],
        "interface": settings["interface"],
        "scheduler_options": {"dashboard": False, "dashboard_address": _LOOPBACK},
        # Whoever reaches an open scheduler can run code as this user.
        "security": TidySecurity.temporary() if settings.get("tls", True) else None,
        "silence_logs": logging.CRITICAL,
    }
    if kind == "lsf":
        arguments["walltime"] = "{}:{:02}".format(*divmod(math.ceil(seconds / 60), 60))
    return arguments


def _seconds(walltime: str) -> int:
    hours, minutes, seconds = map(int, walltime.split(":"))
    return 3600 * hours + 60 * minutes + seconds

"""Run jobs, each in a process of its own, and record their time and peak memory."""

import json
import os
import statistics
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil

_CHECKOUT = Path(__file__).resolve().parent.parent


class JobError(RuntimeError):
    """A job's process failed."""


@dataclass(frozen=True)
class Run:
    """What a job measured. Over several repeats: the median time and the highest memory."""

    label: str
    times: list[float]
    client_bytes: int  # the job's own process
    worker_bytes: int  # the largest process that it started
    folder: Path  # what the last repeat wrote
    timed_out: bool = False  # the time is then a lower bound
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def seconds(self) -> float:
        return statistics.median(self.times)

    @property
    def peak_bytes(self) -> int:
        return max(self.client_bytes, self.worker_bytes)

    def load(self, name: str = "picks") -> np.ndarray:
        return np.load(self.folder / f"{name}.npy")

    def noting(self, **facts: Any) -> "Run":
        """Return a copy with further facts; those that are None are left out."""
        known = {name: value for name, value in facts.items() if value is not None}
        return replace(self, facts={**known, **self.facts})


@dataclass
class Bench:
    """Runs jobs, and answers a job that was asked for before with the earlier measurement."""

    folder: Path
    repeats: int
    peer_repeats: int
    peers: tuple[str, ...]
    submodlib_timeout: float
    baseline_checkout: Path | None = None
    _runs: dict[tuple[Path, tuple[str, ...]], list[Run]] = field(default_factory=dict)

    def ours(self, job: str, *, label: str = "dsubmod", once: bool = False, **options: Any) -> Run:
        """Time a function of `bench.jobs`; `once` is for jobs whose time has no target."""
        return self._repeat(label, _job_command(job, options), 1 if once else self.repeats)

    def command(self, *arguments: object, label: str = "dsubmod") -> Run:
        """Time a whole ``dsubmod`` process. ``{folder}`` in an argument is a new folder."""
        return self._repeat(label, ("-m", "dsubmod", *map(str, arguments)), self.repeats)

    def peer(self, peer: str, job: str, *, label: str = "", **options: Any) -> Run | None:
        """Time a peer's job, or return None if that peer is switched off."""
        if peer not in self.peers:
            return None
        timeout = self.submodlib_timeout if peer == "submodlib" else None
        return self._repeat(label or peer, _job_command(job, options), self.peer_repeats, timeout)

    def baseline(self, job: str, **options: Any) -> Run | None:
        """Time one of our jobs with the baseline's dsubmod, or return None if there is none."""
        if self.baseline_checkout is None:
            return None
        # Python looks in its working folder first. Either checkout has both packages, so the
        # job starts in a folder that links to our bench and the baseline's dsubmod.
        home = self.folder / "baseline"
        if not home.exists():
            home.mkdir()
            (home / "bench").symlink_to(_CHECKOUT / "bench")
            (home / "dsubmod").symlink_to(self.baseline_checkout.resolve() / "dsubmod")
        return self._repeat("baseline", _job_command(job, options), self.peer_repeats, home=home)

    def _repeat(
        self,
        label: str,
        command: tuple[str, ...],
        repeats: int,
        timeout: float | None = None,
        home: Path = _CHECKOUT,
    ) -> Run:
        runs = self._runs.setdefault((home, command), [])
        while len(runs) < repeats and not any(run.timed_out for run in runs):
            folder = self.folder / str(len(list(self.folder.iterdir())))
            folder.mkdir()
            runs.append(_run_process(label, command, folder, timeout, home))
        return replace(
            runs[-1],
            label=label,
            times=[run.seconds for run in runs],
            client_bytes=max(run.client_bytes for run in runs),
            worker_bytes=max(run.worker_bytes for run in runs),
        )


def peak_bytes(process: psutil.Process) -> int:
    """Return the most memory that a process has held (outside Linux: holds now), 0 if it ended."""
    with suppress(OSError, psutil.Error):
        if sys.platform != "linux":
            return process.memory_info().rss
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    return 0


def _job_command(job: str, options: dict[str, Any]) -> tuple[str, ...]:
    return ("-m", "bench.jobs", "{folder}", job, json.dumps(options, sort_keys=True))


def _run_process(
    label: str,
    command: tuple[str, ...],
    folder: Path,
    timeout: float | None,
    home: Path = _CHECKOUT,
) -> Run:
    arguments = [sys.executable, *(part.replace("{folder}", str(folder)) for part in command)]
    log, result = folder / "log.txt", folder / "result.json"
    # Installed packages have their bytecode. Without it, every worker starts over a second later.
    env = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    with log.open("wb") as output:
        started = time.perf_counter()
        process = subprocess.Popen(arguments, cwd=home, env=env, stdout=output, stderr=output)
        watcher = _Watcher(process.pid, folder / "started", timeout)
        watcher.start()
        try:
            process.wait()
            seconds = time.perf_counter() - started
        finally:
            watcher.finish()
    facts: dict[str, Any] = {}
    if watcher.stopped_after is not None:
        seconds = watcher.stopped_after
    elif process.returncode != 0:
        last_lines = log.read_text(errors="replace").strip().splitlines()[-6:]
        raise JobError("\n".join([f"{label} exited with {process.returncode}", *last_lines]))
    elif result.exists():
        facts = json.loads(result.read_text())
        seconds = facts.pop("seconds")
    client = max(watcher.peaks.pop(process.pid, 0), facts.pop("peak_bytes", 0))
    workers = max(watcher.peaks.values(), default=0)
    return Run(label, [seconds], client, workers, folder, watcher.stopped_after is not None, facts)


class _Watcher(threading.Thread):
    """Samples the memory of a process and its descendants, and enforces the timeout.

    The timeout counts from when the job creates `marker`, so that imports are not part of it.
    """

    def __init__(self, pid: int, marker: Path, timeout: float | None) -> None:
        super().__init__(daemon=True)
        self.peaks: dict[int, int] = {}
        self.stopped_after: float | None = None
        self._root = psutil.Process(pid)
        self._marker = marker
        self._timeout = timeout
        self._finished = threading.Event()

    def run(self) -> None:
        # Often at first for the sake of short processes, then seldom, to stay out of the way.
        pause = 0.02
        while not self._finished.wait(pause):
            pause = min(pause * 1.2, 0.2)
            for process in self._tree():
                self.peaks[process.pid] = max(self.peaks.get(process.pid, 0), peak_bytes(process))
            if self._timeout is not None and self._marker.exists():
                elapsed = time.time() - self._marker.stat().st_mtime
                if elapsed > self._timeout:
                    self.stopped_after = elapsed
                    self._kill()
                    return

    def finish(self) -> None:
        self._finished.set()
        self.join()
        self._kill()

    def _tree(self) -> list[psutil.Process]:
        try:
            return [self._root, *self._root.children(recursive=True)]
        except psutil.NoSuchProcess:
            return []

    def _kill(self) -> None:
        for process in self._tree():
            with suppress(psutil.NoSuchProcess):
                process.kill()

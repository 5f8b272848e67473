"""``manifest.json``: what the latest run did, for people and for schedulers."""

import json
import os
import platform
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

from dsubmod import __version__
from dsubmod.runtime import DamagedFileError, locations, storage
from dsubmod.stores.manifest import to_json
from dsubmod.workflow.config import Source, Workflow, load_workflow
from dsubmod.workflow.folder import RunFolder

FORMAT_VERSION = 1
_FILE = "manifest.json"
_LIBRARIES = ("numpy", "scipy", "dask", "distributed", "zarr", "pynndescent", "dask-jobqueue")


def workflow_status(workflow: Source) -> dict[str, Any]:
    """Return the manifest of a workflow's latest run.

    Parameters
    ----------
    workflow : path, URL or dict
        A workflow, as `run_workflow` takes it, or its run folder.

    Returns
    -------
    dict
        Its ``"status"`` is ``"succeeded"``, ``"failed"``, ``"stopped"`` (by a signal),
        ``"running"``, ``"died"`` (killed without warning) or ``"not started"``.

    Examples
    --------
    >>> import dsubmod as ds
    >>> import numpy as np
    >>> np.save("vectors.npy", np.eye(4))
    >>> train = {"budget": 2, "output": "train.csv"}
    >>> flow = {"input": "vectors.npy", "run_folder": "run", "selection": {"train": train}}
    >>> ds.workflow_status(flow)["status"]
    'not started'
    """
    if isinstance(workflow, Mapping) or not storage.is_folder(locations.absolute(workflow)):
        folder = RunFolder(load_workflow(workflow).run_folder)
    else:
        folder = RunFolder(locations.absolute(workflow))
    folder.check()
    # Asked before and after: a run that starts or ends meanwhile must not pass for dead.
    in_use, manifest = folder.in_use(), _read(folder)
    if manifest is None:
        manifest = {"status": "not started", "run_folder": folder.url, "steps": [], "outputs": []}
    if in_use or folder.in_use():
        manifest["status"] = "running"
    elif in_use is False and manifest["status"] == "running":
        manifest["status"] = "died"
    return without_secrets(manifest)


def without_secrets(value: Any) -> Any:
    """Return a copy of JSON's values without the passwords and queries of URLs."""
    if isinstance(value, dict):
        return {key: without_secrets(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(without_secrets, value))
    return locations.hide_secrets(value) if isinstance(value, str) else value


class RunManifest:
    """The manifest of the run in progress. A run that finds nothing to do leaves the old one."""

    def __init__(self, workflow: Workflow, folder: RunFolder) -> None:
        self._folder = folder
        self._start = time.perf_counter()
        self._written = False
        self._previous = None
        with suppress(DamagedFileError):
            self._previous = _read(folder)
        self.content: dict[str, Any] = {
            "version": FORMAT_VERSION,
            "status": "running",
            "error": None,
            "workflow": workflow.path,
            "run_folder": folder.url,
            "host": platform.node(),
            "pid": os.getpid(),
            "started": _now(),
            "finished": None,
            "seconds": None,
            "seed": workflow.seed,
            "settings": workflow.settings,
            "versions": _versions(),
            "steps": [],
            "outputs": [],
        }

    def add_step(self, name: str, status: str, details: Mapping[str, Any]) -> dict[str, Any]:
        entry = {"name": name, "status": status, "seconds": 0.0, **details}
        self.content["steps"].append(entry)
        if "output" in entry and status == "reused":
            self.content["outputs"].append(entry["output"])
        return entry

    @contextmanager
    def running_step(self, name: str) -> Iterator[dict[str, Any]]:
        """Yield the step's entry, to add details to, and keep the file up to date around it."""
        entry, start = self.add_step(name, "running", {}), time.perf_counter()
        try:
            self._write()
            yield entry
        finally:
            entry["seconds"] = round(time.perf_counter() - start, 3)
        entry["status"] = "computed"
        if "output" in entry:
            self.content["outputs"].append(entry["output"])

    def succeed(self) -> None:
        self._end("succeeded")
        previous = self._previous or {}
        same = ("status", "settings", "outputs")
        if self._written or any(
            previous.get(key) != without_secrets(self.content[key]) for key in same
        ):
            self._write()

    def fail(self, error: BaseException) -> None:
        status = "failed" if isinstance(error, Exception) else "stopped"
        self._end(status)
        self.content["error"] = (str(error) or repr(error)) if status == "failed" else None
        for entry in self.content["steps"]:
            if entry["status"] == "running":
                entry["status"] = status
        with suppress(OSError):  # the failure may be that nothing can be written
            self._write()

    def _end(self, status: str) -> None:
        seconds = round(time.perf_counter() - self._start, 3)
        self.content.update(status=status, finished=_now(), seconds=seconds)

    def _write(self) -> None:
        self._written = True
        text = to_json(without_secrets(self.content))
        storage.write_bytes(self._folder.path(_FILE), text.encode(), durable=True)


def _read(folder: RunFolder) -> dict[str, Any] | None:
    path = folder.path(_FILE)
    try:
        manifest = json.loads(storage.read_bytes(path))
        if manifest["version"] <= FORMAT_VERSION:
            return {key: manifest[key] for key in [*manifest, "status", "steps", "outputs"]}
    except FileNotFoundError:
        return None
    except (ValueError, TypeError, KeyError):
        raise DamagedFileError(f"{path} is damaged; the next run writes it again") from None
    raise ValueError(
        f"{path} has format version {manifest['version']}, and this release reads up to "
        f"{FORMAT_VERSION}; upgrade dsubmod"
    )


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def _versions() -> dict[str, str]:
    versions = {"dsubmod": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions

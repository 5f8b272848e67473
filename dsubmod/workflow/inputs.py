"""The steps that prepare what selections read: the ground set and the kernel."""

import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import dsubmod
from dsubmod.kernels.knn import knn_kernel
from dsubmod.runtime import count_tasks, storage
from dsubmod.runtime.locations import identity
from dsubmod.scale.checkpoint import fingerprint
from dsubmod.sources import open_ground_set
from dsubmod.sources.in_place import open_array
from dsubmod.sources.ingestion import ingest, source_stamp
from dsubmod.sources.readers.discovery import find_files
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import Remarks
from dsubmod.stores import GroundSet
from dsubmod.stores.drafts import recover
from dsubmod.stores.manifest import find_manifest
from dsubmod.workflow.config import Workflow
from dsubmod.workflow.steps import Details, Run, Step

logger = logging.getLogger("dsubmod.workflow")


def check_inputs(workflow: Workflow) -> None:
    """Refuse inputs that do not exist, and reader options that no file could satisfy."""
    ReaderOptions(**{key: v for key, v in (workflow.ingest or {}).items() if key != "model"})
    for key, sources in [("input", workflow.inputs), *workflow.other_inputs]:
        find_files(sources, key)


def ingest_steps(run: Run) -> Iterator[Step]:
    """Set ``run.ground``: a single array is read in place, anything else is stored first."""
    workflow = run.workflow
    if workflow.ingest is None and (ground := open_array(workflow.inputs, "input")) is not None:
        run.ground = ground
        return

    options = workflow.ingest or {}
    name = f"{fingerprint(sorted(options.items()))}.zarr"
    url = run.folder.path("ground", name)
    found = Remarks()
    files = find_files(workflow.inputs, "input", found)
    stamps = {identity(file): source_stamp(file) for file in files}
    record = run.folder.read_record("ingest") or {}
    stored = _finished_store(url)
    is_current = stored is not None and stored.get("fingerprint") == record.get("fingerprint")
    known = {identity(file): s for file, s in record["stamps"].items()} if is_current else {}

    def perform() -> Details:
        fresh = [file for file in files if known.get(identity(file)) != stamps[identity(file)]]
        where = {"model": workflow.model, "client": run.client} if "embed" in options else {}
        result = _update_store(url, files, fresh, {**options, **where, "progress": run.progress})
        for note in [*found.report(stacklevel=1), *result.notes]:
            logger.info("ingest: %s", note)
        run.ground = ground = open_ground_set(url, "input")
        run.folder.write_record("ingest", {"stamps": stamps, "fingerprint": ground.fingerprint()})
        run.folder.prune("ground", keep=[name])
        return {"n_files_read": len(result.added), **_sizes(ground)}

    if known == stamps:
        run.ground = ground = open_ground_set(url, "input")
        yield Step("ingest", _sizes(ground))
    else:
        yield Step("ingest", {"n_files": len(stamps)}, perform)


def _sizes(ground: GroundSet) -> Details:
    cut = {"n_cut": ground.embedding["n_cut"]} if ground.embedding else {}
    return {"n_items": ground.n_items, **cut}


def kernel_steps(run: Run) -> Iterator[Step]:
    """Set ``run.kernel_url``, if the workflow has a kernel."""
    if run.workflow.kernel is None:
        return
    options = {**run.workflow.kernel, "seed": run.workflow.seed}
    key = fingerprint(dsubmod.__version__, run.ground, sorted(options.items()))
    url = run.folder.path("kernels", f"{key}.zarr")

    def adopt(stored: dict[str, Any] | None) -> Details:
        run.kernel_url = url
        return {"recall": (stored or {}).get("settings", {}).get("recall")}

    def perform() -> Details:
        storage.remove(url)
        name = f"kernel.{key}"
        run.folder.prune("checkpoints", keep=[name])
        where = {"client": run.client, "checkpoint": run.folder.path("checkpoints", name)}
        with count_tasks() as tasks:
            knn_kernel(run.ground, **options, **where, out=url, progress=run.progress)
        run.folder.prune("checkpoints")
        return {**adopt(_finished_store(url)), "tasks": dict(tasks)}

    if stored := _finished_store(url):
        yield Step("kernel", adopt(stored))
    else:
        yield Step("kernel", {}, perform)


def source_checksums(ground: GroundSet) -> set[str]:
    """Return the checksums of the files that an ingested ground set was made from."""
    stored = _finished_store(ground.url) if ground.url else None
    return {source["hash"] for source in (stored or {}).get("sources", ())}


def _update_store(url: str, files: list[str], fresh: list[str], options: dict[str, Any]) -> Any:
    """Make the store hold exactly `files`, reading only the `fresh` ones if the rest still hold."""
    with suppress(ValueError):  # damaged, so it is built again
        recover(url)
    stored = _finished_store(url)
    if stored is None:
        storage.remove(url)
        return ingest(files, url, **options)
    for folder, _, _ in os.walk(url):  # what a killed append left; nothing for a URL
        storage.remove_partial_files(folder)
    held = dict.fromkeys(identity(source["path"]) for source in stored["sources"])
    if held.keys() <= set(map(identity, files)):
        try:
            return ingest(fresh or files, url, append=True, **options)
        except ValueError:
            # Either a stored file has changed, or a file is bad, which the rebuild reports too.
            if held.keys().isdisjoint(map(identity, fresh)):
                raise
    logger.info("ingest: a file was changed or removed, so all are read again")
    arrival = {file: position for position, file in enumerate(held)}
    in_order = sorted(files, key=lambda file: arrival.get(identity(file), len(arrival)))
    return ingest(in_order, url, overwrite=True, **options)


def _finished_store(url: str) -> dict[str, Any] | None:
    with suppress(ValueError):  # damaged, so it is built again
        if (manifest := find_manifest(url)) and manifest.get("complete"):
            return manifest
    return None

"""Describe and verify whatever dsubmod stores."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from dsubmod.runtime import arrayfile, format_bytes, in_threads, locations, progress_bar, storage
from dsubmod.runtime.resume import damaged_records
from dsubmod.sources.in_place import existing_url
from dsubmod.sources.opening import open_ground_set
from dsubmod.sources.picks import is_selection_file, read_picks
from dsubmod.stores.assignment_store import assignment_array
from dsubmod.stores.chunks import ChunkedArray
from dsubmod.stores.ground import GroundSet, finite_rows
from dsubmod.stores.kernel_store import csr_from_neighbors, kernel_arrays
from dsubmod.stores.manifest import Manifest, find_manifest
from dsubmod.stores.store import StoredGround, find_repeat

Facts = dict[str, Any]
Checks = list[Callable[[], object]]
_JOB_FOLDER = re.compile(r"job-v([0-9]+)-[0-9a-f]{24}")
_TYPE_NAMES = {"O": "text", "b": "bool", "i": "int64", "u": "uint64", "f": "float64"}


def inspect_path(path: locations.PathLike, verify: bool, progress: bool | None = None) -> Facts:
    """Facts about `path`. With `verify` all of it is read, and "problems" lists the damage."""
    url = locations.absolute(path)
    if not locations.is_pattern(url):
        existing_url(path, "path")
    manifest = find_manifest(url)
    if manifest is not None and manifest["kind"] == "kernel":
        facts, checks = _kernel(url, manifest)
    elif manifest is not None and manifest["kind"] == "assignment":
        array = assignment_array(url, manifest)
        facts = {"kind": "assignment", "version": manifest["version"], "items": array.shape[0]}
        checks = [partial(array.read_chunk, number) for number in range(array.n_chunks)]
    elif manifest is None and (jobs := _checkpoint_jobs(url)):
        facts, checks = _checkpoint(jobs)
    elif storage.exists(url) and is_selection_file(url):
        facts, checks = _selection(url)
    elif manifest is not None:
        facts, checks = _stored(StoredGround(url, manifest, url), manifest)
    else:
        facts, checks = _foreign(open_ground_set(url, "path"))
    if verify:
        facts["problems"] = _run(checks, progress)
    return {"path": locations.hide_secrets(url), **facts}


def _run(checks: Checks, progress: bool | None) -> list[str]:
    with progress_bar("verify", len(checks), progress) as advance:

        def attempt(check: Callable[[], object]) -> str | None:
            try:
                check()
            except ValueError as error:
                return str(error)
            finally:
                advance(1)
            return None

        return list(dict.fromkeys(filter(None, in_threads(attempt, checks))))


def _spans(array: ChunkedArray) -> Iterator[tuple[int, int]]:
    for start in range(0, array.shape[0], array.chunk_rows):
        yield start, min(start + array.chunk_rows, array.shape[0])


def _shape(ground: GroundSet) -> Facts:
    sizes = {"items": ground.n_items, "features": ground.n_features}
    return {**sizes, "size": f"{format_bytes(ground.nbytes)} as float32"}


def _stored(ground: StoredGround, manifest: Manifest) -> tuple[Facts, Checks]:
    checks: Checks = [partial(ground.read, *span) for span in _spans(ground.vectors)]
    types: dict[str | None, str] = dict.fromkeys(ground.members, "unreadable")
    for column in ground.members:
        checks.append(partial(ground.array, column))
        with suppress(ValueError):  # the check above reports it
            array = ground.array(column)
            types[column] = _TYPE_NAMES[array.dtype.kind]
            checks += [partial(array.read_chunk, number) for number in range(array.n_chunks)]

    def check_ids() -> None:
        if repeat := find_repeat(ground.array(None).blocks):
            raise ValueError("the id {!r} is that of both row {} and row {}".format(*repeat))

    facts = {
        "kind": "ground set",
        "version": manifest["version"],
        **_shape(ground),
        "chunks": f"{ground.vectors.n_chunks:,} of {ground.block_rows:,} rows",
        "ids": types.pop(None, "row numbers"),
        "columns": types,
        **({"embedding": ground.embedding} if ground.embedding else {}),
        "sources": [
            locations.hide_secrets(source["path"]) for source in manifest.get("sources", ())
        ],
        "fingerprint": ground.fingerprint(),
    }
    return facts, [*checks, check_ids] if ground.has_ids else checks


def _foreign(ground: GroundSet) -> tuple[Facts, Checks]:
    facts = {"kind": "data, not in dsubmod's format", **_shape(ground), "notes": list(ground.notes)}
    return facts, [partial(ground.read, *span) for span in ground.spans()]


def _kernel(url: str, manifest: Manifest) -> tuple[Facts, Checks]:
    neighbors, similarities = kernel_arrays(url, manifest)
    n_items, n_neighbors = neighbors.shape

    def check(start: int, stop: int) -> None:
        lists = neighbors.read(start, stop)
        values = np.where(lists < 0, 0, similarities.read(start, stop))
        finite_rows(values, np.float32, url, range(start, stop))
        csr_from_neighbors(lists, values, n_items, f"{url}, counting from row {start}")

    facts = {
        "kind": "kernel",
        "version": manifest["version"],
        "items": n_items,
        "neighbors": n_neighbors,
        "size": format_bytes(n_items * n_neighbors * (4 + neighbors.dtype.itemsize)),
        "settings": manifest.get("settings", {}),
    }
    return facts, [partial(check, *span) for span in _spans(neighbors)]


def _checkpoint_jobs(url: str) -> dict[str, int]:
    """The job folders at or in `url`, each with its format version."""
    if locations.is_web(url) or not storage.is_folder(url):
        return {}
    folders = [url, *(locations.join(url, name) for name in sorted(storage.list_names(url)))]
    found = {folder: _JOB_FOLDER.fullmatch(locations.basename(folder)) for folder in folders}
    return {folder: int(match[1]) for folder, match in found.items() if match}


def _checkpoint(jobs: dict[str, int]) -> tuple[Facts, Checks]:
    version = max(jobs.values())
    if version > arrayfile.FORMAT_VERSION:
        raise ValueError(f"{max(jobs)} has checkpoint format version {version}; upgrade dsubmod")

    def check(job: str) -> None:
        n_tasks, damaged = damaged_records(job)
        if damaged:
            raise ValueError(
                f"{job}: {len(damaged):,} of {n_tasks:,} finished tasks are damaged, such as "
                f"{damaged[0]}; a rerun computes them again"
            )

    facts = {"kind": "checkpoint", "version": version, "jobs": list(map(locations.basename, jobs))}
    return facts, [partial(check, job) for job in jobs]


def _selection(url: str) -> tuple[Facts, Checks]:
    table, manifest = read_picks(url, duplicates=True)
    indices, is_duplicates = table["index"], "duplicate_of" in table

    def check() -> None:
        if repeat := find_repeat(lambda: [indices]):
            raise ValueError(f"item {repeat[0]} is {'listed' if is_duplicates else 'picked'} twice")
        if (indices < 0).any():
            raise ValueError(f"the index {indices.min()} is negative")

    facts: Facts = {
        "kind": f"{'duplicates' if is_duplicates else 'selection'} ({locations.extension(url)})",
        "version": manifest.get("version", 1),
        "items": len(indices),
        **({} if is_duplicates else {"weights": "weight" in table}),
        **{
            key: manifest[key]
            for key in ("value", "exact", "recall", "settings")
            if key in manifest
        },
    }
    return facts, [check]

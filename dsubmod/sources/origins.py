"""The record of where a ground set's rows came from, and checking files against it.

Selections and duplicates keep it, so that their rows can be found in the original files later.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from dsubmod.runtime import fingerprints, in_threads, locations, storage
from dsubmod.runtime.locations import basename, hide_secrets, identity
from dsubmod.sources.converted import ConvertedGround
from dsubmod.sources.readers.members import revision
from dsubmod.stores.ground import GroundSet
from dsubmod.stores.manifest import find_manifest
from dsubmod.stores.store import StoredGround

Origin = dict[str, Any]  # see docs/formats.md
Record = Mapping[str, Any]  # of one file


def origin_of(ground: GroundSet) -> Origin:
    layout: Mapping[str, Any] = {}
    files: list[Record] = []
    if isinstance(ground, ConvertedGround):
        layout = ground._layout.stored()
        files = in_threads(_describe, zip(ground._files, ground._stamps, strict=True))
    elif isinstance(ground, StoredGround):
        manifest = find_manifest(ground.url) or {}
        layout, n_items = manifest.get("layout") or {}, 0
        for record in manifest.get("sources", ()):
            if n_items < ground.n_items:  # later ones were appended since it was opened
                files.append({**record, "path": identity(record["path"])})
                n_items += record["n_items"]
        if n_items != ground.n_items or not all(record["stamp"] for record in files):
            files = []  # some of the rows came from memory
    return {
        "n_items": ground.n_items,
        "has_ids": bool(ground.has_ids),
        "id_column": layout.get("id_column"),
        "features": layout["features"] if layout.get("vector") else [],
        "files": files,
    }


def _describe(opened: tuple[str, str]) -> Record:
    url, stamp = opened
    # A remote file would be fetched again, and its stamp seldom changes without cause.
    is_hashed = not locations.is_remote(url) and storage.exists(url)
    content = _content(url) if is_hashed and fingerprints.stamp(url) == stamp else None
    return {"path": identity(url), "stamp": stamp + revision(url), "hash": content}


def _content(url: str) -> str | None:
    return None if storage.is_folder(url) else f"{fingerprints.checksum(url)}{revision(url)}"


class Recognised(NamedTuple):
    files: list[str]  # those that are on record, in its order
    missing: list[str]  # the paths on record that none of the files stands for
    others: list[str]  # the files that are neither on record nor copies of one that is


def recognise(files: Sequence[str], records: Sequence[Record]) -> Recognised:
    """Find the recorded files by path, or if they were moved by content. A change is an error."""
    if not records:
        return Recognised([], [], list(files))
    by_path = {record["path"]: record for record in records}

    def content(file: str) -> str | None:
        record = by_path.get(identity(file))
        if record and storage.is_folder(file):  # an array, whose length and ids are checked later
            return record["hash"]
        if record and record["stamp"] == fingerprints.stamp(file) + revision(file):
            return record["hash"]
        found = _content(file)
        if record and found != record["hash"]:
            raise _changed(file)
        return found

    contents = dict(zip(files, in_threads(content, files), strict=True))
    placed = {identity(file): file for file in files if identity(file) in by_path}
    moved = {contents[file]: file for file in files if identity(file) not in by_path}
    moved.pop(None, None)
    found = [placed.get(record["path"]) or moved.get(record["hash"]) for record in records]
    missing = [record["path"] for record, file in zip(records, found, strict=True) if not file]
    hashes = {record["hash"] for record in records} - {None}
    others = [f for f in files if identity(f) not in by_path and contents[f] not in hashes]
    names = set(map(basename, missing)) if any(found) else set()
    for file in others:
        if basename(file) in names:
            raise _changed(file)
    return Recognised([file for file in found if file], missing, others)


def _changed(file: str) -> ValueError:
    return ValueError(
        f"{hide_secrets(file)} has changed since the items were read from it; restore it, or "
        "ingest and choose them again"
    )

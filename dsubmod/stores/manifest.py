"""What our Zarr stores share: a manifest in the root attributes.

The manifest is one file, replaced atomically and last, so it alone says what a store holds.
"""

from __future__ import annotations

import json
from typing import Any

from dsubmod.runtime import locations, storage
from dsubmod.runtime.locations import join

Manifest = dict[str, Any]
VERSIONS = {"ground_set": 2, "kernel": 1, "selection": 1, "assignment": 1, "duplicates": 1}


def find_manifest(url: str) -> Manifest | None:
    """The manifest of the store at `url`, unchecked; None if it is no store of ours."""
    found = _root_attributes(url).get("dsubmod")
    return found if isinstance(found, dict) and "kind" in found else None


def _root_attributes(url: str) -> dict[str, Any]:
    file = join(url, "zarr.json")
    # Servers have many ways to say that a file is missing, or that `url` is no folder.
    if locations.is_remote(url) and not (storage.is_folder(url) and storage.exists(file)):
        return {}
    try:
        content = storage.read_bytes(file)
    except (FileNotFoundError, NotADirectoryError):
        return {}
    try:
        root = json.loads(content)
    except ValueError:
        raise ValueError(f"{file} is damaged; restore it or build it again") from None
    return (root.get("attributes") or {}) if isinstance(root, dict) else {}


def check_manifest(manifest: Manifest, url: str, kind: str) -> None:
    """Refuse anything but a finished `kind` in a version that this release reads."""
    wanted, found = kind.replace("_", " "), str(manifest.get("kind")).replace("_", " ")
    if found != wanted:
        raise ValueError(f"{url} holds a {found}, not a {wanted}")
    version = manifest.get("version")
    if not isinstance(version, int) or version > VERSIONS[kind]:
        raise ValueError(
            f"{url} has {wanted} format version {version}, and this release reads up to "
            f"{VERSIONS[kind]}; upgrade dsubmod"
        )
    if not manifest.get("complete"):
        raise ValueError(f"{url} is incomplete: writing it has not finished; write it again")
    if not isinstance(manifest.get("n_items"), int):
        raise ValueError(f"the manifest of {url} is damaged; restore it or build it again")


def new_manifest(kind: str, **fields: Any) -> Manifest:
    """Of version 1, so that earlier releases read it. Content that needs a later one says so."""
    return {"kind": kind, "version": 1, "complete": True, **fields}


def to_json(value: Any) -> str:
    """JSON, with NumPy values as their Python equals and anything else as text."""
    return json.dumps(value, indent=1, default=lambda v: getattr(v, "tolist", v.__str__)())


def write_manifest(url: str, manifest: Manifest, *, keep_attributes: bool = False) -> None:
    """Write the root's metadata. A consolidated copy of the arrays' would be stale, and goes."""
    attributes = {**(_root_attributes(url) if keep_attributes else {}), "dsubmod": manifest}
    root = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    storage.write_bytes(join(url, "zarr.json"), to_json(root).encode(), durable=True)

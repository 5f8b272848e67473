"""What our Zarr stores share: a manifest in the root attributes, and how a new store appears.

The manifest is one file, replaced atomically and last, so it alone says what a store holds.
"""

from __future__ import annotations

import json
import os
from typing import Any

from dsubmod.runtime import locations, locks, storage

Manifest = dict[str, Any]
VERSIONS = {"ground_set": 1, "kernel": 1, "selection": 1}
_MEMBERS = ("zarr.json", "vectors", "ids", "column", "neighbors", "similarities")


def find_manifest(url: str) -> Manifest | None:
    """The manifest of the store at `url`, unchecked; None if it is no store of ours."""
    try:
        root = json.loads(storage.read_bytes(f"{url}/zarr.json"))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValueError:
        raise ValueError(f"{url}/zarr.json is damaged; restore it or build it again") from None
    found = root.get("attributes", {}).get("dsubmod") if isinstance(root, dict) else None
    return found if isinstance(found, dict) and "kind" in found else None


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
    return {"kind": kind, "version": VERSIONS[kind], "complete": True, **fields}


def to_json(value: Any) -> str:
    """JSON, with NumPy values as their Python equals and anything else as text."""
    return json.dumps(value, indent=1, default=lambda v: getattr(v, "tolist", v.__str__)())


def write_manifest(url: str, manifest: Manifest) -> None:
    root = {"zarr_format": 3, "node_type": "group", "attributes": {"dsubmod": manifest}}
    storage.write_bytes(f"{url}/zarr.json", to_json(root).encode(), durable=True)


class Draft:
    """A store being written at `url`, which takes the place of `target` once published.

    A store that it replaces stays whole until then, and a folder that holds anything but a
    store of the same kind is never replaced.
    """

    def __init__(self, target: str, kind: str, overwrite: bool) -> None:
        remote = locations.is_remote(target)
        self.target = target if remote else os.path.realpath(target)
        replacing = _check_target(self.target, kind, overwrite)
        # Object stores cannot rename, so there a new store is written in place.
        self.url = self.target if remote and not replacing else self._sibling("partial")
        if not remote:
            try:
                os.makedirs(self.url, exist_ok=True)
            except OSError as error:
                raise ValueError(f"cannot write {target}: {error.strerror}") from None
        self._locks = [locks.FolderLock(self.url)]
        try:
            if replacing:
                self._locks.append(locks.FolderLock(self.target))
            if storage.exists(self.url):  # left by a writer that was killed
                for name in set(storage.list_names(self.url)) - {"zarr.json"}:
                    storage.remove(f"{self.url}/{name}")
            write_manifest(self.url, new_manifest(kind, complete=False))
        except ValueError:
            self.discard()
            raise

    def _sibling(self, suffix: str) -> str:
        folder, name = os.path.split(self.target)
        return f"{folder}/.{name}.{suffix}"

    def publish(self, manifest: Manifest) -> None:
        write_manifest(self.url, manifest)
        if not locations.is_remote(self.url):
            replaced = self._sibling("replaced")
            storage.remove(replaced)
            if os.path.exists(self.target):
                os.rename(self.target, replaced)
            os.rename(self.url, self.target)
            storage.remove(replaced)
        elif self.url != self.target:
            self._copy_over_target(manifest)
        self._unlock()

    def _copy_over_target(self, manifest: Manifest) -> None:
        write_manifest(self.target, new_manifest(manifest["kind"], complete=False))
        for name in set(storage.list_names(self.target)) - {"zarr.json"}:
            storage.remove(f"{self.target}/{name}")
        fs, source = storage.filesystem(self.url)
        target = storage.filesystem(self.target)[1]
        for path in fs.find(source):
            if path != f"{source}/zarr.json":
                fs.cp_file(path, target + path.removeprefix(source))
        write_manifest(self.target, manifest)
        storage.remove(self.url)

    def discard(self) -> None:
        if self._locks:  # else it was published
            storage.remove(self.url)
        self._unlock()

    def _unlock(self) -> None:
        while self._locks:
            self._locks.pop().release()


def _check_target(url: str, kind: str, overwrite: bool) -> bool:
    """Whether a finished store is at `url`; an error if what is there may not be replaced."""
    if not storage.exists(url):
        return False
    names = storage.list_names(url) if storage.is_folder(url) else None
    if names == []:
        return False
    manifest = find_manifest(url)
    if manifest is None or manifest["kind"] != kind:
        raise ValueError(
            f"{url} exists and is not a dsubmod {kind.replace('_', ' ')}, so it is never "
            "replaced; choose another path or remove it"
        )
    if manifest.get("complete") and not overwrite:
        raise ValueError(f"{url} exists; choose another path, or replace it with --overwrite")
    for name in names or ():
        ours = name.partition("-")[0] in _MEMBERS or name.startswith(".zarr.json.")
        if not ours:
            raise ValueError(f"{url} also holds {name!r}, which would be lost; move that away")
    return bool(manifest.get("complete"))

"""How a new store appears, and takes the place of an old one. Only our own files are deleted."""

from __future__ import annotations

import os
import re

from dsubmod.runtime import locks, storage
from dsubmod.runtime.locations import basename, is_remote, join, parent, relative
from dsubmod.stores.manifest import Manifest, find_manifest, new_manifest, write_manifest

_INNER_DRAFT = ".dsubmod.partial"  # for a store at a bucket's root, which has no siblings
_ARRAY = (
    r"(vectors|neighbors|similarities|assignment"
    r"|(ids|column-[0-9]+)(-(text|bool|u?int64|float64))?)"
)
_OUR_FILE = re.compile(
    rf"({re.escape(_INNER_DRAFT)}/)?({_ARRAY}/(c/([0-9]+/)?)?)?"
    rf"(zarr\.json|(?<=/)[0-9]+|{storage.PARTIAL_FILE.pattern}|\.DS_Store|\.nfs[0-9a-f]+)"
)


class Draft:
    """A store being written at `url`, which takes the place of `target` once published.

    A store that it replaces stays whole until then, and a folder that holds anything but a
    store of the same kind is never replaced.
    """

    def __init__(self, target: str, kind: str, overwrite: bool) -> None:
        storage.check_place(target)
        recover(target)
        remote = is_remote(target)
        self.target = target if remote else os.path.realpath(target)
        replacing = _check_target(self.target, kind, overwrite)
        # Object stores cannot rename, so there a new store is written in place.
        self.url = self.target if remote and not replacing else _sibling(self.target, "partial")
        if self.url != self.target:
            _check_only_ours(self.url)
        if not remote:
            _check_only_ours(_sibling(self.target, "replaced"))
            try:
                os.makedirs(self.url, exist_ok=True)
            except OSError as error:
                raise ValueError(f"cannot write {target}: {error.strerror}") from None
        self._locks = [locks.FolderLock(self.url)]
        try:
            if replacing:
                self._locks.append(locks.FolderLock(self.target))
            _start_afresh(self.url, kind)
        except ValueError:
            self.discard()
            raise

    def publish(self, manifest: Manifest) -> None:
        if self.url != self.target:
            _check_only_ours(self.target)  # again, as writing the draft may have taken hours
        write_manifest(self.url, manifest)
        if is_remote(self.url):
            self._unlock()  # from here on the draft may be the only whole copy, so it must stay
            if self.url != self.target:
                _copy_over(self.url, self.target, manifest)
            return
        replaced = _sibling(self.target, "replaced")
        _remove_store(replaced)
        if os.path.exists(self.target):
            os.rename(self.target, replaced)
        try:
            os.rename(self.url, self.target)
        finally:
            if os.path.exists(replaced) and not os.path.exists(self.target):
                os.rename(replaced, self.target)
        _remove_store(replaced)
        self._unlock()

    def discard(self) -> None:
        if self._locks:  # else it was published
            _remove_store(self.url)
        self._unlock()

    def _unlock(self) -> None:
        while self._locks:
            self._locks.pop().release()


def recover(target: str) -> None:
    """Put a whole store at `target`, if its writer was killed while replacing one by another."""
    if not is_remote(target):
        target = os.path.realpath(target)
        replaced = _sibling(target, "replaced")
        if not os.path.exists(target) and (find_manifest(replaced) or {}).get("complete"):
            locks.FolderLock(replaced).release()  # refuses if the writer lives
            os.rename(replaced, target)
    elif (find_manifest(target) or {}).get("complete") is False:
        draft = _sibling(target, "partial")
        if (manifest := find_manifest(draft)) and manifest.get("complete"):
            _check_only_ours(target)
            _copy_over(draft, target, manifest)


def _sibling(target: str, suffix: str) -> str:
    if not basename(target):
        return join(target, _INNER_DRAFT)
    return join(parent(target), f".{basename(target)}.{suffix}")


def _file_names(url: str) -> list[str]:
    """The files under `url`, from there on."""
    return [relative(file, url) for file in storage.list_files(url)]


def _start_afresh(url: str, kind: str) -> None:
    """Leave an empty, incomplete store at `url`."""
    write_manifest(url, new_manifest(kind, complete=False))
    for name in set(storage.list_names(url)) - {"zarr.json", _INNER_DRAFT}:
        storage.remove(join(url, name))


def _copy_over(draft: str, target: str, manifest: Manifest) -> None:
    _start_afresh(target, manifest["kind"])
    for name in _file_names(draft):
        if name != "zarr.json":
            storage.copy_file(join(draft, name), join(target, name))
    write_manifest(target, manifest)
    _remove_store(draft)


def _remove_store(url: str) -> None:
    """What a kill leaves of it passes neither for a whole store nor for someone else's folder."""
    if (manifest := find_manifest(url)) and manifest.get("complete"):
        storage.remove(join(url, "zarr.json"))  # only a sibling is ever complete here
    elif manifest:
        for name in set(storage.list_names(url)) - {"zarr.json"}:
            storage.remove(join(url, name))
    storage.remove(url)


def _check_target(url: str, kind: str, overwrite: bool) -> bool:
    """Whether a finished store is at `url`; an error if what is there may not be replaced."""
    if not storage.exists(url):
        return False
    if storage.is_folder(url) and all(map(storage.PARTIAL_FILE.fullmatch, storage.list_names(url))):
        return False
    manifest = find_manifest(url)
    if manifest is None or manifest["kind"] != kind:
        raise ValueError(
            f"{url} exists and is not a dsubmod {kind.replace('_', ' ')}, so it is never "
            "replaced; choose another path or remove it"
        )
    if manifest.get("complete") and not overwrite:
        raise ValueError(f"{url} exists; choose another path, or replace it with --overwrite")
    _check_only_ours(url)
    return bool(manifest.get("complete"))


def _check_only_ours(url: str) -> None:
    if not storage.exists(url):
        return
    if not storage.is_folder(url):
        raise ValueError(f"{url} is in the way, and would be lost; move that away")
    # Links to folders are not among the files.
    top = [n for n in storage.list_names(url) if n != _INNER_DRAFT and not re.fullmatch(_ARRAY, n)]
    for name in [*top, *_file_names(url)]:
        if not _OUR_FILE.fullmatch(name):
            raise ValueError(f"{url} also holds {name!r}, which would be lost; move that away")

"""The run folder: its lock, and the records of finished steps."""

import io
import json
import logging
import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dsubmod.runtime import DamagedFileError, locations, storage
from dsubmod.runtime.locks import try_lock
from dsubmod.stores.manifest import to_json

logger = logging.getLogger("dsubmod.workflow")

FORMAT_VERSION = 1
_MARKER = "dsubmod-run"
_FIELDS = "fields.json"
# Stores and their drafts, checkpoints, scratch, and the folders in which outputs are drafted.
_WORKING_FILE = re.compile(
    r"\.?[0-9a-f]{24}\.zarr(\.partial|\.replaced|\.embedding)?|[a-z0-9_-]+\.[0-9a-f]{24}"
    r"|dsubmod-scratch-[0-9a-f]{12}|tmp\w{8}"
)
_LOCK_PATIENCE = 1.0  # seconds; `dsubmod status` holds the lock for an instant

Record = dict[str, Any]


class RunLockedError(RuntimeError):
    """Another run is using the run folder."""


class RunFolder:
    """A local or remote folder that belongs to one workflow. Reading it creates nothing."""

    def __init__(self, url: str) -> None:
        self.url = url

    def path(self, *parts: str) -> str:
        return locations.join(self.url, *parts)

    def names(self, *parts: str) -> list[str]:
        """Return what a subfolder holds, or nothing if it does not exist."""
        try:
            return sorted(storage.list_names(self.path(*parts)))
        except FileNotFoundError:
            return []

    def prune(self, subfolder: str, keep: Iterable[str] = ()) -> None:
        """Remove all that runs have put in a subfolder, but `keep`."""
        for name in set(self.names(subfolder)) - set(keep):
            if _WORKING_FILE.fullmatch(name):
                storage.remove(self.path(subfolder, name))

    def check(self) -> None:
        """Refuse a folder with other people's files, since a run deletes what it does not need."""
        storage.check_place(self.url)
        if storage.exists(self.url) and not storage.is_folder(self.url):
            raise ValueError(f"run_folder: {self.url} is a file; give a folder")
        names = set(self.names()) - {"lost+found", ""}
        if names and _MARKER not in names:
            raise ValueError(
                f"run_folder: {self.url} holds other files, such as {min(names)!r}; "
                "give a new or empty folder"
            )

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Create the folder and hold its lock, which the system frees if this process dies."""
        marker = self.path(_MARKER)
        if locations.is_remote(self.url):
            if not storage.exists(marker):
                storage.write_bytes(marker, b"")
            yield
            return
        os.makedirs(self.url, exist_ok=True)
        with open(marker, "ab") as file:  # NFS locks only files that are open for writing
            deadline = time.monotonic() + _LOCK_PATIENCE
            while (locked := try_lock(file, exclusive=True)) is False:
                if time.monotonic() > deadline:
                    raise RunLockedError(
                        f"another run is using {self.url}; see `dsubmod status`, "
                        "and try again when it has ended"
                    )
                time.sleep(0.05)
            if locked is None:
                logger.warning("%s has no file locks, so a second run is not kept out", self.url)
            yield

    def in_use(self) -> bool | None:
        """Return whether a live run holds the lock, or None where there are no locks."""
        if locations.is_remote(self.url):
            return None
        try:
            with open(self.path(_MARKER), "rb") as file:
                locked = try_lock(file, exclusive=False)
        except FileNotFoundError:
            return False
        return None if locked is None else not locked

    def write_record(self, name: str, record: Record) -> None:
        """Store arrays and JSON values as a .npz file, whose checksums reveal any damage."""
        arrays: dict[str, Any] = {k: v for k, v in record.items() if isinstance(v, np.ndarray)}
        fields = {key: value for key, value in record.items() if key not in arrays}
        text = to_json({"version": FORMAT_VERSION, "arrays": list(arrays), "fields": fields})
        arrays[_FIELDS] = np.frombuffer(text.encode(), np.uint8)
        content = io.BytesIO()
        np.savez(content, **arrays)
        storage.write_bytes(self.record_path(name), content.getbuffer(), durable=True)

    def read_record(self, name: str, *, replaceable: bool = True) -> Record | None:
        """Return a record, or None if there is none or a `replaceable` one is damaged."""
        path = self.record_path(name)
        try:
            content = storage.read_bytes(path)
        except FileNotFoundError:
            return None
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as file:
                if file.zip.testzip() is not None:
                    raise ValueError("a checksum fails")
                header = json.loads(file[_FIELDS].tobytes())
                if header["version"] <= FORMAT_VERSION:
                    return {**header["fields"], **{key: file[key] for key in header["arrays"]}}
        except Exception as error:  # zipfile and NumPy answer damage with many kinds of error
            if not replaceable:
                raise DamagedFileError(f"{path} is damaged") from error
            logger.warning("%s is damaged, so its step runs again", locations.hide_secrets(path))
            return None
        raise ValueError(
            f"{path} has format version {header['version']}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade dsubmod"
        )

    def record_path(self, name: str) -> str:
        return self.path("records", f"{name}.npz")

    def remove_leftovers(self) -> None:
        """Remove the temporary files of a run that was killed."""
        self.prune("scratch")
        for folder in (self.url, self.path("records")):
            storage.remove_partial_files(folder)

"""A user's own Zarr array as a ground set, decoded as xarray would decode it."""

from __future__ import annotations

import base64
import copy
import os
import struct
import threading
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsubmod.runtime import locations, storage
from dsubmod.runtime.fingerprints import digest, stamps
from dsubmod.sources.arrays import MAX_BLOCK_BYTES
from dsubmod.stores.ground import GroundSet, Rows

_surveying = threading.Lock()


@dataclass(frozen=True)
class Packing:
    """How stored numbers stand for values, by the CF conventions."""

    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    unsigned: bool | None = None  # whether the integers are, if their type says otherwise

    @classmethod
    def of(cls, array: Any, label: str) -> Packing:
        attrs = dict(array.attrs)
        fill = attrs.get("_FillValue")
        if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attrs:
            fill = array.fill_value  # there xarray keeps it as Zarr's own
            if fill == 0 and not attrs.keys() & {"scale_factor", "add_offset"}:
                fill = None
                warnings.warn(
                    f"{label} has the fill value 0, so xarray takes its zeros for missing values; "
                    "they are read as zeros",
                    stacklevel=2,
                )
        try:
            if isinstance(fill, str):  # xarray's way to keep a float exact in JSON
                is_encoded = len(fill) == 12 and fill.endswith("=")
                fill = struct.unpack("<d", base64.b64decode(fill))[0] if is_encoded else float(fill)
            marks = np.array([fill, *np.ravel(attrs.get("missing_value", []))], float)
            return cls(
                np.asarray(attrs.get("scale_factor", 1), float).item(),
                np.asarray(attrs.get("add_offset", 0), float).item(),
                tuple(marks[~np.isnan(marks)].tolist()),
                {"true": True, "false": False}.get(str(attrs.get("_Unsigned")).lower()),
            )
        except (TypeError, ValueError):
            raise ValueError(
                f"{label}: its scale_factor, add_offset, _FillValue and missing_value must be "
                "numbers; correct or remove them"
            ) from None

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """The values, with NaN for those that are missing."""
        if self == Packing():
            return stored
        numbers = stored
        if self.unsigned is not None and stored.dtype.kind in "iu":
            numbers = stored.astype(f"{'u' if self.unsigned else 'i'}{stored.itemsize}")
        values = numbers.astype(np.float64) * self.scale + self.offset
        with np.errstate(over="ignore"):
            for mark in self.missing:
                values[(stored == mark) | (numbers == mark)] = np.nan
        return values


class ZarrGround(GroundSet):
    """A 2-D Zarr array, in any format, chunking and real dtype."""

    def __init__(self, array: Any, name: str, url: str | None = None) -> None:
        super().__init__(name, array.shape, array.dtype)
        self.url = url
        self._array, self._guarded = array, None
        self._label = name if url in (None, name) else f"{name}: {url}"
        self.packing = Packing.of(array, self._label)
        chunk_rows = int(array.chunks[0])
        self.block_rows = min(
            chunk_rows * max(1, self.block_rows // chunk_rows),
            max(1, MAX_BLOCK_BYTES // (4 * self.n_features)),
        )

    @classmethod
    def from_url(cls, url: str, name: str) -> ZarrGround:
        from dsubmod.sources.zarr_stores import open_node

        node = open_node(url, name)
        if not hasattr(node, "arrays"):
            return cls(node, name, url)
        matrices = sorted(key for key, array in node.arrays() if array.ndim == 2)
        if len(matrices) != 1:
            raise ValueError(
                f"{name}: {url} is a Zarr group with the 2-D arrays {matrices}; give the "
                "path of one array"
            )
        # Opened anew, as the group's copy of its metadata may be out of date.
        return cls.from_url(locations.child(url, matrices[0]), name)

    @classmethod
    def from_array(cls, array: Any, name: str) -> ZarrGround:
        import zarr

        if isinstance(array.store, zarr.storage.LocalStore):  # its path may be relative
            return cls.from_url(os.path.abspath(array.store.root / array.path), name)
        return cls(array, name)

    @property
    def is_packed(self) -> bool:
        return replace(self.packing, missing=()) != Packing()

    def undecoded(self) -> ZarrGround:
        """The same array, with its numbers as they are stored."""
        other = copy.copy(self)
        other.packing = Packing()
        return other

    def __getstate__(self) -> dict[str, Any]:
        self._checked_array()  # a worker must know which chunks the driver saw
        return self.__dict__

    def fingerprint(self) -> str:
        if self.url is None:
            return digest(*(digest(self.read_raw(*span)) for span in self.spans()))
        files = stamps(sorted(self._files(self.url)))
        # A store that ingested the packed numbers themselves must not pass for up to date.
        return digest(self.url, files, *([self.packing] if self.is_packed else []))

    def _files(self, url: str) -> list[str]:
        from dsubmod.sources.zarr_stores import chunk_keys

        listed = [] if locations.is_web(url) else storage.list_files(url)
        keys = [*storage.ZARR_MARKERS, ".zattrs", *chunk_keys(self._array)]
        unlisted = {locations.child(url, key) for key in keys}.difference(listed)
        if listed and locations.is_remote(url):
            return listed
        return [*listed, *filter(storage.exists, unlisted)]  # behind links, or without a listing

    def _checked_array(self) -> Any:
        from dsubmod.sources.zarr_stores import guarded

        if self._guarded is None:
            with _surveying:
                if self._guarded is None:
                    self._guarded = guarded(self._array, self._label)
        return self._guarded

    def copy_for_workers(self, runner: Any, scratch: Any) -> GroundSet:
        # An array opened through fsspec carries its own storage options to the workers.
        protocol = getattr(getattr(self._array.store, "fs", None), "protocol", "memory")
        is_shared = {"memory", "file"}.isdisjoint(np.ravel(protocol))
        return self if is_shared else super().copy_for_workers(runner, scratch)

    def read_raw(self, start: int, stop: int) -> Rows:
        from dsubmod.sources.zarr_stores import ChunkError

        array = self._checked_array()
        try:
            stored = np.asarray(array[start:stop])
        except Exception as error:  # each codec has errors of its own
            if isinstance(error, ChunkError | MemoryError) or getattr(error, "errno", None):
                raise
            raise ValueError(
                f"{self._label}: a chunk in rows {start} to {stop - 1} cannot be decoded "
                f"({error}); restore the array from a copy"
            ) from error
        return self.packing.decode(stored)

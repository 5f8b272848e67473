"""From anything that a user passes as data to a ground set."""

from __future__ import annotations

import os
from typing import Any

from dsubmod.runtime import storage
from dsubmod.sources.arrays import (
    DaskGround,
    MemoryGround,
    NpyGround,
    ZarrGround,
    as_array,
    canonical_csr,
    is_instance,
    is_sparse,
    load_sparse_npz,
)
from dsubmod.stores.ground import GroundSet
from dsubmod.stores.manifest import find_manifest
from dsubmod.stores.store import StoredGround


def open_ground_set(data: Any, name: str = "data", **options: Any) -> GroundSet:
    """Open an array, table, path or URL, checking its shape but not yet its values.

    `name` stands for the data in errors. `options` are the reader options of `ingest`; they
    apply to tables and to files that hold tables, and None means unset.
    """
    options = {key: value for key, value in options.items() if value is not None}
    ground = open_array(data, name)
    if ground is not None:
        if options:
            flag = "--" + next(iter(options)).replace("_", "-")
            raise ValueError(f"{flag} applies to tables, and {name} is an array; leave it out")
        return ground
    if is_paths(data):
        from dsubmod.sources.converted import ConvertedGround

        return ConvertedGround(data, name, options)
    from dsubmod.sources.frames import frame_ground

    return frame_ground(data, name, options)


def is_paths(data: Any) -> bool:
    paths = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(path, str | os.PathLike) for path in paths)


def open_array(data: Any, name: str) -> GroundSet | None:
    """Data that is read in place; None for tables and files, which need a reader."""
    if isinstance(data, GroundSet):
        return data
    if is_paths(data):
        paths = data if isinstance(data, list | tuple) else [data]
        return _open_url(storage.absolute(paths[0]), name) if len(paths) == 1 else None
    if is_sparse(data):
        return MemoryGround(canonical_csr(data, name), name)
    if is_instance(data, "dask.array", "Array"):
        return DaskGround(data, name)
    if is_instance(data, "dask.dataframe", "DataFrame"):
        raise TypeError(f"{name} is a Dask DataFrame; pass its to_dask_array(lengths=True)")
    if is_instance(data, "zarr", "Array"):
        return ZarrGround.from_array(data, name)
    if hasattr(data, "columns"):  # pandas, Polars or Arrow
        return None
    return MemoryGround(as_array(data, name), name)


def existing_url(path: storage.PathLike, name: str) -> str:
    url = storage.absolute(path)
    if not storage.exists(url):
        raise ValueError(f"{name}: {os.fspath(path)} does not exist; check the path")
    return url


def is_zarr(url: str) -> bool:
    return any(storage.exists(f"{url}/{marker}") for marker in ("zarr.json", ".zarray", ".zgroup"))


def _open_url(url: str, name: str) -> GroundSet | None:
    if not storage.exists(url):
        if storage.is_pattern(url):
            return None
        existing_url(url, name)
    if url.lower().endswith(".npy"):
        return NpyGround(url, name)
    if url.lower().endswith(".npz"):
        matrix = load_sparse_npz(url, name)
        return None if matrix is None else MemoryGround(canonical_csr(matrix, name), name)
    manifest = find_manifest(url)
    if manifest is not None:
        return StoredGround(url, manifest, name)
    if is_zarr(url):
        parent = os.path.dirname(url)
        if os.path.basename(url) == "vectors" and (manifest := find_manifest(parent)):
            return StoredGround(parent, manifest, name)
        return ZarrGround.from_url(url, name)
    return None

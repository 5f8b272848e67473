"""Data that is read where it lies, without a reader: arrays, their files, and our stores."""

from __future__ import annotations

import os
from math import prod
from typing import Any

from dsubmod.runtime import locations, storage
from dsubmod.runtime.locations import join
from dsubmod.sources.arrays import (
    MemoryGround,
    NpyGround,
    as_array,
    canonical_csr,
    load_sparse_npz,
    read_npy_header,
)
from dsubmod.sources.dask_arrays import DaskGround
from dsubmod.sources.zarr_arrays import ZarrGround
from dsubmod.stores.ground import GroundSet, is_instance, is_sparse
from dsubmod.stores.manifest import find_manifest
from dsubmod.stores.store import StoredGround

# Beside pandas' and Polars' frames and Arrow's tables, which have `columns`.
_TABLES = (
    ("datasets", "Dataset"),
    ("polars", "LazyFrame"),
    ("pyarrow", "RecordBatchReader"),
    ("pyarrow.dataset", "Dataset"),
)


def is_paths(data: Any) -> bool:
    paths = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(path, str | os.PathLike) for path in paths)


def open_array(data: Any, name: str) -> GroundSet | None:
    """Data that is read in place; None for tables and files, which need a reader."""
    if isinstance(data, GroundSet):
        return data
    if is_paths(data):
        paths = data if isinstance(data, list | tuple) else [data]
        return _open_url(locations.absolute(paths[0]), name) if len(paths) == 1 else None
    if is_sparse(data):
        return MemoryGround(canonical_csr(data, name), name)
    if is_instance(data, "dask.array", "Array"):
        return DaskGround(data, name)
    if is_instance(data, "dask.dataframe", "DataFrame"):
        raise TypeError(f"{name} is a Dask DataFrame; pass its to_dask_array(lengths=True)")
    if is_instance(data, "zarr", "Array"):
        return ZarrGround.from_array(data, name)
    if is_instance(data, "datasets", "DatasetDict"):
        raise TypeError(f"{name} has the splits {list(data)}; pass one, or concatenate them")
    if any(is_instance(data, *kind) for kind in _TABLES) or hasattr(data, "columns"):
        return None
    return MemoryGround(as_array(data, name), name)


def existing_url(path: locations.PathLike, name: str) -> str:
    url = locations.absolute(path)
    if not storage.exists(url):
        problem = "does not exist" + ", or its server refuses it" * locations.is_web(url)
        shown = locations.hide_secrets(os.fspath(path))
        raise ValueError(f"{name}: {shown} {problem}; check the path")
    return url


def is_zarr(url: str) -> bool:
    markers = (join(url, marker) for marker in storage.ZARR_MARKERS)
    return storage.is_folder(url) and any(map(storage.exists, markers))


def is_plain_npy(url: str, name: str) -> bool:
    """Whether a .npy file has rows of features, and ends with its first array."""
    with storage.open_file(url) as file:
        shape, _, dtype = read_npy_header(file, f"{name}: {url}")
        end = file.tell() + prod(shape) * dtype.itemsize
    return len(shape) != 1 and 0 not in shape and storage.file_size(url) <= end


def _open_url(url: str, name: str) -> GroundSet | None:
    if not storage.exists(url):
        if locations.is_pattern(url):
            return None
        existing_url(url, name)
    if locations.extension(url) == ".npy":
        return NpyGround(url, name) if is_plain_npy(url, name) else None
    if locations.extension(url) == ".npz":
        matrix = load_sparse_npz(url, name)
        return None if matrix is None else MemoryGround(canonical_csr(matrix, name), name)
    manifest = find_manifest(url)
    if manifest is not None:
        return StoredGround(url, manifest, name)
    if is_zarr(url):
        parent = locations.parent(url)
        if locations.basename(url) == "vectors" and (manifest := find_manifest(parent)):
            return StoredGround(parent, manifest, name)
        return ZarrGround.from_url(url, name)
    return None

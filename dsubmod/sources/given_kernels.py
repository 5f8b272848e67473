"""Kernels that users bring: arrays, sparse matrices, their files, and our stored kernels."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from dsubmod.runtime import locations
from dsubmod.sources.arrays import as_array, checked_csr, load_sparse_npz
from dsubmod.sources.in_place import existing_url
from dsubmod.sources.opening import open_ground_set
from dsubmod.stores.ground import GroundSet, check_matrix, is_sparse
from dsubmod.stores.kernel_store import csr_from_neighbors, edges_to_csr, kernel_arrays
from dsubmod.stores.manifest import find_manifest


def open_kernel(kernel: Any, name: str = "kernel") -> Any:
    """A dense kernel as an array with unchecked values, or a sparse one as checked CSR.

    A stored kernel has the attributes `recall` and `method` that it was stored with.
    """
    if isinstance(kernel, str | os.PathLike):
        url = existing_url(kernel, name)
        manifest = find_manifest(url)
        if manifest is not None:
            neighbors, similarities = (array.read() for array in kernel_arrays(url, manifest))
            matrix = csr_from_neighbors(neighbors, similarities, len(neighbors), name)
            settings = manifest.get("settings", {})
            matrix.recall, matrix.method = settings.get("recall"), settings.get("method")
            return matrix
        sparse = load_sparse_npz(url, name) if locations.extension(url) == ".npz" else None
        kernel = open_ground_set(url, name) if sparse is None else sparse
    if isinstance(kernel, GroundSet):
        kernel = kernel.read_raw(0, kernel.n_items)
    if is_sparse(kernel):
        if kernel.format == "coo":  # converting it would sum repeated entries
            checked_csr(kernel, name)
            order = np.argsort(kernel.row, kind="stable")
            starts = np.searchsorted(kernel.row[order], np.arange(kernel.shape[0] + 1))
            return edges_to_csr(kernel.data[order], kernel.col[order], starts, kernel.shape, name)
        rows = checked_csr(kernel, name)
        data, indices = rows.data[: rows.nnz], rows.indices[: rows.nnz]
        if not rows.has_canonical_format:
            data, indices = data.copy(), indices.copy()
        return edges_to_csr(data, indices, rows.indptr, rows.shape, name)
    array = as_array(kernel, name)
    check_matrix(name, array.shape, array.dtype)
    return array

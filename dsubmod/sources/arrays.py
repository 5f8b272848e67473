"""Ground sets over the arrays that users already have: in memory, or in a .npy file."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import IO, Any

import numpy as np

from dsubmod.runtime import fingerprints, locations, storage
from dsubmod.runtime.fingerprints import digest
from dsubmod.stores.chunks import rows_per_chunk
from dsubmod.stores.ground import (
    GroundSet,
    Rows,
    check_matrix,
    dense_block,
    item_values,
)

# Reading a user's array in blocks larger than this costs more memory than it saves time.
MAX_BLOCK_BYTES = 256 << 20


class MemoryGround(GroundSet):
    """A NumPy array or a validated CSR matrix in this process."""

    def __init__(
        self,
        rows: Rows,
        name: str,
        ids: Any = None,
        columns: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(name, rows.shape, rows.dtype)
        self._rows = rows
        self.sparse = not isinstance(rows, np.ndarray)
        if self.sparse:
            self.block_rows = rows_per_chunk(self.nbytes // self.n_items)
        self._columns: dict[str | None, np.ndarray] = {
            key: item_values(values, self.n_items, f"column {key!r}")
            for key, values in (columns or {}).items()
        }
        self.column_names = list(columns or ())
        if ids is not None:
            self.has_ids = True
            self._columns[None] = item_values(ids, self.n_items, "ids")

    @property
    def nbytes(self) -> int:
        return 8 * (self._rows.nnz + self.n_items + 1) if self.sparse else super().nbytes

    def fingerprint(self) -> str:
        rows = self._rows
        parts = (rows.shape, rows.indptr, rows.indices, rows.data) if self.sparse else (rows,)
        return digest(*parts, self.column_names, *self._columns.values())

    def read_raw(self, start: int, stop: int) -> Rows:
        if self.sparse and stop - start == self.n_items:
            return self._rows
        return self._rows[start:stop]

    def take_raw(self, indices: np.ndarray) -> Rows:
        return self._rows[indices]

    def values_raw(self, column: str | None, indices: np.ndarray | None) -> np.ndarray:
        return self._columns[column] if indices is None else self._columns[column][indices]


def read_npy_header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, Fortran order and dtype of a .npy stream, which is left at its values."""
    formats = np.lib.format
    try:
        first = formats.read_magic(file) == (1, 0)
        header = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(file)
    except Exception:  # NumPy lets its tokenizer's errors through
        raise ValueError(f"{name} is not a NumPy array file; write it with numpy.save") from None
    if header[2].hasobject:
        raise ValueError(
            f"{name} holds pickled Python objects, which are never loaded; save it as an "
            "array of numbers or of str"
        )
    return header


class NpyGround(GroundSet):
    """A .npy file. It is mapped anew for each read, so only the rows in use stay resident."""

    url: str

    def __init__(self, url: str, name: str) -> None:
        with storage.open_file(url) as file:
            shape, self._fortran, self._dtype = read_npy_header(file, f"{name}: {url}")
            self._offset = file.tell()
        super().__init__(name, shape, self._dtype)
        self.url = url
        self._row_bytes = self.n_features * self._dtype.itemsize
        if storage.file_size(url) < self._offset + self.n_items * self._row_bytes:
            raise ValueError(f"{name}: {url} is cut short of its shape {shape}; copy it again")
        if not self._fortran and (rows := self._unwritten_rows()):
            warnings.warn(
                f"{name}: rows {rows[0]} to {rows[-1]} of {url} are absent from the disk, and are "
                "read as zeros; unless that is what they hold, finish writing the file",
                stacklevel=2,
            )

    def _unwritten_rows(self) -> range:
        """The rows in the file's first hole, which `numpy.lib.format.open_memmap` can leave."""
        if locations.is_remote(self.url) or not hasattr(os, "SEEK_HOLE"):
            return range(0)
        with open(self.url, "rb", buffering=0) as file:
            start = stop = self._offset + self.n_items * self._row_bytes
            with suppress(OSError):  # there is no hole, or no data after it
                start = file.seek(self._offset, os.SEEK_HOLE)
                stop = file.seek(start, os.SEEK_DATA)
        first, size = start - self._offset, self._row_bytes
        return range(-(-first // size), min((stop - self._offset) // size, self.n_items))

    def fingerprint(self) -> str:
        return digest(self.url, fingerprints.stamp(self.url))

    def _mapped(self) -> np.ndarray:
        shape = (self.n_items, self.n_features)
        order: Any = "F" if self._fortran else "C"
        return np.asarray(np.memmap(self.url, self._dtype, "r", self._offset, shape, order))

    def _fetch(self, first: int, count: int) -> np.ndarray:
        start = self._offset + first * self._dtype.itemsize
        stop = start + count * self._dtype.itemsize
        content = storage.read_bytes(self.url, start, stop) if count else b""
        return np.frombuffer(content, self._dtype)

    def read_raw(self, start: int, stop: int) -> Rows:
        if not locations.is_remote(self.url):
            return self._mapped()[start:stop]
        width, count = self.n_features, stop - start
        if self._fortran:
            return np.stack([self._fetch(j * self.n_items + start, count) for j in range(width)], 1)
        return self._fetch(start * width, count * width).reshape(count, width)


def as_array(data: Any, name: str) -> np.ndarray:
    """An array, tensor or nested list as a NumPy array, without a copy where possible."""
    if hasattr(data, "detach"):  # a PyTorch tensor
        if getattr(getattr(data, "device", None), "type", "cpu") != "cpu":
            raise TypeError(f"{name} is a tensor on {data.device}; move it with .cpu()")
        if "sparse" in str(getattr(data, "layout", "")):
            raise TypeError(f"{name} is a sparse tensor; give a SciPy sparse matrix instead")
        data = data.detach()
        if any(narrow in str(data.dtype) for narrow in ("bfloat16", "float8")):
            data = data.float()  # NumPy has no such type
    if isinstance(data, np.ma.MaskedArray):
        data = dense_block(data)
    try:
        array = np.asarray(data)
        if array.dtype.kind == "O" and array.ndim:
            data = array.tolist()
            array = np.array(data)
    except ValueError:
        lengths = [len(row) if hasattr(row, "__len__") else 1 for row in data]
        row = next((i for i, length in enumerate(lengths) if length != lengths[0]), None)
        if row is None:
            raise ValueError(f"{name} is nested unevenly; give one flat row per item") from None
        raise ValueError(
            f"{name}: row {row} has {lengths[row]} values but row 0 has {lengths[0]}; give "
            "every item the same number"
        ) from None
    if array.ndim == 0:
        raise TypeError(
            f"{name} must be an array, DataFrame, sparse matrix or path, not {type(data).__name__}"
        )
    return array


def checked_csr(matrix: Any, name: str) -> Any:
    """Any SciPy sparse matrix as CSR whose indices are safe to follow. It may share memory."""
    import scipy.sparse

    check_matrix(name, matrix.shape, matrix.dtype)
    # SciPy's own conversions follow indices unchecked, so the check comes first.
    sound = True
    if matrix.format in ("csr", "csc"):
        n_major, n_minor = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
        starts, indices = matrix.indptr, matrix.indices
        sound = (
            len(starts) == n_major + 1
            and starts[0] == 0
            and starts[-1] <= len(indices) == len(matrix.data)
            and not (np.diff(starts) < 0).any()
            and _within(indices[: starts[-1]], n_minor)
        )
    elif matrix.format == "coo":
        sound = _within(matrix.row, matrix.shape[0]) and _within(matrix.col, matrix.shape[1])
    if not sound:
        raise ValueError(
            f"{name} is a malformed sparse matrix: an index lies outside its shape "
            f"{matrix.shape} or its index pointers do not rise; build it again"
        )
    return scipy.sparse.csr_array(matrix)


def _within(indices: np.ndarray, size: int) -> bool:
    return len(indices) == 0 or bool(indices.min() >= 0 and indices.max() < size)


def canonical_csr(matrix: Any, name: str) -> Any:
    """Sparse features as CSR with sorted, distinct columns; the caller's matrix is untouched."""
    rows = checked_csr(matrix, name)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def load_sparse_npz(url: str, name: str) -> Any | None:
    """The matrix that scipy.sparse.save_npz wrote; None for any other .npz."""
    import zipfile

    with storage.open_file(url) as file:
        try:
            if not {"format.npy", "shape.npy", "data.npy"} <= set(zipfile.ZipFile(file).namelist()):
                return None
            import scipy.sparse

            file.seek(0)
            return scipy.sparse.load_npz(file)
        except (zipfile.BadZipFile, ValueError, KeyError, NotImplementedError) as error:
            raise ValueError(f"{name}: {url} is not a readable .npz file ({error})") from None

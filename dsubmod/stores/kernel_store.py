"""Our stored kNN kernel (see docs/formats.md), and neighbour lists as CSR."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dsubmod.runtime import locations, storage
from dsubmod.runtime.locations import join
from dsubmod.stores.chunks import ChunkedArray, rows_per_chunk
from dsubmod.stores.drafts import Draft
from dsubmod.stores.ground import finite_rows
from dsubmod.stores.manifest import Manifest, check_manifest, new_manifest


class KernelWriter:
    """Writes a kNN kernel. Copies on any worker call `write`; the original calls `finish`.

    Until then the chunks go to `draft_url`, and a kernel already at `url` stays whole.
    """

    def __init__(
        self,
        url: locations.PathLike,
        n_items: int,
        n_neighbors: int,
        attrs: Mapping[str, Any] | None = None,
        overwrite: bool = False,
    ) -> None:
        self.url = str(locations.absolute(url))  # plain text, as the user gets it
        self.n_items, self.n_neighbors = int(n_items), int(n_neighbors)
        self.block_rows = min(rows_per_chunk(4 * self.n_neighbors), self.n_items)
        self._attrs = dict(attrs or {})
        self._draft = Draft(locations.absolute(url), "kernel", overwrite)
        self.draft_url = self._draft.url
        dtypes = {"neighbors": _index_dtype(self.n_items), "similarities": np.dtype(np.float32)}
        shape = (self.n_items, self.n_neighbors)
        self._arrays = [
            ChunkedArray(join(self.draft_url, name), shape, dtype, self.block_rows)
            for name, dtype in dtypes.items()
        ]

    def write(self, start: int, neighbors: np.ndarray, similarities: np.ndarray) -> None:
        """Write whole blocks of rows from `start`; the last block of the kernel may be short."""
        stop, size = start + len(neighbors), self.block_rows
        if start % size or stop > self.n_items or (stop % size and stop != self.n_items):
            raise ValueError(f"rows {start} to {stop} are not whole blocks of {size} rows")
        if not neighbors.shape == similarities.shape == (stop - start, self.n_neighbors):
            raise ValueError(f"neighbors and similarities must have {self.n_neighbors} columns")
        for array, values in zip(self._arrays, (neighbors, similarities), strict=True):
            for first in range(0, len(values), size):
                array.write_chunk((start + first) // size, values[first : first + size])

    def finish(self, **attrs: Any) -> None:
        for array in self._arrays:
            folder = join(array.url, "c")
            written = set(storage.list_names(folder)) if storage.exists(folder) else set()
            for number in range(array.n_chunks):
                if str(number) not in written:
                    raise ValueError(f"chunk {array.chunk_url(number)} was never written")
            array.write_metadata()
        sizes = {"n_items": self.n_items, "n_neighbors": self.n_neighbors}
        self._draft.publish(new_manifest("kernel", **sizes, settings={**self._attrs, **attrs}))

    def abort(self) -> None:
        self._draft.discard()


def kernel_arrays(url: str, manifest: Manifest) -> list[ChunkedArray]:
    """The neighbors and the similarities of a stored kernel."""
    check_manifest(manifest, url, "kernel")
    names = ("neighbors", "similarities")
    return [ChunkedArray.open(join(url, name), manifest["n_items"]) for name in names]


def csr_from_neighbors(
    neighbors: np.ndarray, similarities: np.ndarray, n_columns: int, name: str = "kernel"
) -> Any:
    """CSR from fixed-width neighbour lists, in which -1 pads a short row."""
    neighbors, similarities = np.asarray(neighbors), np.asarray(similarities)
    if neighbors.ndim != 2 or neighbors.shape != similarities.shape:
        raise ValueError(
            f"{name}: neighbors {neighbors.shape} and similarities {similarities.shape} must be "
            "2-D and of one shape"
        )
    if neighbors.dtype.kind not in "iu":
        raise TypeError(f"{name}: neighbors must be integers, not {neighbors.dtype}")
    n_rows, width = neighbors.shape
    lowest, highest = (neighbors.min(), neighbors.max()) if neighbors.size else (0, -1)
    if lowest < -1 or highest >= n_columns:
        row, place = np.argwhere((neighbors < -1) | (neighbors >= n_columns))[0]
        raise ValueError(
            f"{name}: row {row} lists neighbour {neighbors[row, place]}; use 0 to "
            f"{n_columns - 1}, or -1 for none"
        )
    if lowest >= 0:
        data, indices = similarities.flatten(), neighbors.flatten()
        starts = np.arange(n_rows + 1) * width
    else:
        real = neighbors >= 0
        data, indices = similarities[real], neighbors[real]
        starts = np.concatenate([[0], real.sum(axis=1).cumsum()])
    return edges_to_csr(data, indices, starts, (n_rows, n_columns), name)


def _index_dtype(count: int) -> np.dtype:
    return np.dtype(np.int32 if count < 2**31 else np.int64)


def edges_to_csr(
    data: np.ndarray, indices: np.ndarray, starts: np.ndarray, shape: tuple[int, int], name: str
) -> Any:
    """Sort the rows, in place, and keep the largest of a repeated edge."""
    import scipy.sparse

    def build(data: np.ndarray, indices: np.ndarray, starts: np.ndarray) -> Any:
        # SciPy needs one dtype for both index arrays, and else converts them at every use.
        dtype = _index_dtype(max(len(data), *shape))
        arrays = (data, indices.astype(dtype, copy=False), starts.astype(dtype, copy=False))
        return scipy.sparse.csr_array(arrays, shape=shape)

    if data.dtype != np.float64:
        data = data.astype(np.float32, copy=False)
    matrix = build(data, indices, starts)
    matrix.sort_indices()
    if not matrix.has_canonical_format:
        first = np.ones(matrix.nnz + 1, bool)
        first[1:-1] = matrix.indices[1:] != matrix.indices[:-1]
        first[matrix.indptr] = True
        kept = np.flatnonzero(first[:-1])
        largest = np.maximum.reduceat(matrix.data, kept)
        matrix = build(largest, matrix.indices[kept], np.searchsorted(kept, matrix.indptr))
    return finite_rows(matrix, np.float32, name, range(shape[0]))

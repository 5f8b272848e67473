"""The interface of a ground set, and the checks that all its kinds share."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from dsubmod.stores.chunks import group_by_block, rows_per_chunk

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, DTypeLike

# A 2-D C-order ndarray, or a canonical scipy.sparse.csr_array (which has no type stubs).
Rows: TypeAlias = Any


class GroundSet:
    """The items to select from: a matrix read by rows, with optional ids and columns.

    A kind of ground set defines `read_raw`, and overrides what it can do better. Both `read_raw`
    and `take_raw` return unchecked values in the source's own dtype.
    """

    sparse = False
    url: str | None = None  # set if workers can read the rows themselves
    has_ids = False
    # The ids come from the data's form, such as its files' names, and 0.1.0 gave it none. So
    # saved picks may hold row numbers for ids, and the user never promised distinct ones.
    implied_ids = False
    frame_index: Any = None  # the pandas index that the rows came with
    column_names: Sequence[str] = ()
    notes: Sequence[str] = ()  # how a table was read, for the user
    guesses: Sequence[str] = ()  # those of the notes that deserve a look
    # If the vectors were made from text: its "column", the "model" and more. See docs/formats.md.
    embedding: dict[str, Any] | None = None

    def __init__(self, name: str, shape: Sequence[int], dtype: DTypeLike) -> None:
        check_matrix(name, shape, dtype)
        self.name = name
        self.n_items, self.n_features = int(shape[0]), int(shape[1])
        self.block_rows = rows_per_chunk(4 * self.n_features)

    def __len__(self) -> int:
        return self.n_items

    def __repr__(self) -> str:
        return f"<ground set {self.url or self.name}: {self.n_items:,} x {self.n_features:,}>"

    @property
    def nbytes(self) -> int:
        """The size of all rows as float32."""
        return 4 * self.n_items * self.n_features

    def read(self, start: int, stop: int, dtype: DTypeLike = np.float32) -> Rows:
        """Rows `start` to `stop`, checked to be finite. The result may be a read-only view."""
        stop = min(int(stop), self.n_items)
        if start < 0:
            raise ValueError(f"{self.name}: cannot read from row {start}")
        start = min(int(start), stop)
        return finite_rows(self.read_raw(start, stop), dtype, self.name, range(start, stop))

    def take(self, indices: ArrayLike, dtype: DTypeLike = np.float32) -> Rows:
        """The rows at `indices`, in that order, checked to be finite."""
        rows = self._checked(indices)
        values = self.take_raw(rows) if len(rows) else self.read_raw(0, 0)
        return finite_rows(values, dtype, self.name, rows)

    def ids(self, indices: ArrayLike) -> np.ndarray:
        """The ids of some items; their indices if the set has no ids."""
        rows = self._checked(indices)
        return self.values_raw(None, rows) if self.has_ids else rows

    def column(self, name: str, indices: ArrayLike | None = None) -> np.ndarray:
        """A column kept beside the features, whole or at `indices`."""
        if name not in self.column_names:
            known = list_names(self.column_names) if self.column_names else "none"
            raise ValueError(
                f"{self.name} has no column {name!r} beside its features (it has: {known}); "
                "if that was read as a feature, set it aside with --keep"
            )
        return self.values_raw(name, None if indices is None else self._checked(indices))

    def spans(self) -> Iterator[tuple[int, int]]:
        """Row ranges that cover the set, each efficient to read and of modest size."""
        step = self.block_rows
        if not self.sparse:
            step *= max(1, 4 * rows_per_chunk(4 * self.n_features) // step)
        for start in range(0, self.n_items, step):
            yield start, min(start + step, self.n_items)

    def fingerprint(self) -> str:
        """A token that changes when the data does."""
        raise NotImplementedError

    def staged(self, runner: Any, scratch: Any) -> GroundSet:
        """This set in a form that the runner's workers can read for themselves."""
        if self.url is not None or not runner.distributed:
            return self
        return self.copy_for_workers(runner, scratch)

    def copy_for_workers(self, runner: Any, scratch: Any) -> GroundSet:
        spans = list(self.spans())
        staged = StagedGround(self, scratch, spans[0][1], self.fingerprint())
        for number, span in enumerate(spans):
            write_block(scratch, staged.block_name(number), self.read_raw(*span), self.sparse)
        return staged

    def read_raw(self, start: int, stop: int) -> Rows:
        raise NotImplementedError

    def take_raw(self, indices: np.ndarray) -> Rows:
        parts, order = [], []
        for _, positions in group_by_block(indices, self.block_rows):
            rows = indices[positions]
            parts.append(self.read_raw(int(rows[0]), int(rows[-1]) + 1)[rows - rows[0]])
            order.append(positions)
        return stack_rows(parts)[np.argsort(np.concatenate(order))]

    def values_raw(self, column: str | None, indices: np.ndarray | None) -> np.ndarray:
        """The values of a column, or with None of the ids."""
        raise NotImplementedError

    def values_between(self, column: str | None, start: int, stop: int) -> np.ndarray:
        """Like `values_raw`, for a range of items."""
        return self.values_raw(column, np.arange(start, stop))

    def _checked(self, indices: ArrayLike) -> np.ndarray:
        rows = np.asarray(indices, dtype=np.int64).reshape(-1)
        check_range(rows, self.n_items, self.name)
        return rows


class StagedGround(GroundSet):
    """Rows that only the driver can read, copied to scratch in blocks so that workers can.

    The ids and columns stay with the original, in the driver.
    """

    def __init__(self, original: GroundSet, scratch: Any, block_rows: int, key: str) -> None:
        """`key` tells this input from the job's others, in the names of its blocks."""
        super().__init__(original.name, (original.n_items, original.n_features), np.float32)
        self.sparse, self.block_rows = original.sparse, block_rows
        self.has_ids, self.column_names = original.has_ids, original.column_names
        self.implied_ids, self.embedding = original.implied_ids, original.embedding
        self._nbytes, self._key = original.nbytes, key
        self._scratch = scratch
        self._original: GroundSet | None = original

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_original": None}

    @property
    def nbytes(self) -> int:
        return self._nbytes

    def fingerprint(self) -> str:
        return self._in_driver().fingerprint()

    def block_name(self, number: int) -> str:
        return f"input-{self._key}/{number}"

    def copy_for_workers(self, runner: Any, scratch: Any) -> GroundSet:
        return self

    def read_raw(self, start: int, stop: int) -> Rows:
        size = self.block_rows
        if start == stop:
            return self._read_block(0, 0, 1)[:0]
        return stack_rows(
            [
                self._read_block(first // size, max(start - first, 0), min(stop - first, size))
                for first in range(start - start % size, stop, size)
            ]
        )

    def _read_block(self, number: int, start: int, stop: int) -> Rows:
        name = self.block_name(number)
        if not self.sparse:
            return self._scratch.read(name, {"rows": (start, stop)})["rows"]
        import scipy.sparse

        block = self._scratch.read(name)
        shape = (len(block["indptr"]) - 1, self.n_features)
        parts = (block["data"], block["indices"], block["indptr"])
        return scipy.sparse.csr_array(parts, shape=shape)[start:stop]

    def values_raw(self, column: str | None, indices: np.ndarray | None) -> np.ndarray:
        return self._in_driver().values_raw(column, indices)

    def _in_driver(self) -> GroundSet:
        if self._original is None:
            raise RuntimeError("all but the rows of a staged ground set stays in the driver")
        return self._original


def write_block(scratch: Any, name: str, rows: Any, sparse: bool = False) -> None:
    if sparse:
        scratch.write(name, {"data": rows.data, "indices": rows.indices, "indptr": rows.indptr})
    else:
        scratch.write(name, {"rows": np.ascontiguousarray(dense_block(rows))})


def check_range(indices: np.ndarray, n_items: int, name: str) -> None:
    outside = (indices < 0) | (indices >= n_items)
    if outside.any():
        raise ValueError(
            f"{name}: item {indices[outside][0]} is out of range; the {n_items:,} items are "
            f"numbered 0 to {n_items - 1}"
        )


def check_matrix(name: str, shape: Sequence[int], dtype: DTypeLike) -> None:
    shape = tuple(shape)
    if 0 in shape:
        raise ValueError(f"{name} is empty (shape {shape}); give at least one item and feature")
    if len(shape) != 2:
        remedy = "reshape(-1, 1)" if len(shape) < 2 else "reshape(n_items, -1)"
        raise ValueError(
            f"{name} must be 2-D with one row per item, not of shape {shape}; try {remedy}"
        )
    if np.dtype(dtype).kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {np.dtype(dtype)}; convert it first")


def first_non_finite(values: np.ndarray) -> int | None:
    """The flat position of the first NaN or infinity."""
    # A sum takes half the time of isfinite and no memory; only overflow misleads it.
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(values.sum()):
            return None
    finite = np.isfinite(values)
    return None if finite.all() else int(finite.argmin())


def describe_non_finite(value: float) -> str:
    if np.isnan(value):
        return "NaN"
    return "an infinite value" if np.isinf(value) else f"{value:g}, too large for float32"


def finite_rows(rows: Rows, dtype: DTypeLike, name: str, numbers: Any) -> Rows:
    """`rows` as `dtype`, or an error that names the row by its entry in `numbers`."""
    dense = isinstance(rows, np.ndarray)
    with np.errstate(over="ignore"):
        result: Rows = (
            np.require(rows, dtype, ["C", "A", "E"]) if dense else rows.astype(dtype, copy=False)
        )
    position = first_non_finite(result if dense else result.data)
    if position is None:
        return result
    if dense:
        row, column = divmod(position, rows.shape[1])
        value = rows[row, column]
    else:
        row = int(np.searchsorted(rows.indptr, position, side="right")) - 1
        column, value = rows.indices[position], rows.data[position]
    raise ValueError(
        f"{name}: row {numbers[row]}, column {column} holds {describe_non_finite(value)}; "
        "remove or repair that row"
    )


def stack_rows(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    import scipy.sparse

    return scipy.sparse.vstack(parts, format="csr")


def as_column(values: Any) -> np.ndarray:
    """One value per item as bool, int64, uint64, float64 or text (object), as we store them."""
    array = np.asarray(values)
    if array.dtype.kind == "O" and array.ndim == 1:
        if all(isinstance(value, str) for value in array):
            return array
        if all(isinstance(value, int | float | np.number | np.bool_) for value in array):
            array = np.array(array.tolist())
    kind = array.dtype.kind
    if kind == "b" or array.dtype == np.uint64 or array.ndim != 1:
        return array
    if kind in "iuf":
        return array.astype(np.float64 if kind == "f" else np.int64, copy=False)
    return as_text(array)


def as_text(values: np.ndarray) -> np.ndarray:
    """Values as Python strings; a missing value is the empty string."""
    if values.dtype.kind in "Mm":
        values = np.where(np.isnat(values), "", values.astype(str))
    text = np.empty(len(values), object)
    text[:] = [_text(value) for value in values.tolist()]
    return text


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return ""
    return str(value)


def list_names(names: Sequence[str]) -> str:
    """Names for a one-line message, the middle of a long list left out."""
    shown = [repr(name if len(name) <= 40 else name[:37] + "...") for name in names]
    return ", ".join(shown if len(shown) <= 8 else [*shown[:4], "...", *shown[-2:]])


def dense_block(block: Any) -> np.ndarray:
    if isinstance(block, np.ma.MaskedArray):
        return np.ma.filled(block.astype(np.float64), np.nan)
    return block.toarray() if is_sparse(block) else np.asarray(block)


def is_instance(value: Any, module: str, name: str) -> bool:
    """isinstance, without importing a module that the caller cannot have used."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_sparse(value: Any) -> bool:
    return any(is_instance(value, "scipy.sparse", name) for name in ("sparray", "spmatrix"))


def item_values(values: Any, n_items: int, name: str) -> np.ndarray:
    column = as_column(values)
    if column.shape != (n_items,):
        raise ValueError(
            f"{name} has shape {column.shape}; give one value for each of the {n_items:,} items"
        )
    return column

"""Spark ML's vectors: a struct of type (0 is sparse, 1 dense), size, indices and values."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsubmod.sources.readers.arrow_types import contiguous, is_list, is_text, list_lengths, lists_of
from dsubmod.stores.store import check_width

_TYPES = {
    "type": pa.int64(),
    "size": pa.int64(),
    "indices": pa.large_list(pa.int64()),
    "values": pa.large_list(pa.float64()),
}
# As Spark prints them: (4,[0,3],[1.5,2.0]) if sparse, and [1.5,0.0,0.0,2.0] if dense.
_PRINTED = r"^\s*\(\s*(?P<size>[0-9]{1,18})\s*,\s*\[(?P<indices>[0-9, ]*)\]\s*,\s*\["


def regrouped(table: Any) -> Any:
    """A flat table, with the fields of each such vector joined into one column again."""
    names = set(table.column_names)
    for name in table.column_names:
        if name != "values" and not name.endswith(".values"):
            continue
        prefix = name.removesuffix("values")
        fields = {key: contiguous(table[prefix + key]) for key in _TYPES if prefix + key in names}
        if not _is_vector(fields, nested=bool(prefix)):
            continue
        try:
            arrays = [fields.get(key, pa.nulls(len(table))).cast(_TYPES[key]) for key in _TYPES]
        except pa.ArrowException:
            continue
        column = pa.StructArray.from_arrays(arrays, list(_TYPES))
        table = table.drop_columns([prefix + key for key in fields])
        table = table.append_column(prefix[:-1] or name, column)
    return table


def _is_vector(fields: dict[str, Any], nested: bool) -> bool:
    if not is_list(fields["values"].type):
        return False
    if "indices" in fields and is_list(fields["indices"].type):
        n_indices, n_values = list_lengths(fields["indices"]), list_lengths(fields["values"])
        paired = (n_indices == n_values)[n_indices > 0]
        return (nested and "size" in fields) or bool(paired.all() and (nested or paired.any()))
    # JSON leaves out the nulls, so that a stretch of dense vectors has only two fields.
    return nested and "type" in fields and set(fields["type"].drop_null().to_pylist()) == {1}


def is_printed(cell: str) -> bool:
    return re.match(_PRINTED, cell) is not None


def stated_size(column: Any) -> int:
    """The greatest length that a sparse vector in the column claims; 0 if none does."""
    if pa.types.is_struct(column.type):
        return pc.max(pc.struct_field(column, "size")).as_py() or 0
    if is_text(column.type) and pc.any(pc.starts_with(column, "(")).as_py():
        sizes = pc.struct_field(pc.extract_regex(column, _PRINTED), "size")
        return pc.max(sizes.cast(pa.int64())).as_py() or 0
    return 0


def from_printed(text: Any, name: str, locate: Callable[[int], str]) -> Any:
    def numbers(part: str) -> list[str]:
        return part.strip(" [])").replace(",", " ").split()

    vectors = []
    for row, cell in enumerate(text.to_pylist()):
        sparse = re.match(_PRINTED, cell or "")
        try:
            values = numbers(cell[sparse.end() :] if sparse else cell or "")
            vector: dict[str, Any] = {"values": list(map(float, values))}
            if sparse:
                indices = np.array(numbers(sparse["indices"]), np.int64)
                vector |= {"size": int(sparse["size"]), "indices": indices}
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{locate(row)}: {name!r} is not a vector ({error})") from None
        vectors.append(vector)
    return pa.array(vectors, pa.struct(_TYPES))


def densified(array: Any, name: str, locate: Callable[[int], str]) -> Any:
    """The vectors as lists of all their values."""

    def refuse(rows: np.ndarray, problem: str) -> None:
        if len(rows):
            raise ValueError(f"{locate(int(rows[0]))}: the sparse vector {name!r} {problem}")

    kinds, sizes, indices, values = array.flatten()
    counts = list_lengths(values)
    listed = pc.if_else(kinds.is_valid(), pc.equal(kinds, 0), indices.is_valid())
    sparse = listed.to_numpy(zero_copy_only=False)
    if not sparse.any():
        return values
    sizes = np.asarray(sizes.fill_null(0))
    refuse(
        np.flatnonzero(sparse & (sizes <= 0)),
        "does not state its size; add a field 'size', or save a SciPy sparse matrix as .npz",
    )
    refuse(
        np.flatnonzero(sparse & (list_lengths(indices) != counts)),
        "has unequal numbers of indices and values; repair the row",
    )
    lengths = np.where(sparse, sizes, counts)
    check_width(int(lengths.max()), f"{locate(int(lengths.argmax()))}: {name!r}")
    rows = np.repeat(np.arange(len(array)), counts)
    places = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    places[sparse[rows]] = np.asarray(indices.filter(listed).flatten().fill_null(-1))
    refuse(
        rows[(places < 0) | (places >= lengths[rows])],
        "has an index outside its size; repair the row",
    )
    places += (np.cumsum(lengths) - lengths)[rows]
    order = np.argsort(places, kind="stable")
    refuse(rows[order[1:][np.diff(places[order]) == 0]], "repeats an index; repair the row")
    dense = np.zeros(lengths.sum())
    dense[places] = values.flatten().to_numpy(zero_copy_only=False)
    return lists_of(pa.array(dense), lengths)

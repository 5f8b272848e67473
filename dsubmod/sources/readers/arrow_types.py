"""Arrow has many encodings of the same values. The readers work with one of each."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_LABEL_BYTES = 256


def is_text(kind: Any) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def is_bytes(kind: Any) -> bool:
    types = pa.types
    return types.is_binary(kind) or types.is_large_binary(kind) or types.is_fixed_size_binary(kind)


def is_list(kind: Any) -> bool:
    types = pa.types
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def is_real(kind: Any) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def is_storable(kind: Any) -> bool:
    """Bytes (images, audio) and further embeddings are not copied into a store."""
    if is_list(kind):
        return is_storable(kind.value_type) and not is_real(kind.value_type)
    if pa.types.is_struct(kind):
        return all(is_storable(field.type) for field in kind)
    return "binary" not in str(kind)


def marked_as_text(array: Any) -> Any:
    """HDF5 and Impala hold labels as bytes. Short ones in UTF-8 become text."""
    if is_bytes(array.type) and 0 < (pc.max(pc.binary_length(array)).as_py() or 0) <= _LABEL_BYTES:
        with suppress(pa.ArrowException):
            return array.cast(pa.large_string())
    return array


def holds_reals(kind: Any) -> bool:
    """Whether there are reals at any depth."""
    return is_real(kind) or any(holds_reals(kind.field(i).type) for i in range(kind.num_fields))


def list_lengths(array: Any) -> np.ndarray:
    """The length of each list; 0 for a missing one."""
    if pa.types.is_fixed_size_list(array.type) and not array.null_count:
        return np.full(len(array), array.type.list_size, np.int32)
    return np.asarray(pc.list_value_length(array).fill_null(0))


def lists_of(values: Any, lengths: Any, missing: Any = None) -> Any:
    offsets = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)]).astype(np.int64)
    return pa.LargeListArray.from_arrays(pa.array(offsets), values, mask=missing)


def contiguous(column: Any) -> Any:
    if not isinstance(column, pa.ChunkedArray):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _is_list_view(kind: Any) -> bool:
    return pa.types.is_list_view(kind) or pa.types.is_large_list_view(kind)


def _is_plain(kind: Any) -> bool:
    if is_list(kind) or pa.types.is_struct(kind):
        return all(_is_plain(kind.field(i).type) for i in range(kind.num_fields))
    return not (
        isinstance(kind, pa.BaseExtensionType | pa.DictionaryType | pa.RunEndEncodedType)
        or kind in (pa.string_view(), pa.binary_view())
        or _is_list_view(kind)
    )


def plain_array(array: Any) -> Any:
    """The same values without extension types, dictionaries, runs or views, at any depth."""
    kind = array.type
    if _is_plain(kind):
        return array
    if isinstance(kind, pa.BaseExtensionType):
        return plain_array(array.storage)
    if pa.types.is_dictionary(kind):  # Arrow cannot decode a dictionary of views itself
        return plain_array(array.dictionary).take(array.indices)
    if pa.types.is_run_end_encoded(kind):
        rows = np.arange(array.offset, array.offset + len(array))
        return plain_array(array.values).take(np.searchsorted(array.run_ends, rows, "right"))
    if pa.types.is_struct(kind):
        fields = list(map(plain_array, array.flatten()))
        return pa.StructArray.from_arrays(fields, [f.name for f in kind], mask=array.is_null())
    if is_list(kind) or _is_list_view(kind):  # Arrow's cast of list views loses the last list
        return lists_of(plain_array(array.flatten()), list_lengths(array), array.is_null())
    return array.cast(pa.large_string() if kind == pa.string_view() else pa.large_binary())


def flat_table(table: Any) -> Any:
    """Plain columns, with the fields of structs as columns named ``outer.inner``."""
    if not all(map(_is_plain, set(table.schema.types))):
        columns = [
            pa.chunked_array(list(map(plain_array, column.chunks))) for column in table.columns
        ]
        table = pa.table(columns, table.column_names)
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    return table

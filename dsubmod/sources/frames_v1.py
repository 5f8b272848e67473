"""Tables in memory as 0.1.0 read them, for appending to the stores that it began.

Such a store knows a table by a hash of its columns in that spelling. Read in any other, the same
table would be added again, and one date would become two labels.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from dsubmod.sources.arrays import MemoryGround, as_array
from dsubmod.sources.frames import FrameGround, own_values
from dsubmod.sources.readers import layout
from dsubmod.stores.ground import GroundSet, as_column, as_text, is_instance


def as_first_read(frame: Any, ground: FrameGround) -> GroundSet:
    """`ground`, which was opened from `frame`, with the types and columns that 0.1.0 gave it."""
    is_arrow = isinstance(frame, pa.Table | pa.RecordBatch)
    is_frame = any(is_instance(frame, module, "DataFrame") for module in ("pandas", "polars"))
    if not (is_arrow or is_frame) or len(frame) != ground.n_items:
        return ground
    keys = {str(key): key for key in (frame.column_names if is_arrow else frame.columns)}
    features = ground.layout.features
    if len(keys) < frame.shape[1] or not keys.keys() >= set(features):
        return ground
    try:
        columns = {name: own_values(frame[key]) for name, key in keys.items()}
        dtype = _rows_dtype([columns.pop(name) for name in features], ground.layout.vector)
    except (ValueError, TypeError, NotImplementedError):  # so 0.1.0 stored no such table
        return ground
    ids = None
    if ground.has_ids and not ground.implied_ids:
        ids = ground.ids(np.arange(ground.n_items))
        columns.pop(ground.layout.id_column or "", None)
    kept = {name: values for name, values in columns.items() if not _holds_vectors(values)}
    rows = ground.read_raw(0, ground.n_items).astype(dtype, copy=False)
    return MemoryGround(rows, ground.name, ids, kept)


def _first_sequence(values: np.ndarray) -> Any:
    first = next((value for value in values[:1000] if value is not None), None)
    return (
        first if hasattr(first, "__len__") and not isinstance(first, str | bytes | dict) else None
    )


def _rows_dtype(features: list[np.ndarray], vector: bool) -> np.dtype:
    if not vector:
        dtype = np.result_type(
            *{as_column(v).dtype if v.dtype == object else v.dtype for v in features}
        )
    elif _first_sequence(features[0]) is None:
        dtype = np.dtype(np.float32)
    else:
        dtype = as_array(features[0][:1000], "vectors").dtype
    if dtype.kind not in "biuf":
        raise TypeError("the features are not numbers")
    return dtype


def _holds_vectors(values: np.ndarray) -> bool:
    if values.ndim > 1 or values.dtype.kind != "O":
        return values.ndim > 1
    if (first := _first_sequence(values)) is not None:
        return len(first) > 0 and np.asarray(list(first)[:1]).dtype.kind in "biuf"
    return layout.text_kind(as_text(values[:50]).tolist()) in (layout.VECTOR, layout.WHOLE_VECTOR)

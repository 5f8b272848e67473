"""Tables in memory (pandas, Polars, Arrow) as ground sets, by the same rules as files."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dsubmod.sources.arrays import MemoryGround, as_array
from dsubmod.sources.readers import layout
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import Remarks, row_locator
from dsubmod.stores.ground import GroundSet, as_column, as_text, check_matrix, is_instance


def frame_ground(frame: Any, name: str, options: Mapping[str, Any]) -> GroundSet:
    keys = list(getattr(frame, "column_names", frame.columns))
    check_matrix(name, (len(frame), len(keys)), np.float32)
    pandas = is_instance(frame, "pandas", "DataFrame")
    if len(set(map(str, keys))) < len(keys):  # as pandas.concat(axis=1) leaves them
        if not pandas or options or any(dtype.kind != "f" for dtype in frame.dtypes):
            raise ValueError(f"{name} has two columns of the same name; rename one")
        return MemoryGround(frame.to_numpy(), name, _index_ids(frame))
    columns = {str(key): _values(frame[key], pandas) for key in keys}
    kinds = {key: _kind(values) for key, values in columns.items()}
    if pandas:
        kinds |= {str(key): layout.TEXT for key in frame.select_dtypes("category")}
    remarks = Remarks()
    chosen = layout.choose_layout(name, kinds, ReaderOptions(**options), remarks)
    features = [columns.pop(key) for key in chosen.features]
    if chosen.vector:
        rows = _vectors(features[0], name, chosen.features[0])
    else:
        for key, values in zip(chosen.features, features, strict=True):
            if values.dtype.kind not in "biuf":
                raise TypeError(
                    f"{name}: column {key!r} holds text or gaps, not numbers; convert it, or set "
                    "it aside with keep="
                )
        dtypes = set(frame.dtypes) if pandas else set()
        if chosen.features == list(kinds) and dtypes == {features[0].dtype}:
            rows = frame.to_numpy()  # no copy
        else:
            rows = np.stack(features).T
    ids = _index_ids(frame) if pandas else None
    if chosen.id_column is not None:
        ids = columns.pop(chosen.id_column)
    vectors = (layout.VECTOR, layout.WHOLE_VECTOR)
    kept = {key: values for key, values in columns.items() if kinds[key] not in vectors}
    ground = MemoryGround(rows, name, ids, kept)
    if ids is not None and chosen.id_column is None:
        remarks.lines = {k.replace("row numbers", "the index"): v for k, v in remarks.lines.items()}
    ground.notes, ground.guesses = remarks.report(stacklevel=3), remarks.guesses
    return ground


def _index_ids(frame: Any) -> np.ndarray | None:
    index = frame.index
    if index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))):
        return None if index.name is None else np.asarray(index)
    return np.asarray(index)


def _values(column: Any, pandas: bool) -> np.ndarray:
    values = np.asarray(column)
    if values.dtype.kind != "O":
        return values
    if pandas:
        values = column.to_numpy(object, na_value=None)
    return values if _first_sequence(values) is not None else as_column(values)


def _first_sequence(values: np.ndarray) -> Any:
    first = next((value for value in values[:1000] if value is not None), None)
    return (
        first if hasattr(first, "__len__") and not isinstance(first, str | bytes | dict) else None
    )


def _kind(values: np.ndarray) -> str:
    kind = values.dtype.kind
    if values.ndim == 2:
        return layout.VECTOR
    if kind in "iu":
        return layout.whole_kind(values[:1000].tolist())
    if kind != "O":
        return {"f": layout.REAL, "c": layout.REAL, "b": layout.FLAG}.get(kind, layout.TEXT)
    first = _first_sequence(values)
    if first is not None:
        inner = np.asarray(list(first)[:1]).dtype.kind
        vectors = dict.fromkeys("biu", layout.WHOLE_VECTOR) | {"f": layout.VECTOR}
        return vectors.get(inner, layout.TEXT) if len(first) else layout.TEXT
    found = layout.text_kind(as_text(values[:50]).tolist())
    return layout.TEXT if found in (layout.WHOLE, layout.COUNTER, layout.FLAG) else found


def _vectors(values: np.ndarray, name: str, key: str) -> np.ndarray:
    if values.ndim == 2 or _first_sequence(values) is not None:
        return as_array(values, f"{name}: column {key!r}")
    import pyarrow as pa

    from dsubmod.sources.readers.cells import vector_matrix

    return vector_matrix(pa.array(values, pa.large_string()), key, row_locator(name, 0), None)

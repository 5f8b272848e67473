"""Ids and kept columns, held on disk until all files are read and their types are known."""

from __future__ import annotations

import json
import tempfile
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsubmod.sources.readers import layout, spelling
from dsubmod.sources.readers.arrow_types import (
    contiguous,
    is_bytes,
    is_list,
    is_real,
    is_storable,
    is_text,
    marked_as_text,
)
from dsubmod.sources.readers.cells import matches, parse_numbers
from dsubmod.sources.readers.pieces import Piece, Remarks
from dsubmod.stores.store import find_repeat

# What a stretch of a column needs. GAPS: some cells are missing. HUGE: whole numbers that
# float64 would round. WORDS: cells such as "NA", which are missing only among numbers.
FLAG, WHOLE, HUGE, REAL, TEXT, GAPS, WORDS = "flag whole huge real text gaps words".split()  # noqa: SIM905
_NEEDS_OF_DTYPE = {"b": FLAG, "i": WHOLE, "u": TEXT, "f": REAL, "O": TEXT}


@dataclass
class Stretch:
    """Consecutive values of one column, in the spill file."""

    offset: int
    size: int
    needs: set[str]
    decimal: str | None


def _scalars(array: Any) -> Any:
    """A column as bool, int64, float64, text or nulls."""
    kind = array.type
    if is_text(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind):
        return array
    if is_real(kind):
        return array.cast(pa.float64())
    if pa.types.is_nested(kind):
        dump = json.JSONEncoder(ensure_ascii=False, default=str).encode
        return pa.array([None if v is None else dump(v) for v in array.to_pylist()], pa.string())
    try:
        return array.cast(pa.int64() if pa.types.is_integer(kind) else pa.string())
    except pa.ArrowException:
        return pa.array([None if v is None else str(v) for v in array.to_pylist()], pa.string())


def _whole_numbers(text: Any) -> Any | None:
    """Text as int64, if it would print exactly as it was typed."""
    try:
        whole = pc.all(matches(text, spelling.INTEGER)).as_py()
        return text.cast(pa.int64()) if whole else None
    except pa.ArrowInvalid:
        return None


def as_typed_ids(text: Any) -> Any:
    """Names as integers if all would print unchanged, and else as they are."""
    whole = _whole_numbers(text)
    return text if whole is None else whole


def beside_features(
    piece: Piece, chosen: layout.Layout, remarks: Remarks
) -> dict[str | None, tuple[Any, set[str]]]:
    """The values and needs of the ids (under None) and of each kept column."""
    found: dict[str | None, tuple[Any, set[str]]] = {}
    if chosen.id_column is not None:
        found[None] = _id_values(piece, chosen.id_column)
    used = {*chosen.features, chosen.id_column}
    for column in piece.table.schema:
        name = column.name
        if name in used or name == chosen.text:
            continue
        array = marked_as_text(contiguous(piece.table[name]))
        if not is_storable(array.type):
            # It may turn up only after the rows by which the features were chosen.
            late = chosen.guessed and not chosen.vector and is_list(column.type)
            doubtful = late and layout.names_embedding(name)
            remarks.add(f"left out {name!r}, which holds bytes or further vectors", doubtful)
            continue
        found[name] = values, needs = _kept_values(piece, array)
        if TEXT in needs and _looks_numeric(values):
            remarks.add(f"kept {name!r} as text: not every cell is a plain number")
    return found


def is_placeholder(name: str | None) -> bool:
    return layout.PLACEHOLDER.fullmatch(name or "") is not None


def worth_keeping(names: Collection[str | None], id_column: str | None) -> list[Any]:
    """All but an unnamed index. The levels of a MultiIndex stay, as they may serve as labels."""
    if layout.JOINED_INDEX in {*names, id_column}:
        return [name for name in names if name != layout.JOINED_INDEX]
    return [name for name in names if not is_placeholder(name)]


def index_gives_ids(name: str, needs: set[str], blocks: Callable[[], Iterator[np.ndarray]]) -> bool:
    """Whether an unnamed index tells the items apart, and by more than counting them."""
    if not needs <= {WHOLE, HUGE, TEXT}:
        return False
    first = next(blocks())[0]
    # R numbers the rows of a text file from 1.
    counting = first == 0 or (first == 1 and not is_placeholder(name))
    for block in blocks() if counting else ():
        counting = counting and np.array_equal(block, np.arange(first, first + len(block)))
        first += len(block)
    return not counting and not find_repeat(blocks)


def _id_values(piece: Piece, name: str) -> tuple[Any, set[str]]:
    if name not in piece.table.column_names:
        raise ValueError(f"{piece.locate(0)} lacks the id {name!r}; give every item one")
    array = contiguous(piece.table[name])
    if is_bytes(array.type):
        array = pa.array([v and v.hex() for v in array.to_pylist()], pa.string())
    if pa.types.is_decimal(array.type):
        array = array.cast(pa.string())
    array = _scalars(array)
    if piece.untyped:
        array = pc.utf8_trim_whitespace(array)
    empty = array.is_null(nan_is_null=True)
    if is_text(array.type):
        empty = pc.or_kleene(empty, pc.equal(array, ""))
    if pc.any(empty).as_py():
        row = pc.index(empty, True).as_py()
        raise ValueError(f"{piece.locate(row)}: the id {name!r} is empty; give every item one")
    if is_real(array.type):  # pandas makes floats of whole numbers readily
        values = np.asarray(array)
        whole = (np.abs(values) < 2**53).all() and (values == np.floor(values)).all()
        array = array.cast(pa.int64() if whole else pa.string())
    if piece.ranks is not None:
        ranked = zip(array.to_pylist(), piece.ranks.tolist(), strict=True)
        array = pa.array([f"{key}#{rank}" if rank >= 0 else str(key) for key, rank in ranked])
    whole = array.type == pa.int64() or (piece.untyped and _whole_numbers(array) is not None)
    return array, {WHOLE if whole else TEXT}


def _kept_values(piece: Piece, array: Any) -> tuple[Any, set[str]]:
    array = _scalars(array)
    needs = set()
    if piece.untyped:
        array = pc.utf8_trim_whitespace(array)
        present = array.filter(pc.invert(_is_missing(array)))
        if pc.sum(pc.not_equal(array, "")).as_py() > len(present):
            needs.add(WORDS)
        typed = _infer(present, piece.decimal)
    else:
        typed = present = array.drop_null()
    if len(present) < len(array):
        needs.add(GAPS)
    if len(present) and typed.type == pa.int64():
        extremes = pc.min_max(typed).as_py().values()
        needs |= {WHOLE, HUGE} if max(map(abs, extremes)) > 2**53 else {WHOLE}
    elif len(present):
        needs.add({pa.bool_(): FLAG, pa.float64(): REAL}.get(typed.type, TEXT))
    return array, needs


def _looks_numeric(array: Any) -> bool:
    sample = array[:50].drop_null().to_pylist() if is_text(array.type) else []
    return layout.text_kind(sample) in (layout.REAL, layout.UNITS)


def _is_missing(text: Any) -> Any:
    return pc.is_in(pc.utf8_lower(text), pa.array(spelling.MISSING, text.type))


def _infer(text: Any, decimal: str | None) -> Any:
    if (whole := _whole_numbers(text)) is not None:
        return whole
    if pc.all(matches(pc.utf8_lower(text), "true|false")).as_py():
        return text.cast(pa.bool_())
    if pc.any(matches(text, "0[0-9]+|-?[0-9]{16,}")).as_py():  # codes, not quantities
        return text
    try:
        return parse_numbers(text, decimal)
    except pa.ArrowInvalid:
        return text


def common_dtype(needs: set[str], stored: np.dtype | None) -> np.dtype:
    """The narrowest type that holds new values with these needs, and those stored before."""
    needs = needs | ({_NEEDS_OF_DTYPE[stored.kind]} if stored is not None else set())
    if needs == {FLAG}:
        return np.dtype(bool)
    if needs <= {WHOLE, HUGE}:
        return np.dtype(np.int64)
    only_words = WORDS in needs and not needs & {WHOLE, REAL}
    return np.dtype(object if needs & {TEXT, FLAG, HUGE} or only_words else np.float64)


class ColumnSpill:
    """An unnamed temporary file, so nothing is left of it even after a kill. Thread-safe."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock = threading.Lock()

    def close(self) -> None:
        self._file.close()

    def put(self, array: Any, needs: set[str], decimal: str | None) -> Stretch:
        sink = pa.BufferOutputStream()
        batch = pa.record_batch([array], ["values"])
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        content = sink.getvalue()
        with self._lock:
            offset = self._file.seek(0, 2)
            self._file.write(content)
        return Stretch(offset, content.size, needs, decimal)

    def blocks(
        self, stretches: Sequence[tuple[int, Stretch | None]], dtype: np.dtype
    ) -> Iterator[np.ndarray]:
        """The values as `dtype`; a count without a stretch stands for missing values."""
        for count, stretch in stretches:
            if stretch is None:
                yield as_dtype(pa.nulls(count), dtype, None)
                continue
            with self._lock:
                self._file.seek(stretch.offset)
                content = self._file.read(stretch.size)
            array = pa.ipc.open_stream(content).read_next_batch()[0]
            yield as_dtype(array, dtype, stretch.decimal)


def as_dtype(array: Any, dtype: np.dtype, decimal: str | None) -> np.ndarray:
    if dtype.kind == "O":
        array = array.cast(pa.large_string()).fill_null("")
    elif dtype.kind == "f" and is_text(array.type):
        array = parse_numbers(array, decimal)
    else:
        array = array.cast(pa.from_numpy_dtype(dtype))
    return array.to_numpy(zero_copy_only=False)

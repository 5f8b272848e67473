"""Arrow columns as feature vectors, with errors that name the file, row and column."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsubmod.sources.readers import layout, packed, sparse_vectors, spelling
from dsubmod.sources.readers.arrow_types import (
    contiguous,
    holds_reals,
    is_bytes,
    is_list,
    is_real,
    is_text,
    list_lengths,
    lists_of,
)
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import Piece, Remarks, quoted
from dsubmod.stores.ground import describe_non_finite, first_non_finite

_SAMPLE_CELLS = 4_000
_TYPED_SAMPLE_ROWS = 100  # text in a typed file is seldom anything else
_LONG_CODE_BYTES = 64  # longer than the usual hashes


def piece_layout(
    source: str,
    piece: Piece,
    options: ReaderOptions,
    remarks: Remarks,
    earlier: layout.Layout | None = None,
) -> layout.Layout:
    """The layout of the table that begins with `piece`."""
    kinds, labels = column_kinds(piece), set(piece.labels)
    kinds |= {name: layout.TEXT for name in kinds if {name, name.partition(".")[0]} & labels}
    if piece.features is not None and options.features is None and options.embed is None:
        named = [piece.features] if isinstance(piece.features, str) else piece.features
        kept = layout.find_columns(options.keep, list(kinds), "--keep", source)
        options = replace(options, features=[name for name in named if name not in kept])
    chosen = layout.choose_layout(source, kinds, options, remarks, piece, earlier)
    if chosen.text is not None:
        return chosen
    name = chosen.features[0]
    if kinds[name] in (layout.PACKED, layout.BYTES, layout.OPAQUE) and chosen.vector:
        column = contiguous(piece.table[name])
        if is_text(column.type) or is_bytes(column.type):
            known = options.vector_dtype or (earlier and earlier.vector_dtype)
            chosen.vector_dtype = known or packed.find_dtype(column, name, source)
            if not known and chosen.vector_dtype != packed.SELF_DESCRIBED:
                remarks.add(
                    f"read the bytes of {name!r} as {chosen.vector_dtype}; if they are another "
                    "type, name it with --vector-dtype",
                    doubtful=chosen.vector_dtype != "float32",
                )
    return chosen


def column_kinds(piece: Piece) -> dict[str, str]:
    """What each column holds, judged by the first rows."""
    table = piece.table
    sample = table.slice(0, min(max(_SAMPLE_CELLS // max(table.num_columns, 1), 8), 1000))
    return {
        name: _column_kind(name, contiguous(column), piece)
        for name, column in zip(sample.column_names, sample.columns, strict=True)
    }


def _column_kind(name: str, array: Any, piece: Piece) -> str:
    suggestive = layout.names_embedding(name)
    if suggestive and array.null_count == len(array):
        array = contiguous(piece.table[name]).drop_null()[:100]
    kind = _kind(_printed(array), piece.untyped)
    if kind != layout.TEXT:
        return kind
    if pa.types.is_nested(array.type):
        return layout.OPAQUE if holds_reals(array.type) else kind
    cells = packed.sample_cells(array)
    if not cells:
        return kind
    lengths = set(map(len, cells))
    if suggestive or (len(lengths) == 1 and packed.plausible_dtypes(cells)):
        return layout.PACKED
    return layout.OPAQUE if len(lengths) == 1 and min(lengths) > _LONG_CODE_BYTES else layout.BYTES


def _printed(array: Any) -> Any:
    """Some writers do not mark text as such. Bytes that spell vectors become text."""
    if is_bytes(array.type) and len(present := array.drop_null()):
        with suppress(pa.ArrowInvalid, UnicodeError):
            if spelling.is_vector(present[0].as_py().decode()):
                return array.cast(pa.large_string())
    return array


def _kind(array: Any, untyped: bool) -> str:
    kind = array.type
    if pa.types.is_struct(kind):  # the only structs left are sparse vectors
        _, sizes, indices, _ = array.flatten()
        sizeless = sizes.null_count == len(array) > indices.null_count
        return layout.OPAQUE if sizeless else layout.VECTOR
    if is_list(kind):
        values = array.flatten()
        if is_list(values.type):  # as in [[0.1, 0.2]]: a model's batch of one
            values = values.flatten()
        if pa.types.is_nested(values.type):
            return layout.TEXT
        inner = _kind(values[:200], True)
        if inner == layout.REAL or is_real(values.type):
            return layout.VECTOR
        numbers = inner in (layout.WHOLE, layout.COUNTER, layout.FLAG)
        return layout.WHOLE_VECTOR if numbers else layout.TEXT
    if pa.types.is_integer(kind):
        return layout.whole_kind(array.drop_null().to_numpy().tolist())
    if is_real(kind):
        return layout.REAL
    if pa.types.is_boolean(kind):
        return layout.FLAG
    if pa.types.is_null(kind):
        return layout.EMPTY
    if not is_text(kind):
        return layout.TEXT
    cells = array.drop_null()[: None if untyped else _TYPED_SAMPLE_ROWS].to_pylist()
    if cells and sparse_vectors.is_printed(cells[0]):
        return layout.VECTOR
    found = layout.text_kind(cells)
    # In a typed file, digits in quotes are a code, but "0.5" is still a number.
    return layout.TEXT if not untyped and found in (layout.WHOLE, layout.COUNTER) else found


def matches(text: Any, pattern: str) -> Any:
    return pc.match_substring_regex(text, f"^(?:{pattern})$")


def parse_numbers(text: Any, decimal: str | None) -> Any:
    """Text as float64, with nulls for missing values; ArrowInvalid if a cell is no number."""
    with suppress(pa.ArrowInvalid):
        return _with_decimal_points(text, decimal).cast(pa.float64())
    text = pc.replace_substring(pc.utf8_trim_whitespace(text), "\u2212", "-")
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.utf8_normalize(text, "NFKC")  # full-width digits
    if pc.any(pc.or_(pc.ends_with(text, ")"), pc.ends_with(text, "-"))).as_py():
        text = pc.replace_substring_regex(text, spelling.NEGATIVE, r"-\1\2")
    missing = pc.is_in(pc.utf8_lower(text), pa.array(spelling.MISSING, text.type))
    text = pc.if_else(missing, pa.scalar(None, text.type), text)
    separators = [spelling.GROUPING, *{".": [","], ",": [r"\."], None: []}[decimal]]
    for separator in separators:
        grouped = matches(text, spelling.grouped(separator, decimal or "."))
        if pc.any(grouped).as_py():
            text = pc.if_else(grouped, pc.replace_substring_regex(text, separator, ""), text)
    return _with_decimal_points(text, decimal).cast(pa.float64())


def _with_decimal_points(text: Any, decimal: str | None) -> Any:
    """Among decimal commas a point is out of place, so it becomes a comma and will not parse."""
    return _translated(text, b",.", b".,") if decimal == "," else text


def _translated(text: Any, old: bytes, new: bytes) -> Any:
    """Swap ASCII characters in one pass over the buffer, many times faster than by cell."""
    validity, offsets, data = text.buffers()
    data = pa.py_buffer(bytes(data or b"").translate(bytes.maketrans(old, new)))
    return pa.Array.from_buffers(text.type, len(text), [validity, offsets, data], -1, text.offset)


def _as_numbers(
    array: Any, decimal: str | None, place: Callable[[int], str], exact: bool
) -> np.ndarray:
    """Finite values, as float32 unless `exact`; `place` names the cell at a position."""
    numbers = array
    if is_text(array.type):
        try:
            numbers = parse_numbers(array, decimal)
        except pa.ArrowInvalid:
            numbers = _parse_flags(array)
        if numbers is None:
            position = _first_unparsed(array, decimal)
            cell = array[position].as_py()
            raise ValueError(f"{place(position)} holds {quoted(cell)}, {_diagnose(cell)}")
    elif pa.types.is_decimal(array.type) or pa.types.is_null(array.type):
        numbers = array.cast(pa.float64())
    elif not (is_real(array.type) or pa.types.is_integer(array.type) or array.type == pa.bool_()):
        raise ValueError(f"{place(0)} holds {array.type}, not a number; check --features")
    if numbers.null_count:
        position = pc.index(numbers.is_null(), True).as_py()
        cell = (array[position].as_py() or "").strip()
        problem = f"holds {quoted(cell)}" if cell else "is empty"
        raise ValueError(f"{place(position)} {problem}; fill it in or remove the row")
    source = numbers.to_numpy(zero_copy_only=False)
    with np.errstate(over="ignore"):
        values = source.astype(np.float32, copy=False)
    if (bad := first_non_finite(values)) is not None:
        problem = describe_non_finite(source[bad])
        raise ValueError(f"{place(bad)} holds {problem}; remove or repair the row")
    return source if exact else values


def _parse_flags(text: Any) -> Any:
    try:
        return text.cast(pa.bool_())
    except pa.ArrowInvalid:
        return None


def _first_unparsed(text: Any, decimal: str | None) -> int:
    low, high = 0, len(text)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            parse_numbers(text[low:middle], decimal)
            low = middle
        except pa.ArrowInvalid:
            high = middle
    return low


def _diagnose(cell: str) -> str:
    if cell.strip() in ("...", "\u2026"):
        return "so the vector was cut short when it was printed; export it with .tolist()"
    if spelling.is_number(cell.strip()):
        return "whose decimal mark is unclear or unlike the others'; name it with --decimal"
    return "which is not a number; repair the row, or set the column aside with --keep"


def feature_matrix(
    piece: Piece, chosen: layout.Layout, width: int | None, exact: bool = False
) -> np.ndarray:
    """The features of a piece as rows: float32, or if `exact` at their own precision.

    Vectors must have `width` values, if given.
    """
    present = set(piece.table.column_names)
    for name in chosen.features:
        if name not in present:
            raise ValueError(f"{piece.locate(0)} lacks {name!r}; give every item its features")
    columns = list(map(contiguous, piece.table.select(chosen.features).columns))
    if chosen.vector:
        name = chosen.features[0]
        lists = _as_lists(columns[0], name, piece.locate, chosen.vector_dtype)
        return _vector_matrix(lists, name, piece.locate, width, exact)
    n_rows = piece.table.num_rows
    groups: dict[Any, list[int]] = {}  # by type, so that each is converted in one call
    for number, column in enumerate(columns):
        groups.setdefault(column.type, []).append(number)
    wide = exact and set(groups) != {pa.float32()}
    matrix = np.empty((n_rows, len(columns)), np.float64 if wide else np.float32)
    for numbers in groups.values():

        def place(position: int, numbers: list[int] = numbers) -> str:
            name = chosen.features[numbers[position // n_rows]]
            return f"{piece.locate(position % n_rows)}: column {name!r}"

        joined = pa.concat_arrays([columns[i] for i in numbers])
        values = _as_numbers(joined, piece.decimal, place, exact)
        where = slice(None) if len(groups) == 1 else numbers
        matrix[:, where] = values.reshape(len(numbers), n_rows).T
    return matrix


def _as_lists(array: Any, name: str, locate: Callable[[int], str], dtype: str | None) -> Any:
    """A column of vectors in any of their forms, as lists."""
    if dtype is not None and (is_bytes(array.type) or is_text(array.type)):
        values, lengths = packed.unpack(array, dtype, name, locate)
        return lists_of(pa.array(values), lengths)
    array = _printed(array)
    if is_text(array.type) and sparse_vectors.stated_size(array):
        array = sparse_vectors.from_printed(array, name, locate)
    if is_text(array.type):
        return _split_vectors(array)
    if pa.types.is_struct(array.type):
        return sparse_vectors.densified(array, name, locate)
    if pa.types.is_null(array.type):
        raise ValueError(f"{locate(0)}: {name!r} holds no vector; fill it in or remove the row")
    if not is_list(array.type) or pa.types.is_struct(array.type.value_type):
        raise ValueError(
            f"{locate(0)}: {name!r} holds {quoted(array.type)}, not vectors; save it as lists of "
            "numbers, or choose other columns with --features"
        )
    return array


def _vector_matrix(
    array: Any, name: str, locate: Callable[[int], str], width: int | None, exact: bool
) -> np.ndarray:
    lengths, values = list_lengths(array), array.flatten()
    if is_list(values.type):
        if (lengths != 1).any():
            raise ValueError(
                f"{locate(int((lengths != 1).argmax()))}: {name!r} is a list of lists; flatten "
                "or pool it to one vector per item"
            )
        return _vector_matrix(values, name, locate, width, exact)
    if not lengths.all():
        row = int(lengths.argmin())
        raise ValueError(f"{locate(row)}: {name!r} is empty; fill it in or remove the row")
    if width is None:
        sizes, firsts, counts = np.unique(lengths, return_index=True, return_counts=True)
        width = int(sizes[np.lexsort((firsts, -counts))[0]])
    if (lengths != width).any():
        row = int((lengths != width).argmax())
        raise ValueError(
            f"{locate(row)}: {name!r} has {lengths[row]:,} values, but other items have "
            f"{width:,}; all need the same number"
        )

    def place(position: int) -> str:
        return f"{locate(position // width)}: value {position % width} of {name!r}"

    decimal = None
    if is_text(values.type):
        decimal = spelling.find_decimal_mark(values[:200].drop_null().to_pylist())[0]
    return _as_numbers(values, decimal, place, exact).reshape(len(array), width)


def _split_vectors(text: Any) -> Any:
    """Lists of text from vectors as JSON, Python, NumPy, PyTorch or PostgreSQL print them."""
    if pc.any(pc.match_substring(text, "(")).as_py():
        text = pc.replace_substring_regex(text, r"np\.\w+\(|array\(|tensor\(|\],\s*[a-z].*", "")
        text = pc.replace_substring(text, ")", "")
    text = pc.utf8_trim(text, "[](){} \t\n")
    sample = [cell[:2000] for cell in text[:50].drop_null().to_pylist()]
    spaced = any(re.search(r"[0-9],[0-9]", cell) and re.search(r"[;\s]", cell) for cell in sample)
    if spaced and not any("." in cell for cell in sample):  # as in [0,1; 0,2]
        text = pc.replace_substring_regex(text, r"([0-9]),([0-9])", r"\1.\2")
    text = pc.ascii_trim_whitespace(_translated(text, b",;|", b"   "))
    text = pc.if_else(pc.equal(text, ""), pa.scalar(None, text.type), text)
    return pc.ascii_split_whitespace(text)

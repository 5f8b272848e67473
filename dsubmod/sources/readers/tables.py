"""What happens to every table, from any file or from memory, before its columns are chosen."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsubmod.sources.readers import cells, layout, sparse_vectors
from dsubmod.sources.readers.arrow_types import (
    contiguous,
    flat_table,
    is_list,
    is_text,
    list_lengths,
)
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import PIECE_BYTES, Piece, Remarks, quoted
from dsubmod.stores.store import MAX_FEATURES

_SUM_LABEL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|average|mean) ?:?", re.IGNORECASE)


def tidy(
    pieces: Iterable[Piece], source: str, options: ReaderOptions, remarks: Remarks
) -> Iterator[Piece]:
    """Pieces with plain, flat columns and one row for each vector."""
    last = None
    for piece in pieces:
        piece.whole = piece.table if piece.whole is None else piece.whole
        if not piece.untyped:
            piece.table = _flat(piece.table)
            piece = _answered(_unnested(piece, source, options, remarks), remarks)
        names = piece.table.column_names
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"{source}: two columns are named {repeated!r}; rename one")
        if piece.table.num_rows:
            last = piece
            yield from _bounded(piece)
    if last is not None and last.features is None:  # else no spreadsheet wrote it
        _question_sum(last, remarks)


def _flat(table: Any) -> Any:
    return sparse_vectors.regrouped(flat_table(table))


def _bounded(piece: Piece) -> Iterator[Piece]:
    """Sparse vectors grow when they are written out, so take few at a time."""
    table = piece.table
    # Among many columns, one for each feature, a search for them would take long.
    size = max(map(sparse_vectors.stated_size, table.columns)) if table.num_columns < 64 else 0
    step = PIECE_BYTES // min(size, MAX_FEATURES) if size > 0 else len(table)
    if step >= len(table):
        yield piece
        return
    for start in range(0, len(table), step):
        part = table.slice(start, step)
        yield piece.at_rows(part, np.arange(start, start + len(part)))


def _records(table: Any, name: str) -> Any:
    """The records in a column of lists, as a table of their own."""
    return _flat(pa.table({name: contiguous(table[name]).flatten()}))


def _vector_columns(piece: Piece) -> list[str]:
    kinds = cells.column_kinds(piece)
    return [name for name in kinds if layout.is_embedding(name, kinds[name])]


def _nested_embedding(piece: Piece, options: ReaderOptions) -> str | None:
    """The column of lists of records in which the embedding lies, if it does."""
    nests = [
        field.name
        for field in piece.table.schema
        if is_list(field.type) and pa.types.is_struct(field.type.value_type)
    ]
    if not nests or options.embed:
        return None
    if options.features:
        wanted = [options.features] if isinstance(options.features, str) else options.features
        return next((n for n in nests if str(wanted[0]).startswith(f"{n}.")), None)
    if _vector_columns(piece):
        return None
    for name in nests:
        records = replace(piece, table=_records(piece.table, name))
        if any(map(layout.names_embedding, _vector_columns(records))):
            return name
    return None


def _unnested(piece: Piece, source: str, options: ReaderOptions, remarks: Remarks) -> Piece:
    """An API replies with a list of records, one for each input. Each becomes a row."""
    name = _nested_embedding(piece, options)
    if name is None:
        return piece
    records, counts = _records(piece.table, name), list_lengths(piece.table[name])
    # A row without records stays, with nulls for their fields.
    rows = np.repeat(np.arange(len(counts)), np.maximum(counts, 1))
    if not counts.all():
        filled = counts[rows] > 0
        records = records.take(pa.array(np.cumsum(filled) - 1, mask=~filled))
    table = piece.table.drop_columns(name)
    table = pa.table(
        [*(table.take(rows) if len(rows) > len(counts) else table).columns, *records.columns],
        table.column_names + records.column_names,
    )
    piece = piece.at_rows(table, rows)
    piece.nested = name
    if counts.max() > 1:
        ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
        stated = f"{name}.index"
        if stated in table.column_names and pa.types.is_integer(table[stated].type):
            ranks = np.asarray(table[stated].fill_null(0))
        piece.ranks = np.where(counts[rows] > 1, ranks, -1)
        remarks.add(
            f"{source}: {name!r} holds several vectors in a row; each is an item, and any id gets "
            "#0, #1... added",
            doubtful=True,
        )
    return piece


def _answered(piece: Piece, remarks: Remarks) -> Piece:
    """A batch API's output without the requests that failed. Other tables stay as they are."""
    table, names = piece.table, piece.table.column_names
    if layout.REQUEST_ID not in names:
        return piece
    if "response.status_code" in names:
        codes = table["response.status_code"].to_pylist()
        failed = np.array([not str(code).startswith("2") for code in codes])
    elif "response" in names and "error.message" in names and table["response"].type == pa.null():
        failed = np.ones(len(table), bool)
    else:
        return piece
    if not piece.nested and (not failed.all() or _vector_columns(piece)):
        return piece
    # Replies come in any order, and their own ids mean nothing to the caller.
    piece.ids = layout.REQUEST_ID
    if not failed.any():
        return piece
    first, others = int(failed.argmax()), int(failed.sum()) - 1
    request = table[layout.REQUEST_ID][first]
    remarks.add(
        f"{piece.locate(first)}: left out the failed request {quoted(request)}"
        + (f", and {others:,} more after it" if others else ""),
        doubtful=True,
    )
    return piece.at_rows(table.filter(~failed), np.flatnonzero(~failed))


def _question_sum(piece: Piece, remarks: Remarks) -> None:
    """Spreadsheets end with a row of totals, whose label may stand in any column."""
    for place, column in enumerate(piece.table.itercolumns()):
        cell = column[-1].as_py() if is_text(column.type) else ""
        is_label = cell and _SUM_LABEL.fullmatch(cell.strip())
        # A word that other rows have too is a category.
        if is_label and len(column) > 1 and pc.index(column, cell).as_py() == len(column) - 1:
            verb = "holds" if place else "begins with"
            remarks.add(
                f"{piece.locate(len(column) - 1)} {verb} {quoted(cell.strip())} and was read "
                "as an item; remove it if it sums up the others",
                doubtful=True,
            )
            return

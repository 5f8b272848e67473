"""Files read for all their columns, with the items and ids that `ingest` finds in them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsubmod.sources.readers import cells, columns, layout
from dsubmod.sources.readers.arrow_types import contiguous, plain_array
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import Piece, Remarks
from dsubmod.sources.readers.sources import read_pieces


class Whole(NamedTuple):
    """Some rows of a file, as the file has them."""

    table: Any
    lines: list[bytes] | None  # the same rows as JSON, if that is what they were
    keys: dict[str, Any]  # the columns that the file has from its folders
    untyped: bool
    decimal: str | None
    named: bool


class Stretch(NamedTuple):
    """Successive items."""

    first: int
    file: str
    piece: Piece

    @property
    def stop(self) -> int:
        return self.first + len(self.piece.table)

    def id_column(self, options: ReaderOptions, recorded: str | None) -> str | None:
        """The column that `ingest` takes for the ids, unless that is an unnamed index."""
        names = self.piece.table.column_names
        if options.id_column is None and recorded in names:
            return recorded
        kept = layout.find_columns(options.keep, names, "--keep", self.file)
        free = {n: kind for n, kind in cells.column_kinds(self.piece).items() if n not in kept}
        return layout._choose_id(self.file, names, free, options, self.piece, None)

    def ids(self, name: str) -> tuple[list[str], bool]:
        """The ids as text, and whether they are all whole numbers."""
        values, needs = columns._id_values(self.piece, name)
        return values.cast(pa.large_string()).to_pylist(), needs == {columns.WHOLE}

    def whole(self, positions: np.ndarray, id_column: str | None) -> Whole:
        """The rows that hold the items at `positions`. A row may hold several."""
        piece = self.piece
        rows = positions if piece.rows is None else np.unique(piece.rows[positions])
        table = piece.table if piece.whole is None else piece.whole
        # The reader adds a column for an index that pandas stored as a range, or in levels.
        added = {piece.implied, layout.JOINED_INDEX} - {id_column} | {layout.JOINED_INDEX}
        table = table.drop_columns(
            [name for name in table.column_names if name in added and columns.is_placeholder(name)]
        )
        table = _take(table, rows)
        keys = dict(getattr(self.file, "keys", {}))
        keys = {name: value for name, value in keys.items() if name not in table.column_names}
        for name, value in keys.items():
            cell = ("" if value is None else str(value)) if piece.untyped else value
            table = table.append_column(name, pa.repeat(cell, len(table)))
        lines = piece.lines and [piece.lines[row] for row in rows.tolist()]
        return Whole(table, lines, keys, piece.untyped, piece.decimal, piece.named)


def _take(table: Any, rows: np.ndarray) -> Any:
    if len(rows) == len(table):
        return table
    for place, field in enumerate(table.schema):
        try:
            pa.nulls(1, field.type).take([0])
        except pa.ArrowNotImplementedError:  # views and runs
            plain = plain_array(contiguous(table.column(place)))
            table = table.set_column(place, field.name, plain)
    return table.take(rows)


def stretches(files: Sequence[str], options: ReaderOptions, remarks: Remarks) -> Iterator[Stretch]:
    first = 0
    for file in files:
        for piece in read_pieces(file, options, remarks):
            yield Stretch(first, file, piece)
            first += len(piece.table)


class CellTypes:
    """The types of the columns of CSV files, judged by all their cells as `ingest` judges them."""

    def __init__(self) -> None:
        self._needs: defaultdict[str, set[str]] = defaultdict(set)

    def see(self, piece: Piece) -> None:
        for name in piece.table.column_names if piece.untyped else ():
            if columns.TEXT not in self._needs[name]:
                self._needs[name] |= columns._kept_values(piece, contiguous(piece.table[name]))[1]

    def of(self, name: str) -> Any:
        needs = self._needs[name] - {columns.GAPS, columns.WORDS}  # Arrow has nulls for those
        return pa.string() if not needs else _ARROW_TYPES[columns.common_dtype(needs, None).kind]

    def typed(self, rows: Whole) -> Any:
        table = rows.table
        if not rows.untyped:
            return table
        arrays = [self._typed(contiguous(table[n]), self.of(n), rows) for n in table.column_names]
        return pa.table(arrays, table.column_names)

    @staticmethod
    def _typed(text: Any, kind: Any, rows: Whole) -> Any:
        if kind == pa.string():
            return text
        text = pc.utf8_trim_whitespace(text)
        missing = columns._is_missing(text)
        if kind == pa.float64():
            return pc.if_else(missing, None, cells.parse_numbers(text, rows.decimal))
        return pc.if_else(missing, None, text).cast(kind)


_ARROW_TYPES = {"b": pa.bool_(), "i": pa.int64(), "f": pa.float64(), "O": pa.string()}

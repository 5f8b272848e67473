"""A column of text that is to be embedded."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dsubmod.sources.readers.arrow_types import contiguous, is_bytes, is_text
from dsubmod.sources.readers.pieces import Piece, quoted

_LISTED = 5


def text_values(piece: Piece, name: str) -> Any:
    """The column as text, with the empty string for what is missing."""
    present = name in piece.table.column_names
    array = contiguous(piece.table[name]) if present else pa.nulls(len(piece.table))
    if array.null_count == len(array):
        array = pa.nulls(len(array))
    if is_text(array.type) or is_bytes(array.type) or pa.types.is_null(array.type):
        with suppress(pa.ArrowInvalid):  # bytes that are no UTF-8
            return array.cast(pa.large_string()).fill_null("")
    row = pc.index(array.is_valid(), True).as_py()
    raise ValueError(
        f"{piece.locate(row)}: {name!r} holds {quoted(array.type)}, not text; give --embed a "
        "column of text"
    )


@dataclass
class Blanks:
    """The texts of one file that hold nothing but white space."""

    count: int = 0
    places: tuple[str, ...] = ()  # of the first few

    def add(self, piece: Piece, texts: Any) -> None:
        rows = pc.indices_nonzero(pc.equal(pc.utf8_trim_whitespace(texts), ""))
        self.count += len(rows)
        self.places += tuple(map(piece.locate, rows[: _LISTED - len(self.places)].to_pylist()))

    def describe(self, name: str) -> str:
        first, *later = self.places
        # Each place is "FILE, line 7", and the file need not be repeated.
        places = ", ".join([first, *(place.rpartition(" ")[2] for place in later)])
        more = f" and {self.count - len(self.places):,} more" * (self.count > len(self.places))
        return (
            f"{places}{more}: {name!r} is empty; such items are kept, and all look alike, so fill "
            "them in or remove them"
        )

"""What every reader yields: some rows of a file, as an Arrow table."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from dsubmod.sources.readers.options import ColumnWarning

PIECE_BYTES = 4 << 20


@dataclass
class Remarks:
    """What the user should know about how files were read. Each line is kept once."""

    lines: dict[str, bool] = field(default_factory=dict)  # the line, and whether it is a guess

    def add(self, line: str, doubtful: bool = False) -> None:
        self.lines.setdefault(line, doubtful)

    @property
    def guesses(self) -> list[str]:
        return [line for line, doubtful in self.lines.items() if doubtful]

    def report(self, stacklevel: int) -> list[str]:
        """Warn about the guesses, and return all the lines."""
        for line in self.guesses:
            warnings.warn(line, ColumnWarning, stacklevel=stacklevel + 1)
        return list(self.lines)


@dataclass
class Piece:
    table: Any
    locate: Callable[[int], str]  # names a row of the table, as in "a.csv, line 7"
    untyped: bool = False  # the cells are text whose types must be inferred
    decimal: str | None = None  # the decimal mark of numbers in text, if there is evidence
    named: bool = True  # False if the columns are merely numbered
    index: str | None = None  # the column that holds a pandas index
    features: str | None = None  # the column of vectors, if the format itself says so
    labels: list[str] = field(default_factory=list)  # columns that cannot be features


def row_locator(url: str, first_row: int) -> Callable[[int], str]:
    return lambda row: f"{url}, row {first_row + row}"


def one_line(error: BaseException) -> str:
    text = " ".join(str(error).split())
    return "".join(c if c.isprintable() else "?" for c in text[:200])


def quoted(cell: object) -> str:
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")

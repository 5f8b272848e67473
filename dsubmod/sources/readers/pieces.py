"""What every reader yields: some rows of a file, as an Arrow table."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from dsubmod.sources.readers.options import ColumnWarning

PIECE_BYTES = 4 << 20


@dataclass
class Remarks:
    """What the user should know about how files were read. Each line is kept once."""

    lines: dict[str, bool] = field(default_factory=dict)  # the line, and whether it is a guess
    warned: set[str] = field(default_factory=set)

    def add(self, line: str, doubtful: bool = False) -> None:
        self.lines.setdefault(line, doubtful)

    def reword(self, old: str, new: str) -> None:
        self.lines = {line.replace(old, new): doubtful for line, doubtful in self.lines.items()}
        self.warned = {line.replace(old, new) for line in self.warned}

    @property
    def guesses(self) -> list[str]:
        return [line for line, doubtful in self.lines.items() if doubtful]

    def report(self, stacklevel: int) -> list[str]:
        """Warn about each guess once, and return all the lines."""
        for line in self.guesses:
            if line not in self.warned:
                self.warned.add(line)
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
    features: str | list[str] | None = None  # if the format itself says which they are
    ids: str | None = None  # likewise
    implied: str | None = None  # a column that, if it gives the ids, gives `implied_ids`
    nested: str | None = None  # the column of lists whose records became the rows
    ranks: Any = None  # each record's place in its list; -1 if it was alone
    labels: list[str] = field(default_factory=list)  # columns that cannot be features
    whole: Any = None  # the table as the file has it, if `table` is no longer that
    rows: Any = None  # each row's place in `whole`, if some were left out or repeated
    lines: list[bytes] | None = None  # the JSON of each row of `whole`

    def at_rows(self, table: Any, rows: Any) -> Piece:
        """A piece of `table`, whose rows came from these `rows` of this one."""
        locate = self.locate
        ranks = None if self.ranks is None else self.ranks[rows]
        piece = replace(self, table=table, ranks=ranks, locate=lambda row: locate(int(rows[row])))
        piece.whole = self.table if self.whole is None else self.whole
        piece.rows = rows if self.rows is None else self.rows[rows]
        return piece


@dataclass(eq=False)
class HeldTable:
    """A table in memory that has no vectors yet, and so is no ground set."""

    name: str
    pieces: list[Piece]
    fingerprint: str


def row_locator(url: str, first_row: int) -> Callable[[int], str]:
    return lambda row: f"{url}, row {first_row + row}"


def one_line(error: BaseException) -> str:
    text = " ".join(str(error).split())
    return "".join(c if c.isprintable() else "?" for c in text[:200])


def quoted(cell: object) -> str:
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")

"""The text format of word2vec, fastText and GloVe: on each line a token, then its numbers.

It is not CSV with spaces: nothing is quoted and there are no comments, so a token may be a
quotation mark, a hash, a no-break space or "null". GloVe has a few with spaces inside.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.csv

from dsubmod.sources.readers.columns import as_typed_ids
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import Piece, quoted
from dsubmod.stores.store import check_width

_SAMPLE_LINES = 100
_COUNT_LINE = re.compile(rb"([0-9]{1,18}) ([0-9]{1,9}) *")
_NUMBER = re.compile(rb"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_FRACTION = re.compile(rb"[+-]?[0-9]*\.[0-9]+(?:[eE][+-]?[0-9]+)?")
# First cells that are signs of another format: quoted text, or cells between other delimiters.
_NO_TOKEN = re.compile(rb'".+"|.*[\t,;|].*[0-9].*|')


@dataclass
class Shape:
    width: int
    n_words: int | None  # if the first line states it
    distinct: bool = True  # else the first cells are labels, not ids


def detect(block: bytes, options: ReaderOptions) -> Shape | None:
    """The shape of the word vectors that begin with `block`; None if it is some other table."""
    if options.delimiter not in (None, " ") or options.header or options.decimal == ",":
        return None
    lines = [line.rstrip(b" ") for line in block.split(b"\n", _SAMPLE_LINES)[:-1] if line]
    stated = _COUNT_LINE.fullmatch(lines[0]) if lines else None
    lines = lines[bool(stated) :]
    if not lines:
        return None
    width = Counter(line.count(b" ") for line in lines).most_common(1)[0][0]
    if width < 2 or lines[0].count(b" ") < width:
        return None
    if stated:
        return Shape(width, int(stated[1])) if width == int(stated[2]) else None
    rows = [line.rsplit(b" ", width) for line in lines if line.count(b" ") >= width]
    tokens = [row[0] for row in rows]
    odd = [token for token in tokens if _NO_TOKEN.fullmatch(token) or _NUMBER.fullmatch(token)]
    in_quotes = any(re.fullmatch(rb'".+ .+"', token) for token in tokens)
    is_title = b" " in tokens[0] or not all(map(_NUMBER.fullmatch, rows[0][1:]))
    # A header of column numbers has no fractions, nor has a column of labels.
    edges = (rows[0][1:], [row[1] for row in rows], [row[-1] for row in rows])
    if 2 * len(odd) > len(tokens) or in_quotes or is_title:
        return None
    if not all(any(map(_FRACTION.fullmatch, cells)) for cells in edges):
        return None
    return Shape(width, None, len(set(tokens)) == len(tokens))


def read(url: str, blocks: Iterable[tuple[int, bytes]], shape: Shape) -> Iterator[Piece]:
    """Pieces with numbered columns, like those of any table without a header."""
    check_width(shape.width, url)
    names = [str(number + 1) for number in range(shape.width + 1)]
    n_rows, skip = 0, shape.n_words is not None
    for first_line, block in blocks:
        numbered = enumerate((line.rstrip(b" ") for line in block.split(b"\n")), first_line)
        lines = [(number, line) for number, line in numbered if line][skip:]
        skip = False
        if not lines:
            continue
        table = _parse_quickly(lines, names) or _parse(url, lines, names)
        table = table.set_column(0, names[0], as_typed_ids(table[0]))
        numbers = [number for number, _ in lines]
        n_rows += len(lines)
        yield Piece(
            table,
            lambda row, numbers=numbers: f"{url}, line {numbers[row]}",  # type: ignore[misc]
            named=False,
            ids=names[0] if shape.distinct else None,
            implied=names[0],
            labels=names[:1],
            features=names[1:] if shape.n_words is not None else None,
        )
    if shape.n_words not in (None, n_rows):
        raise ValueError(
            f"{url} holds {n_rows:,} vectors but its first line states {shape.n_words:,}; copy it "
            "again, or skip that line with --skip-rows 1"
        )


def _parse_quickly(lines: list[tuple[int, bytes]], names: list[str]) -> Any:
    block = b"\n".join(line for _, line in lines) + b"\n"
    types = dict.fromkeys(names, pa.float64()) | {names[0]: pa.string()}
    with suppress(pa.ArrowInvalid):
        return pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(column_names=names, block_size=len(block), use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=" ", quote_char=False),
            pyarrow.csv.ConvertOptions(column_types=types, null_values=[]),
        )
    return None


def _parse(url: str, lines: list[tuple[int, bytes]], names: list[str]) -> Any:
    """The slow way, which takes tokens with spaces and can name the line of an error."""
    width, rows = len(names) - 1, []
    for number, line in lines:
        token, *cells = line.rsplit(b" ", width)
        try:
            values = list(map(float, cells))
        except ValueError:
            values = []
        if len(values) != width or any(map(_FRACTION.fullmatch, token.split(b" ")[1:])):
            raise ValueError(
                f"{url}, line {number} ({quoted(line.decode())}) is not a token and {width:,} "
                "numbers; repair or remove it"
            )
        rows.append([token.decode(), *values])
    return pa.table([pa.array(column) for column in zip(*rows, strict=True)], names)

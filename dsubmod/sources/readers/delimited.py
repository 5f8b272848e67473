"""CSV, TSV and their relatives."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dsubmod.sources.readers import formats, plain_lines, word_vectors
from dsubmod.sources.readers.dialect import Dialect, detect_dialect, split_rows
from dsubmod.sources.readers.layout import find_columns
from dsubmod.sources.readers.options import NO_DELIMITER, ReaderOptions
from dsubmod.sources.readers.pieces import Piece, Remarks, quoted
from dsubmod.sources.readers.text import MAX_LINE_BYTES, count_lines, line_blocks
from dsubmod.stores.outputs import unescape_cell

Blocks = Iterator[tuple[int, bytes]]


def read_delimited(url: str, options: ReaderOptions, remarks: Remarks) -> Iterator[Piece]:
    blocks = _from_line(line_blocks(url, options.encoding, remarks), (options.skip_rows or 0) + 1)
    if options.delimiter == NO_DELIMITER:
        yield from plain_lines.read(url, blocks, bool(options.header))
        return
    head = list(islice(blocks, 1))
    while head and len(head) < 8 and sum(count_lines(block) for _, block in head) < 5:
        if not (more := list(islice(blocks, 1))):
            break
        head += more
    if not head:
        return
    sample = b"".join(block for _, block in head)
    if shape := word_vectors.detect(sample, options):
        yield from word_vectors.read(url, chain(head, blocks), shape)
        return
    text = sample.decode()
    maybe_lines = not (options.delimiter or formats.by_name(url)) and plain_lines.is_prose(text)
    try:
        dialect = detect_dialect(url, text, head[0][0], options, remarks)
        del sample, text
        if dialect is None:
            return
        if maybe_lines:  # raised here, a missing column gets the hint
            find_columns(options.embed, _complete_names(dialect.names), "--embed", url)
        yield from _read_rows(url, chain(head, blocks), dialect)
    except ValueError as error:
        if not maybe_lines:
            raise
        raise ValueError(f"{error}; {plain_lines.HINT}") from None


def _read_rows(url: str, blocks: Blocks, dialect: Dialect) -> Iterator[Piece]:
    names = _complete_names(dialect.names)
    unnamed = [name for name, given in zip(names, dialect.names, strict=True) if not given]
    index = names[0] if dialect.names[0] in ("", "Unnamed: 0") else None
    rows = _whole_rows(url, _from_line(blocks, dialect.first_line), dialect.delimiter)
    for line, block in rows:
        table = _parse_quickly(block, names, dialect) or _parse(url, line, block, names, dialect)
        if not table.num_rows:
            continue
        if names[:4] == ["rank", "index", "id", "gain"]:
            table = _unescaped(table)
        # Spreadsheets pad rows with empty cells.
        spare = unnamed if dialect.named else names
        table = table.drop_columns(_empty_margins(table, spare, dialect.named))
        locate = partial(_locate, url, line, block, dialect.delimiter)
        yield Piece(table, locate, True, dialect.decimal, dialect.named, index)


def _complete_names(names: list[str]) -> list[str]:
    taken, result = set(names), []
    for place, name in enumerate(names):
        if not name:
            name = f"column_{place + 1}" if place else "index"
            while name in taken:
                name += "_"
        result.append(name)
    return result


def _empty_margins(table: Any, spare: list[str], named: bool) -> list[str]:
    def is_empty(name: str) -> bool:
        return not pc.max(pc.binary_length(pc.utf8_trim_whitespace(table[name]))).as_py()

    if named:
        return list(filter(is_empty, spare))
    last = len(spare)
    while last > 1 and is_empty(spare[last - 1]):
        last -= 1
    return spare[last:]


def _from_line(blocks: Blocks, first: int) -> Blocks:
    for line, block in blocks:
        if line < first:
            parts = block.split(b"\n", first - line)
            line, block = first, parts[-1]
        if block:
            yield line, block


def _whole_rows(url: str, blocks: Blocks, delimiter: str) -> Blocks:
    """Blocks that do not end inside a quoted cell."""
    mark = re.escape(delimiter).encode()
    cell = re.compile(rb'"(?:(?<![^\n%s]")|(?<=%s "))[^"]*(?:""[^"]*)*("|\Z)' % (mark, mark))
    cell_end = re.compile(rb" *[\n%s]" % mark)

    def stray_quote(line: int) -> ValueError:
        return ValueError(
            f"{url}, line {line}: a cell opens with a quote that does not close it; put the "
            "whole cell in quotes and double those inside"
        )

    rest, rest_line, open_line = b"", 0, 0
    for line, block in blocks:
        if rest:
            line, block = rest_line, rest + block
        end = len(block)
        multiline = [match for match in cell.finditer(block) if b"\n" in match[0]]
        for match in multiline:
            if match[1] and not cell_end.match(block, match.end()):
                # Parsing on would swallow the rows up to the next quote.
                raise stray_quote(line + block.count(b"\n", 0, match.start()))
        if multiline and not multiline[-1][1]:
            open_line = line + block.count(b"\n", 0, multiline[-1].start())
            for match in reversed(multiline):
                if match.end() >= end:
                    end = block.rfind(b"\n", 0, match.start()) + 1
        rest, rest_line = block[end:], line + count_lines(block, end)
        if len(rest) > MAX_LINE_BYTES:
            break
        if end:
            yield line, block[:end]
    if rest:
        raise stray_quote(open_line)


def _parse_quickly(block: bytes, names: list[str], dialect: Dialect) -> Any:
    """The rows as a table of text, or None if they are irregular in any way."""
    if dialect.padded_quotes:
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(column_names=names, block_size=len(block), use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    blank = np.ones(table.num_rows, bool)
    for column in table.itercolumns():
        blank &= np.asarray(pc.binary_length(pc.utf8_trim_whitespace(column))) == 0
        if not blank.any():
            return table
    return table.filter(~blank)


def _parse(url: str, first_line: int, block: bytes, names: list[str], dialect: Dialect) -> Any:
    """The slow way, which forgives trailing delimiters and can name the line of an error."""
    width, rows = len(names), []
    n_required = max((i + 1 for i, name in enumerate(dialect.names) if name), default=width)
    for line, cells in split_rows(block.decode(), dialect.delimiter, first_line):
        if cells[0].startswith("#") and not any(cells[1:]) and width > 1:
            continue
        if len(cells) < n_required or any(cells[width:]):
            raise ValueError(
                f"{url}, line {line} ({quoted(dialect.delimiter.join(cells))}) has {len(cells)} "
                f"cells, not {width}; complete or remove it, or quote cells that hold "
                f"{dialect.delimiter!r}"
            )
        rows.append(cells[:width] + [""] * (width - len(cells)))
    columns = zip(*rows, strict=True) if rows else [()] * width
    return pa.table([pa.array(column, pa.string()) for column in columns], names)


def _unescaped(table: Any) -> Any:
    """One of our own outputs, with the apostrophes that guard against formulas taken off."""
    columns = [pa.array(map(unescape_cell, column.to_pylist())) for column in table.columns]
    return pa.table(columns, list(map(unescape_cell, table.column_names)))


def _locate(url: str, first_line: int, block: bytes, delimiter: str, row: int) -> str:
    rows = split_rows(block.decode(), delimiter, first_line)
    lines = (n for n, cells in rows if not cells[0].startswith("#") or any(cells[1:]))
    return f"{url}, line {next(islice(lines, row, None), first_line)}"

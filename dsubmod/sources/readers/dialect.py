"""The delimiter, decimal mark, title and header of a delimited file, from its first lines."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from dsubmod.sources.readers import spelling
from dsubmod.sources.readers.layout import describes_items
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import Remarks, quoted
from dsubmod.sources.readers.text import MAX_LINE_BYTES
from dsubmod.stores.store import MAX_FEATURES

MAX_COLUMNS = MAX_FEATURES + 1_000
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 20_000
_PLAIN_NAME = re.compile(r"|(?=.{1,60}$)[^\W\d][\w.-]*( [^\W\d][\w.-]*){0,3}")
Row = tuple[int, list[str]]  # the number of its first line, and its cells


@dataclass
class Dialect:
    delimiter: str
    decimal: str | None
    names: list[str]  # an unnamed column has ""
    named: bool
    first_line: int  # of the data
    padded_quotes: bool  # spaces stand before opening quotes, which Arrow cannot parse


def split_rows(text: str, delimiter: str, first_line: int) -> Iterator[Row]:
    """The rows that are not blank, with their cells trimmed."""
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE_BYTES))
    reader = csv.reader(io.StringIO(text, "\n"), delimiter=delimiter, skipinitialspace=True)
    line = first_line
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield line, cells
        line = first_line + reader.line_num


def _sample(text: str, delimiter: str, first_line: int) -> list[Row]:
    rows, n_cells = [], 0
    for row in islice(split_rows(text, delimiter, first_line), _SAMPLE_ROWS):
        rows.append(row)
        n_cells += len(row[1])
        if (n_cells > _SAMPLE_CELLS and len(rows) >= 20) or len(row[1]) > MAX_COLUMNS:
            break
    return rows


def _is_value(cell: str) -> bool:
    return spelling.is_number(cell) or spelling.is_vector(cell)


def _usual_width(rows: list[Row]) -> int:
    # Counted from the end, since a tie goes to the first and a title stands at the top.
    return Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0][0]


def _score(rows: list[Row], delimiter: str) -> tuple[float, ...]:
    """How much a split looks like a table of numbers; the best comes out highest."""
    width = _usual_width(rows)
    regular = [cells for _, cells in rows if len(cells) == width]
    values = [cell for cells in regular[-10:] for cell in cells[:100] + cells[-100:]]
    # A number on a line of its own may be a piece of a quoted text, so most rows should have one.
    with_values = [any(map(_is_value, cells[:100] + cells[-100:])) for cells in regular[-10:]]
    has_values = any(with_values) + (2 * sum(with_values) >= len(with_values))
    # Splitting at the wrong mark cuts through vectors, or leaves the right mark in the cells.
    others = "\t;|" if delimiter in ", " else ""
    broken = sum(
        cell.count("[") != cell.count("]")
        or bool(others and re.search(rf"[0-9][{others}] *[0-9+\u2212-]", cell) and cell[0] != "[")
        for cell in values
    )
    intact = broken < min(len(regular), 10) / 2
    return has_values, intact, width > 1, delimiter != " ", round(len(regular) / len(rows), 1)


def _is_table_of_text(rows: list[Row], spaced: list[Row]) -> bool:
    """Whether a header of plain names fits every row, and the cells hold words.

    Sentences have spaces, commas and numbers of their own, by which `_score` would split them.
    """
    if len(rows) < 2 or not all(map(_PLAIN_NAME.fullmatch, header := rows[0][1])):
        return False
    body = [cells for _, cells in rows[1 : max(len(rows) - 1, 2)]]  # the last may be cut short
    if any(len(cells) != len(header) for cells in body):
        return False
    phrases = [cell[:500].split() for cells in body[:20] for cell in cells[:100] if " " in cell]
    words = [word for phrase in phrases for word in phrase]
    n_words = sum(re.match(r"\W*[^\W\d]", word) is not None for word in words)
    if len(header) > 1:
        return 3 * n_words >= len(words) > 0
    # A lone column may as well be a table with spaces between its cells.
    return 2 * n_words > len(words) and len(spaced[0][1]) != _usual_width(spaced)


def _find_delimiter(text: str, first_line: int) -> str:
    start = text[:1_000_000]
    samples = {d: _sample(text, d, first_line) for d in "\t;,| " if d in start or d == ","}
    for mark in "\t;,":
        if _is_table_of_text(samples.get(mark, []), samples.get(" ", [])):
            return mark
    scores = {d: _score(rows, d) for d, rows in samples.items() if rows}
    # Tabs and semicolons win ties: a file that has them on every line may have decimal commas.
    return max(scores, key=scores.__getitem__, default=",")


def detect_dialect(
    url: str, text: str, first_line: int, options: ReaderOptions, remarks: Remarks
) -> Dialect | None:
    """The dialect of the file that begins with `text`; None if it has no rows."""
    delimiter = options.delimiter
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):  # Excel's first line
        delimiter, text = delimiter or declared[1], text[declared.end() :]
        first_line += 1
    delimiter = delimiter or _find_delimiter(text, first_line)
    rows = _sample(text, delimiter, first_line)
    if not rows:
        return None
    if len(rows[-1][1]) > MAX_COLUMNS:
        raise ValueError(
            f"{url}, line {rows[-1][0]} has {len(rows[-1][1]):,} columns, above the limit of "
            f"{MAX_COLUMNS:,}; check that each row is one item"
        )
    n_title = 0 if options.skip_rows is not None else _count_title_rows(url, rows)
    title, rows = next(filter(None, rows[0][1])), rows[n_title:]
    named = _has_header(url, rows) if options.header is None else options.header
    if n_title:
        # With no header under it, it may as well be a damaged item.
        doubtful = not named and not title.startswith("#")
        remarks.add(f"{url}: skipped {quoted(title)} as a title, up to line {rows[0][0]}", doubtful)
    body = rows[named:]
    if not body:
        return None
    width = _usual_width(body)
    names = _header_names(url, rows[0], body) if named else [str(i + 1) for i in range(width)]
    decimal = options.decimal
    if decimal is None:
        decimal, unclear = spelling.find_decimal_mark(cell for _, cells in body for cell in cells)
        if unclear and delimiter == ";":  # semicolons exist to free the comma
            decimal = ","
    padded = re.search(rf'{re.escape(delimiter)} +"[^",]', text[:1_000_000]) is not None
    return Dialect(delimiter, decimal, names, named, body[0][0], padded or delimiter == " ")


def _count_title_rows(url: str, rows: list[Row]) -> int:
    """Leading rows that are neither header nor data."""
    filled = [sum(map(bool, cells)) for _, cells in rows]
    usual = sorted(filled)[len(filled) * 3 // 4]
    width = _usual_width(rows)
    # Short lines above a full header are a title, whatever they hold ("Rows,200").
    full = next((i for i, row in enumerate(rows[:-1]) if len(row[1]) >= width), 0)
    if full and filled[full] == width and not any(map(_is_value, rows[full][1])):
        return full
    for count, (line, cells) in enumerate(rows[:-1]):
        n_values = sum(map(_is_value, cells))
        comment = cells[0].startswith("#")
        if 2 * n_values >= filled[count] and not comment:
            return count
        n_names = filled[count] + (cells[0] == "" and usual == 2)  # pandas names no index
        fits = len(cells) >= width - 1 and 2 * n_names > usual
        # A title may have as many commas as a narrow table; a full header under it tells.
        below = rows[count + 1][1]
        words = [cell for cell in below if not spelling.is_missing(cell)]
        header_below = len(below) == width < 2 * len(words) and not any(map(_is_value, words))
        header_below &= count + 2 < len(rows) and any(map(_is_value, rows[count + 2][1]))
        adjacent = rows[count + 1][0] == line + 1
        if fits and header_below and not comment and len(cells) == width and adjacent:
            raise ValueError(
                f"{url}, lines {line} and {line + 1} both look like a header; "
                "remove one, or skip the first with --skip-rows"
            )
        if fits and not header_below and not (comment and len(cells) != width):
            return count
    return len(rows) - 1 if any(map(_is_value, rows[-1][1])) else 0


def _is_packed(cells: tuple[str, ...]) -> bool:
    """Whether these are base64 vectors, all of one length, and so none of them is a name."""
    return len(set(map(len, cells))) == 1 and bool(re.fullmatch(r"[\w+/=-]{40,}", cells[0]))


def _has_header(url: str, rows: list[Row]) -> bool:
    line, first = rows[0]
    numbers = [cell for cell in first if _is_value(cell)]
    body = [cells for _, cells in rows[1:9] if len(cells) == len(first)]
    if not numbers:
        columns = zip(first, *body, strict=True) if body else ()
        return not any(map(_is_packed, columns))

    def is_numeric(column: int) -> bool:
        return 2 * sum(_is_value(cells[column]) for cells in body) > len(body)

    words = [
        cell
        for column, cell in enumerate(first)
        if not (_is_value(cell) or spelling.is_missing(cell))
        and (is_numeric(column) or describes_items(cell))
    ]
    # pandas names the columns of an array 0, 1, 2...
    counting = any(numbers == [str(i + k) for i in range(len(numbers))] for k in (0, 1))
    if counting and (words or (len(numbers) > 1 and not first[0])):
        return True
    if counting and len(numbers) > 1:
        below = (cells[i] for cells in body for i, cell in enumerate(first) if _is_value(cell))
        if not body or len(numbers) > 7 or not all(map(spelling.is_whole, below)):
            return True
    elif not words:
        return False
    elif len(words) > len(numbers):
        return True
    raise ValueError(
        f"{url}, line {line} ({quoted(', '.join(first[:8]))}) could be a header or an item; say "
        "which with --header or --no-header"
    )


def _header_names(url: str, header: Row, body: list[Row]) -> list[str]:
    line, names = header
    if names[0] == "#" and len(names) > _usual_width(body):
        names = names[1:]
    names[0] = names[0].removeprefix("# ")  # numpy.savetxt writes its header as a comment
    if all(len(cells) == len(names) + 1 and cells[-1] for _, cells in body):
        first_cells = [cells[0] for _, cells in body]
        fractions = any(_is_value(cell) and re.search("[.,]", cell) for cell in first_cells)
        if not fractions and len(set(first_cells)) == len(body) > 1:
            names = ["", *names]  # R names no column for its row names
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise ValueError(
            f"{url}, line {line}: two columns are named {quoted(repeated[0])}; rename one"
        )
    return names

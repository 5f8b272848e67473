"""Plain text with an item on each line, in which no mark is a delimiter or a quote."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

import pyarrow as pa

from dsubmod.sources.readers.pieces import Piece

HINT = "if each line is one text, give --delimiter none"


def is_prose(sample: str) -> bool:
    """Whether most of the words begin with a letter, as those of a table of numbers do not."""
    words = sample[:10_000].split()
    return 2 * sum(re.match(r"\W*[^\W\d]", word) is not None for word in words) > len(words)


def read(url: str, blocks: Iterable[tuple[int, bytes]], header: bool) -> Iterator[Piece]:
    """The lines that are not blank, in a column named by the first of them or else ``text``."""
    name = None if header else "text"
    for first_line, block in blocks:
        numbered = enumerate(block.decode().split("\n"), first_line)
        lines = {number: line for number, line in numbered if line.strip()}
        if name is None and lines:
            name = lines.pop(min(lines)).strip()
        if lines:
            numbers = list(lines)
            yield Piece(
                pa.table({name: pa.array(lines.values(), pa.string())}),
                lambda row, numbers=numbers: f"{url}, line {numbers[row]}",  # type: ignore[misc]
            )

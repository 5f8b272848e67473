"""JSON Lines: an object, or a bare vector, on each line. Also one JSON array of them."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.json

from dsubmod.sources.readers.arrow_types import lists_of
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import Piece, Remarks, one_line, quoted
from dsubmod.sources.readers.text import MAX_LINE_BYTES, decoded_blocks, line_blocks

_MAX_DEPTH = 64
_DOCUMENT = re.compile(r"\ufeff?\s*(\[\s*([\[{]|\]\s*$)|\{[ \r]*\n)")
Lines = list[tuple[int, bytes]]  # each with its number


def _lines(url: str, options: ReaderOptions, remarks: Remarks) -> Iterator[Lines]:
    for first_line, block in line_blocks(url, options.encoding, remarks):
        numbered = enumerate(map(bytes.strip, block.split(b"\n")), first_line)
        yield [
            (number, line)
            for number, line in numbered
            if number > (options.skip_rows or 0) and line and not line.startswith((b"#", b"//"))
        ]


def _document_items(url: str, options: ReaderOptions, remarks: Remarks) -> Iterator[Lines]:
    """The items of one JSON array, or a series of indented objects, as if each were a line."""
    decode, gap = json.JSONDecoder().raw_decode, re.compile(r"[\s,]*").match
    text, line, in_array, failure = "", 1, None, "it ends too soon"
    for block in decoded_blocks(url, options.encoding, remarks):
        text, position, items = text + block, 0, []
        if in_array is None:
            text = text.removeprefix("\ufeff")
            in_array = text.lstrip().startswith("[")
            text = text.replace("[", " ", in_array)
        while (start := gap(text, position).end()) < len(text):  # type: ignore[union-attr]
            try:
                end = start + 1 if in_array and text[start] == "]" else decode(text, start)[1]
            except (ValueError, RecursionError) as error:  # or the rest is in the next block
                failure = getattr(error, "msg", "it is nested too deeply")
                break
            if text[start] == "]":
                in_array = False
            else:
                items.append((line + text.count("\n", position, start), text[start:end].encode()))
            line, position = line + text.count("\n", position, end), end
        text, line = text[start:], line + text.count("\n", position, start)
        yield items
        if len(text) > MAX_LINE_BYTES:
            break
    if text or in_array:
        raise ValueError(f"{url}, line {line}: this item is not valid JSON ({failure}); repair it")


def read_json_lines(url: str, options: ReaderOptions, remarks: Remarks) -> Iterator[Piece]:
    start = next(decoded_blocks(url, options.encoding, remarks))
    split = _document_items if _DOCUMENT.match(start) else _lines
    schema = None
    for lines in split(url, options, remarks):
        if not lines:
            continue
        if schema is None and len(lines) == 1:
            _refuse_whole_table(url, *lines[0])
        # Left to itself, Arrow would turn text that looks like a date into a timestamp.
        schema = schema or _parse(url, lines[:20]).schema
        table = _parse_quickly(lines, schema)
        if table is None:
            table = _parse(url, lines)
            schema = table.schema
        numbers, texts = map(list, zip(*lines, strict=True))
        yield Piece(table, partial(_locate, url, numbers), decimal=options.decimal, lines=texts)


def _refuse_whole_table(url: str, number: int, line: bytes) -> None:
    """A table saved column by column would pass for a single, very wide item."""
    values = list(_record(f"{url}, line {number}", line).values())
    nested = all(isinstance(value, dict | list) for value in values)
    if nested and (len(values) > 1 or isinstance(values[0], dict)):
        raise ValueError(
            f"{url} holds a whole table in one object; save one item on each line (from pandas: "
            "to_json(orient='records', lines=True))"
        )


def _locate(url: str, numbers: list[int], row: int) -> str:
    return f"{url}, line {numbers[row]}"


def _parse_quickly(lines: Lines, schema: Any) -> Any:
    """The lines as a table, or None unless they all fit `schema`."""
    block = b"\n".join(line for _, line in lines)
    if not all(line.startswith(b"{") for _, line in lines):
        return None
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(block),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(block) + 1),
            pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="error"),
        )
    except pa.ArrowException:
        return None
    return table if table.num_rows == len(lines) else None


def _parse(url: str, lines: Lines) -> Any:
    """The slow way, which takes fields of changing type and can name the line of an error."""
    records = [_record(f"{url}, line {number}", line) for number, line in lines]
    names = dict.fromkeys(name for record in records for name in record)
    if len(names) * len(records) > 50_000_000:
        raise ValueError(f"{url}: its lines have different fields; give each item the same ones")
    return pa.table({name: _column([record.get(name) for record in records]) for name in names})


def _record(place: str, line: bytes) -> dict[str, Any]:
    remedy = "JSON Lines has one whole object on each line"
    try:
        value = json.loads(line, object_pairs_hook=_distinct_fields)
        if b"\\ud" in line or b"\\uD" in line:
            json.dumps(value, ensure_ascii=False).encode()  # refuses half a surrogate pair
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{place} is not valid JSON ({error.msg}, column {error.colno}); {remedy}"
        ) from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{place} cannot be read: {one_line(error)}") from None
    if isinstance(value, list) and not any(isinstance(v, dict | list) for v in islice(value, 1)):
        value = {"vector": value}
    if not isinstance(value, dict) or not value:
        raise ValueError(f"{place} ({quoted(line.decode())}) is not an item; {remedy}")
    if re.search(rb"(?:[\[{]\s*(?:\"\w*\"\s*:\s*)?){%d}" % _MAX_DEPTH, line[:100_000]):
        raise ValueError(f"{place} is nested more than {_MAX_DEPTH} deep; flatten it")
    return value


def _distinct_fields(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:
            raise ValueError(f"it has the field {quoted(name)} twice; remove one")
        fields[name] = value
    return fields


def _column(values: list[Any]) -> Any:
    """An array of the values' common type, and of text if they have none."""
    types = set(map(type, values)) - {type(None)}
    scalars = {type(v) for value in values for v in value or ()} if types == {list} else types
    if bool not in scalars or len(scalars) == 1:  # Arrow would count true as 1.0
        with suppress(pa.ArrowException, OverflowError):
            return pa.array(values)
    if types == {list} and scalars == {dict}:
        records = _column([record for value in values for record in value or ()])
        return lists_of(records, [len(value or ()) for value in values])
    if types == {list}:
        return pa.array([v and list(map(_as_text, v)) for v in values], pa.list_(pa.string()))
    if types == {dict}:
        names = list(dict.fromkeys(name for value in values for name in value or ()))
        fields = [_column([(value or {}).get(name) for value in values]) for name in names]
        return pa.StructArray.from_arrays(fields, names)
    return pa.array(map(_as_text, values), pa.string())


def _as_text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False)

"""Whole rows into one Parquet, JSON Lines, CSV or TSV file."""

from __future__ import annotations

import json
import re
from base64 import b64encode
from collections.abc import Collection, Iterable, Iterator
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from dsubmod.runtime import locations, storage
from dsubmod.sources.readers.arrow_types import (
    contiguous,
    is_bytes,
    is_list,
    is_text,
    list_lengths,
    lists_of,
    plain_array,
)
from dsubmod.sources.readers.binary import UNNAMED_INDEX
from dsubmod.sources.readers.pieces import Piece, Remarks, one_line
from dsubmod.sources.whole_rows import CellTypes, Whole
from dsubmod.stores.outputs import FORMATS, delimited_cell, escape_cell

_GROUP_BYTES = 64 << 20  # of a Parquet row group
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_dump = json.JSONEncoder(ensure_ascii=False, default=str).encode


class Output:
    """A file to write. It first sees the columns of all the source, which may vary."""

    def __init__(self, url: str, overwrite: bool, inputs: Iterable[Any]) -> None:
        self.url, self.kind = url, FORMATS.get(locations.extension(url))
        if self.kind in (None, "npy"):
            raise ValueError(f"{url}: an extract's file ends in .parquet, .jsonl, .csv or .tsv")
        for given in map(locations.absolute, filter(None, inputs)):
            if locations.is_within(url, given) or locations.is_within(given, url):
                raise ValueError(f"{url} is an input, or lies in one; choose another output")
        storage.check_writable(url, overwrite)
        self._types: dict[str, list[Any]] = {}  # each column's; None stands for cells of CSV
        self._cell_types = CellTypes()
        self._metadata: dict[bytes, bytes] | None = None
        self._named = False

    def see(self, piece: Piece, rows: Whole) -> None:
        if self.kind in ("parquet", "jsonl"):
            self._cell_types.see(piece)
        for field in rows.table.schema:
            seen, kind = (
                self._types.setdefault(field.name, []),
                None if rows.untyped else field.type,
            )
            if not any(kind is other or (other and kind and kind == other) for other in seen):
                seen.append(kind)
        if self._metadata is None:
            self._metadata = rows.table.schema.metadata or {}
        self._named |= rows.named

    def write(self, parts: Iterable[Whole], remarks: Remarks) -> int:
        """Returns the number of rows."""
        counts = []

        def counted() -> Iterator[Whole]:
            for rows in parts:
                counts.append(len(rows.table))
                yield rows

        with storage.atomic_file(self.url, durable=True) as file:
            if self.kind == "parquet":
                self._write_parquet(file, counted(), remarks)
            elif self.kind == "jsonl":
                for rows in counted():
                    file.writelines(line + b"\n" for line in self._json_lines(rows))
            else:
                self._write_delimited(file, counted(), remarks)
        return sum(counts)

    def _write_parquet(self, file: IO[bytes], parts: Iterable[Whole], remarks: Remarks) -> None:
        import pyarrow.parquet as pq

        fields = [(name, self._common_type(name, remarks)) for name in self._types]
        schema = pa.schema(fields, _restated(self._metadata or {}, self._types))
        with pq.ParquetWriter(file, schema, write_page_checksum=True) as writer:
            held, n_bytes = [], 0
            for rows in parts:
                table = self._cell_types.typed(rows)
                held.append(pa.table([_conformed(table, field) for field in schema], schema=schema))
                n_bytes += held[-1].nbytes
                if n_bytes >= _GROUP_BYTES:
                    writer.write_table(pa.concat_tables(held))
                    held, n_bytes = [], 0
            if held:
                writer.write_table(pa.concat_tables(held))

    def _common_type(self, name: str, remarks: Remarks) -> Any:
        kinds = [self._cell_types.of(name) if kind is None else kind for kind in self._types[name]]
        if len(kinds) > 1 or pa.types.is_run_end_encoded(kinds[0]):
            kinds = [plain_array(pa.nulls(0, kind)).type for kind in kinds]
        try:
            schemas = [pa.schema([(name, kind)]) for kind in kinds]
            common = pa.unify_schemas(schemas, promote_options="permissive").types[0]
            if _fits_parquet(common):
                return common
        except pa.ArrowException:
            pass
        remarks.add(
            f"wrote {name!r} as text, as no type of Parquet's holds all its values "
            f"({one_line(ValueError(', '.join(map(str, kinds))))}); .jsonl would keep them apart",
            doubtful=True,
        )
        return pa.large_string()

    def _json_lines(self, rows: Whole) -> Iterator[bytes]:
        if rows.lines is None:
            table = self._cell_types.typed(rows)
            columns = [_spelled(contiguous(column)).to_pylist() for column in table.columns]
            for values in zip(*columns, strict=True):
                yield _dump(dict(zip(table.column_names, values, strict=True))).encode()
            return
        more = _dump(rows.keys).encode()[1:]
        for line in rows.lines:
            line = re.sub(rb"\s*\n\s*", b" ", line) if b"\n" in line else line  # never in a string
            yield line[:-1] + b", " + more if rows.keys and line.endswith(b"}") else line

    def _write_delimited(self, file: IO[bytes], parts: Iterable[Whole], remarks: Remarks) -> None:
        delimiter = "," if self.kind == "csv" else "\t"

        def cell(text: str | None) -> str:
            if text and _NUMBER.fullmatch(text):
                return f'"{text}"' if "," in text else text
            if text and escape_cell(text) != text:
                remarks.add("put an apostrophe before text that a spreadsheet would run")
            return delimited_cell(text or "")

        def write(records: Iterable[Iterable[str | None]]) -> None:
            lines = (delimiter.join(map(cell, record)) or '""' for record in records)
            file.write("".join(line + "\n" for line in lines).encode())

        if self._named:
            write([self._types])
        for rows in parts:
            texts = (_conformed(rows.table, pa.field(n, pa.large_string())) for n in self._types)
            write(zip(*(column.to_pylist() for column in texts), strict=True))


def _restated(metadata: dict[bytes, bytes], names: Collection[str]) -> dict[bytes, bytes]:
    """What pandas and Hugging Face say of the columns. An index is a range no longer."""
    kept = {key: value for key, value in metadata.items() if key != b"dsubmod"}
    if b"pandas" not in kept:
        return kept
    described = json.loads(kept[b"pandas"])
    match described.get("index_columns"):
        case [{"name": name}]:
            column = UNNAMED_INDEX if name is None else str(name)
            described["index_columns"] = [column] * (column in names)
            types = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
            entry = {"name": name, "field_name": column, **types}
            described["columns"] = described.get("columns", []) + [entry] * (column in names)
    return {**kept, b"pandas": json.dumps(described).encode()}


def _fits_parquet(kind: Any) -> bool:
    types = pa.types
    if types.is_union(kind) or types.is_interval(kind) or kind == pa.struct([]):
        return False
    return all(_fits_parquet(kind.field(i).type) for i in range(kind.num_fields))


def _conformed(table: Any, field: Any) -> Any:
    """The table's column of that name in the field's type; nulls if it has none."""
    if field.name not in table.column_names:
        return pa.nulls(len(table), field.type)
    column = table[field.name]
    if column.type == field.type:
        return column
    array = plain_array(contiguous(column))
    if is_text(field.type):
        array = _spelled(array)
        if not is_text(array.type):
            return pa.array([v if v is None else _dump(v) for v in array.to_pylist()], field.type)
    try:
        return array.cast(field.type)
    except pa.ArrowException:  # Arrow cannot cast every struct to one with more fields
        try:
            return pa.array(array.to_pylist(), field.type)
        except (pa.ArrowException, OverflowError) as error:
            raise ValueError(
                f"the column {field.name!r} has several types, and {field.type} does not hold "
                f"them all ({one_line(error)}); write .jsonl instead"
            ) from None


def _spelled(array: Any) -> Any:
    """The values in the types that JSON has: bytes in base64, times in ISO 8601, NaN as null."""
    array = plain_array(array)
    kind, types = array.type, pa.types
    if types.is_map(kind):
        entries = pa.struct([kind.key_field, kind.item_field])
        return _spelled(array.cast(pa.list_(entries)))
    if is_list(kind):
        return lists_of(_spelled(array.flatten()), list_lengths(array), array.is_null())
    if types.is_struct(kind) and kind.num_fields:
        fields = list(map(_spelled, array.flatten()))
        return pa.StructArray.from_arrays(fields, [f.name for f in kind], mask=array.is_null())
    if is_bytes(kind):
        texts = [v if v is None else b64encode(v).decode() for v in array.to_pylist()]
        return pa.array(texts, pa.large_string())
    if types.is_floating(kind):
        if kind != pa.float64():  # by way of its shortest digits
            array = array.cast(pa.float32()).cast(pa.string()).cast(pa.float64())
        return pc.if_else(pc.is_finite(array), array, None)
    if types.is_decimal(kind) or (types.is_temporal(kind) and not types.is_interval(kind)):
        return pc.replace_substring(array.cast(pa.string()), " ", "T")
    return array

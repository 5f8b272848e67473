"""Selections as files: CSV, TSV, JSON Lines, Parquet and .npy. See docs/formats.md."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from dsubmod.runtime import locations, storage
from dsubmod.stores.manifest import Manifest, to_json

Table = dict[str, np.ndarray]  # a 2-D entry holds a vector per row
FORMATS = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".npy": "npy",
}
# 64 bytes more padding than NumPy's own, which tells our row numbers from a user's array of ids.
_NPY_HEADER_BYTES = 182
NPY_START = b"\x93NUMPY\x01\x00" + _NPY_HEADER_BYTES.to_bytes(2, "little")
# What a spreadsheet would evaluate. Apostrophes in front count too, so that escaping is undone
# exactly: '=1 is written as ''=1.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")
# csv.writer leaves a lone carriage return unquoted, and semicolons, at which a European
# spreadsheet would begin a new cell.
_NEEDS_QUOTES = re.compile(r'[,;\t"\r\n]|^\s|\s$')


def output_format(url: str) -> str:
    extension = locations.extension(url)
    if extension not in FORMATS:
        raise ValueError(f"{url}: a selection's file ends in .csv, .tsv, .jsonl, .parquet or .npy")
    return FORMATS[extension]


def check_output(path: locations.PathLike, overwrite: bool = False) -> str:
    """Refuse, before any work, a path that a selection cannot be saved to; return its URL."""
    url = locations.absolute(path)
    output_format(url)
    storage.check_writable(url, overwrite)
    return url


def escape_cell(text: str) -> str:
    return "'" + text if _FORMULA.match(text) else text


def unescape_cell(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_picks(url: str, table: Table, manifest: Manifest) -> None:
    kind = output_format(url)
    with storage.atomic_file(url, durable=True) as file:
        if kind == "parquet":
            _write_parquet(file, table, manifest)
        elif kind == "npy":
            _write_npy(file, table)
        else:
            text = io.TextIOWrapper(file, "utf-8", newline="")
            if kind == "jsonl":
                _write_json_lines(text, table)
            else:
                _write_delimited(text, table, "," if kind == "csv" else "\t")
            text.detach()


def _records(table: Table) -> Iterator[tuple[Any, ...]]:
    """Rows of Python values; a float32 in a vector keeps its shortest digits."""
    for start in range(0, len(table["index"]), 1024):
        parts = [values[start : start + 1024] for values in table.values()]
        parts = [part.astype(str).astype(float) if part.ndim == 2 else part for part in parts]
        yield from zip(*(part.tolist() for part in parts), strict=True)


def delimited_cell(value: Any) -> str:
    text = escape_cell(value) if isinstance(value, str) else str(value)
    if value != value:
        return ""
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _write_delimited(file: IO[str], table: Table, delimiter: str) -> None:
    file.write(delimiter.join(map(delimited_cell, table)) + "\n")
    file.writelines(delimiter.join(map(delimited_cell, row)) + "\n" for row in _records(table))


def _write_json_lines(file: IO[str], table: Table) -> None:
    for record in _records(table):
        values = (None if isinstance(v, float) and not np.isfinite(v) else v for v in record)
        file.write(json.dumps(dict(zip(table, values, strict=True)), ensure_ascii=False) + "\n")


def _write_parquet(file: IO[bytes], table: Table, manifest: Manifest) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def column(values: np.ndarray) -> Any:
        if values.ndim == 2:
            return pa.FixedSizeListArray.from_arrays(pa.array(values.ravel()), values.shape[1])
        return pa.array(values, pa.string() if values.dtype.kind == "O" else None)

    arrays = {name: column(values) for name, values in table.items()}
    content = pa.table(arrays, metadata={"dsubmod": to_json(manifest)})
    pq.write_table(content, file, write_page_checksum=True)


def _write_npy(file: IO[bytes], table: Table) -> None:
    if list(table) == ["rank", "index", "id", "gain"]:
        indices = table["index"].astype("<i8")
        header = repr({"descr": "<i8", "fortran_order": False, "shape": indices.shape})
        file.write(NPY_START + f"{header:<{_NPY_HEADER_BYTES - 1}}\n".encode() + indices.tobytes())
        return
    fields = {name: v.astype(str) if v.dtype.kind == "O" else v for name, v in table.items()}
    dtype = [(name, values.dtype, values.shape[1:]) for name, values in fields.items()]
    records = np.empty(len(table["index"]), dtype)
    for name, values in fields.items():
        records[name] = values
    np.save(file, records, allow_pickle=False)

"""Selections read from files: as we wrote them, or as a spreadsheet has saved them again."""

from __future__ import annotations

import csv
import io
import json
import re
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from dsubmod.runtime import locations, storage
from dsubmod.sources.arrays import read_npy_header
from dsubmod.sources.readers.text import MAX_LINE_BYTES, read_text
from dsubmod.stores.ground import as_column
from dsubmod.stores.manifest import Manifest, check_manifest
from dsubmod.stores.outputs import FORMATS, NPY_START, Table, output_format, unescape_cell

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
# Of a selection, and of duplicates.
_FIRST_COLUMNS = (
    ["rank", "index", "id", "gain"],
    ["index", "id", "duplicate_of", "duplicate_of_id"],
)
_FIRST_BYTES = re.compile(rb"\W*(rank[\W\d]+index[\W\d]+id|index\W+id\W+duplicate_of)\W")


def is_selection_file(url: str) -> bool:
    """Whether a file looks like one of our outputs, judged by its first bytes or its schema."""
    kind = FORMATS.get(locations.extension(url))
    if kind is None or storage.is_folder(url):
        return False
    with storage.open_file(url) as file:
        if kind == "npy":
            shape, _, dtype = read_npy_header(file, url)
            return len(shape) == 1 and (dtype.kind in "iu" or "index" in (dtype.names or ()))
        if kind == "parquet":
            import pyarrow.parquet as pq

            try:
                return pq.read_schema(file).names[:4] in _FIRST_COLUMNS
            except (ValueError, OSError):
                return False
        start = file.read(100).replace(b"\0", b"")
    if kind == "jsonl" and not start:  # no picks
        return True
    return _FIRST_BYTES.match(start) is not None


def is_own_npy(url: str) -> bool:
    """Whether this is a plain .npy file of picks as we write it, and so holds row numbers."""
    with storage.open_file(url) as file:
        return file.read(len(NPY_START)) == NPY_START


def read_picks(url: str, *, duplicates: bool = False) -> tuple[Table, Manifest]:
    """Those of `_FIELDS` that a file holds, and its manifest if it has one.

    With `duplicates`, it may also be the list of the items that a deduplication dropped.
    """
    kind = output_format(url)
    manifest: Manifest = {}
    try:
        with storage.open_file(url) as file:
            if kind == "parquet":
                found, manifest = _read_parquet(file)
            elif kind == "npy":
                found = _read_npy(file)
            elif kind == "jsonl":
                found = _read_json_lines(file)
            else:
                found = _read_delimited(url)
        table = {name: convert(found[name]) for name, convert in _FIELDS.items() if name in found}
    except Exception as error:  # each format's parser has errors of its own
        reason = " ".join(str(error).split())
        raise ValueError(f"{url} is not a readable selection: {reason}") from None
    if "duplicate_of" in table and "gain" not in table:
        if not duplicates:
            raise ValueError(f"{url} lists duplicates, not picks; it serves as exclude")
    else:  # picks saved with their rows may have any column
        table.pop("duplicate_of", None)
    if manifest:
        check_manifest(manifest, url, "duplicates" if "duplicate_of" in table else "selection")
    if "index" not in table and "id" not in table:
        raise ValueError(f"{url} is not a selection: it has neither an index nor an id column")
    return table, manifest


def _indices(values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.size and (array.ndim != 1 or array.dtype.kind not in "iuU"):
        raise ValueError("its indices must be a list of whole numbers")
    return array.astype(np.int64)


def _numbers(values: Any) -> np.ndarray:
    return np.array(values, np.float64)


def _ids(values: Any) -> np.ndarray:
    return as_column(np.array(values, object)) if len(values) else np.empty(0, np.int64)


_FIELDS: dict[str, Callable[[Any], np.ndarray]] = {
    "index": _indices,
    "id": _ids,
    "gain": _numbers,
    "weight": _numbers,
    "duplicate_of": np.asarray,
}


def _read_parquet(file: IO[bytes]) -> tuple[dict[str, Any], Manifest]:
    import pyarrow.parquet as pq

    content = pq.ParquetFile(file, page_checksum_verification=True)
    schema = content.schema_arrow
    manifest = json.loads((schema.metadata or {}).get(b"dsubmod", "{}"))
    names = [name for name in _FIELDS if name in schema.names]
    return content.read(names, use_threads=False).to_pydict(), manifest


def _read_npy(file: IO[bytes]) -> dict[str, Any]:
    array = np.lib.format.read_array(file, allow_pickle=False)
    if array.dtype.names is None:
        words = array.dtype.kind == "U" and not np.strings.isdigit(array).all()
        return {"id" if words else "index": array}
    return {name: array[name] for name in array.dtype.names}


def _read_json_lines(file: IO[bytes]) -> dict[str, Any]:
    lines = io.TextIOWrapper(file, "utf-8-sig")
    records = [json.loads(line) for line in lines if line.strip()]
    names = [name for name in _FIELDS if name in records[0]] if records else ["index"]
    return {name: [record[name] for record in records] for name in names}


def _read_delimited(url: str) -> dict[str, Any]:
    """Read our own CSV, also after a spreadsheet has saved it again."""
    text = read_text(url)
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    records = csv.reader(io.StringIO(text, ""), delimiter=delimiter)
    rows = [row for row in records if any(row) and (len(row) > 1 or row[0].strip())]
    if not rows:
        raise ValueError("it is empty")
    # Were "Duplicate Of" not known, the dropped items would pass for picks.
    header = [re.sub(r"[ -]", "_", name.strip().lower()) for name in rows.pop(0)]
    for number, row in enumerate(rows, 1):
        if len(row) != len(header):
            raise ValueError(f"row {number} has {len(row)} cells, and the header {len(header)}")
    places = {name: header.index(name) for name in _FIELDS if name in header}
    found: dict[str, Any] = {name: [row[i] for row in rows] for name, i in places.items()}
    for name in {"gain", "weight"} & set(found):
        found[name] = [cell.replace(",", ".") or "nan" for cell in found[name]]
    if "index" in found:  # pandas writes 4.0 once the column has had a gap
        found["index"] = [re.sub(r"[.,]0+$", "", cell) for cell in found["index"]]
    if "id" in found:
        ids = found["id"]
        whole = all(_INTEGER.fullmatch(cell) and abs(int(cell)) < 2**63 for cell in ids)
        found["id"] = list(map(int if whole else unescape_cell, ids))
    return found

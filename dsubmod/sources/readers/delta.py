"""Delta tables. `deltalake` replays the log, and our own reader takes the files that it names."""

from __future__ import annotations

import json
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from dsubmod.runtime import in_threads, locations, storage
from dsubmod.runtime.locations import join
from dsubmod.sources.readers.arrow_types import (
    contiguous,
    flat_table,
    is_list,
    list_lengths,
    lists_of,
)
from dsubmod.sources.readers.members import Member
from dsubmod.sources.readers.pieces import Piece, one_line

_LOG = "_delta_log"
_PHYSICAL_NAME = "delta.columnMapping.physicalName"
# The features that a reader must know, of which these ask nothing that is not done here.
_READ_FEATURES = {
    "columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "typeWidening-preview",
    "v2Checkpoint", "vacuumProtocolCheck", "variantType", "variantType-preview",
}  # fmt: skip


def _copy(folder: str, mirror: str, name: str) -> None:
    target = os.path.join(mirror, name)
    os.makedirs(os.path.dirname(target), exist_ok=True)
    with open(target, "wb") as file:
        file.write(storage.read_bytes(join(folder, name)))


def _names_under(folder: str) -> list[str]:
    return [locations.relative(file, folder) for file in storage.list_files(folder)]


def _live_log(folder: str) -> list[str]:
    """The log from its last whole checkpoint on."""
    names = _names_under(join(folder, _LOG))
    first = 0
    if "_last_checkpoint" in names:
        first = json.loads(storage.read_bytes(join(folder, _LOG, "_last_checkpoint")))["version"]
    versions = {name: re.match(r"[0-9]{20}(?=\.)", name) for name in names}
    return [
        f"{_LOG}/{name}"
        for name, version in versions.items()
        if (int(version[0]) >= first if version else name.startswith(("_sidecars/", "_last_c")))
    ]


def _replay(folder: str, mirror: str) -> tuple[Any, list[Any], dict[str, np.ndarray]]:
    """The table's live files, its fields, and the deleted rows by file name.

    deltalake gets a copy of the log. It has clients and credentials of its own for remote
    stores, knows fewer of them than fsspec, and misreads paths with a percent sign.
    """
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise ValueError(f"{folder} is a Delta table; pip install 'dsubmod[delta]'") from None

    try:
        in_threads(partial(_copy, folder, mirror), _live_log(folder))
        table = DeltaTable(mirror)
        features = set(table.protocol().reader_features or ())
        if unknown := features - _READ_FEATURES:
            raise ValueError(f"it needs the reader feature {min(unknown)}")
        deleted = {}
        if "deletionVectors" in features:
            vectors = [n for n in _names_under(folder) if re.search("deletion_vector_.*bin$", n)]
            in_threads(partial(_copy, folder, mirror), vectors)
            for batch in pa.table(table.deletion_vectors()).to_batches():
                for path, kept in zip(batch["filepath"], batch["selection_vector"], strict=True):
                    flags = kept.values.to_numpy(zero_copy_only=False)
                    deleted[unquote(path.as_py())] = np.flatnonzero(~flags)
        fields = json.loads(table.schema().to_json())["fields"]
        return pa.table(table.get_add_actions()), fields, deleted
    except Exception as error:  # deltalake raises several kinds, plain Exception among them
        raise ValueError(
            f"{folder} is a Delta table that cannot be read ({one_line(error)}); export it to "
            "Parquet"
        ) from None


def delta_files(folder: str) -> list[Member]:
    """The files of the latest version, oldest first."""
    with tempfile.TemporaryDirectory() as temporary:
        mirror = os.path.realpath(temporary)
        added, fields, deleted = _replay(folder, mirror)
    if not len(added):
        return []
    added = added.sort_by([("modification_time", "ascending"), ("path", "ascending")])
    files = []
    for row, path in enumerate(map(unquote, added["path"].to_pylist())):
        # A shallow clone names the files of another table, by their whole URLs.
        is_whole = re.match(r"\w+:/|/", path) is not None
        url = re.sub("^file:/+", "/", path) if is_whole else join(folder, path)
        file = Member(url)
        file.fields = fields
        file.deleted = deleted.pop(path if is_whole else f"file://{mirror}/{path}", None)
        if "partition" in added.column_names:
            file.keys = dict(added["partition"][row].items())
        files.append(file)
    if deleted:
        raise ValueError(
            f"{folder} is a Delta table whose deleted rows cannot be placed; export it to Parquet"
        )
    return files


def _renamed(array: Any, kind: Any) -> Any:
    """An array with the fields of its structs named as the table's schema, `kind`, names them."""
    if isinstance(kind, dict) and kind["type"] == "array" and is_list(array.type):
        if not isinstance(kind["elementType"], dict):
            return array
        values = _renamed(array.flatten(), kind["elementType"])
        return lists_of(values, list_lengths(array), array.is_null())
    if isinstance(kind, dict) and kind["type"] == "struct" and pa.types.is_struct(array.type):
        stored = dict(zip((field.name for field in array.type), array.flatten(), strict=True))
        found = _by_schema(stored, kind["fields"])
        if found:
            return pa.StructArray.from_arrays([*found.values()], [*found], mask=array.is_null())
    return array


def _by_schema(stored: Mapping[str, Any], fields: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Columns that were since dropped or renamed are still in the files, under their old names."""
    physical = [field["metadata"].get(_PHYSICAL_NAME, field["name"]) for field in fields]
    return {
        field["name"]: _renamed(contiguous(stored[name]), field["type"])
        for field, name in zip(fields, physical, strict=True)
        if name in stored
    }


def live_rows(pieces: Iterable[Piece], file: Member) -> Iterator[Piece]:
    """A data file as the table shows it."""
    start = 0
    for piece in pieces:
        stored = dict(zip(piece.table.column_names, piece.table.columns, strict=True))
        rows = np.arange(len(piece.table))
        table = pa.table(_by_schema(stored, file.fields or ()))
        piece.table, piece.index = table, None
        if file.deleted is not None:
            kept = np.flatnonzero(~np.isin(start + rows, file.deleted))
            piece = piece.at_rows(flat_table(table).take(kept), kept)
        start += len(rows)
        yield piece

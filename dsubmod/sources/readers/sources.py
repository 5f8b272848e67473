"""Each file to its reader."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import pyarrow as pa

from dsubmod.runtime import storage
from dsubmod.sources.arrays import NpyGround
from dsubmod.sources.in_place import is_plain_npy, open_array
from dsubmod.sources.readers import binary, delimited, delta, formats, json_lines, numpy_files
from dsubmod.sources.readers.columns import as_typed_ids
from dsubmod.sources.readers.members import Member
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import HeldTable, Piece, Remarks
from dsubmod.sources.readers.tables import tidy
from dsubmod.stores.ground import GroundSet

_READERS = {
    formats.PARQUET: binary.read_parquet,
    formats.ARROW: binary.read_arrow,
    formats.NPY: numpy_files.read_npy,
    formats.NPZ: numpy_files.read_npz,
    formats.JSON: json_lines.read_json_lines,
    formats.CSV: delimited.read_delimited,
}


def _as_member(url: str) -> Member:
    return url if isinstance(url, Member) else Member(url)


def _is_blank(url: str) -> bool:
    return not storage.is_folder(url) and not storage.file_size(url)


def _open_in_place(url: str) -> GroundSet | None:
    """The array at `url`, if it is one that needs no parsing."""
    if storage.is_folder(url) or (kind := formats.file_format(url)) == formats.NPZ:
        return open_array(url, url)
    plain = kind == formats.NPY and not formats.is_compressed(url) and is_plain_npy(url, url)
    return NpyGround(url, url) if plain else None


def count_rows(url: str) -> int | None:
    """The number of rows, if the file states it."""
    file = _as_member(url)
    if file.item_id is not None or _is_blank(file):
        return None
    if (ground := _open_in_place(file)) is not None:
        return ground.n_items
    if formats.file_format(file) != formats.PARQUET or file.deleted is not None:
        return None
    return binary.count_parquet_rows(file)


def read_pieces(
    source: str | GroundSet | HeldTable, options: ReaderOptions, remarks: Remarks
) -> Iterator[Piece]:
    """The rows of a file, an open ground set or a table."""
    if isinstance(source, HeldTable):
        return iter(source.pieces)
    if isinstance(source, GroundSet):
        return binary.read_ground(source, source.name)
    file = _as_member(source)
    return _with_keys(_file_pieces(file, options, remarks), file)


def _file_pieces(file: Member, options: ReaderOptions, remarks: Remarks) -> Iterable[Piece]:
    if _is_blank(file):
        # An empty text is an empty table, but the other formats always have a header.
        failed = formats.file_format(file) not in (formats.CSV, formats.JSON)
        remarks.add(f"passed over {file}, which has no bytes", doubtful=failed)
        return ()
    if file.item_id is not None:
        return numpy_files.read_item(file, as_typed_ids(pa.array([file.item_id])), remarks)
    if (ground := _open_in_place(file)) is not None:
        return binary.read_ground(ground, ground.name)
    pieces = _READERS[formats.file_format(file)](file, options, remarks)
    if file.fields is not None:
        pieces = delta.live_rows(pieces, file)
    return tidy(pieces, file, options, remarks)


def _with_keys(pieces: Iterable[Piece], file: Member) -> Iterator[Piece]:
    for piece in pieces:
        for name, value in file.keys.items():
            if name not in piece.table.column_names:
                cell = ("" if value is None else str(value)) if piece.untyped else value
                piece.table = piece.table.append_column(name, pa.repeat(cell, len(piece.table)))
                piece.labels = [*piece.labels, name]
        yield piece

"""From files, folders and patterns to an ordered list of files, and each file to its reader."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from urllib.parse import unquote

from dsubmod.runtime import locations, storage
from dsubmod.sources.arrays import NpyGround
from dsubmod.sources.in_place import is_zarr, open_array
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import Piece, Remarks
from dsubmod.sources.readers.text import open_decompressed
from dsubmod.stores.ground import GroundSet

_COMPRESSED = re.compile(r"\.(gz|gzip|bz2|xz|zst|zstd|lz4|zip)$", re.IGNORECASE)
_FORMATS = {
    ".parquet": "Parquet", ".pq": "Parquet",
    ".arrow": "Arrow", ".arrows": "Arrow", ".feather": "Arrow", ".ipc": "Arrow",
    ".npy": "npy", ".npz": "npz",
    ".jsonl": "JSON Lines", ".ndjson": "JSON Lines",
    ".csv": "CSV", ".tsv": "CSV", ".tab": "CSV",
}  # fmt: skip
_MAGIC = {b"PAR1": "Parquet", b"ARROW1": "Arrow", b"\xff" * 4: "Arrow", b"\x93NUMPY": "npy"}
_KNOWN = "Parquet, Arrow, CSV, TSV, JSON Lines, .npy or .npz"


def _format_by_name(url: str) -> str | None:
    return _FORMATS.get(os.path.splitext(_COMPRESSED.sub("", locations.path_of(url)))[1].lower())


def file_format(url: str) -> str:
    """By the extension, and without a known one by the first bytes."""
    if known := _format_by_name(url):
        return known
    if re.search(r"\.(pkl|pickle|pt|pth|joblib)$", url, re.IGNORECASE):
        raise ValueError(f"{url} is a pickle, which is never loaded; save it as {_KNOWN}")
    with open_decompressed(url) as file:
        start = file.read(256)
    for magic, name in _MAGIC.items():
        if start.startswith(magic):
            return name
    first = start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1]
    return "JSON Lines" if first in (b"{", b"[") else "CSV"


def _natural_order(url: str) -> tuple[list[str | int], str]:
    """Sorts part-2 before part-10."""
    return [int(p) if i % 2 else p for i, p in enumerate(re.split("([0-9]+)", url))], url


def find_files(source: locations.PathLike | Sequence[locations.PathLike], name: str) -> list[str]:
    """The files in the order given; those of a folder or pattern in the order of their names."""
    files = []
    for path in [source] if isinstance(source, str | os.PathLike) else source:
        url = locations.absolute(path)
        if not storage.exists(url):
            pattern = locations.is_pattern(url)
            found = storage.match_files(url) if pattern else []
            found = [f for f in found if not re.match(r"\.|_SUCCESS", locations.basename(f))]
            if not found:
                problem = "matches no file" if pattern else "does not exist"
                raise ValueError(f"{name}: {os.fspath(path)} {problem}; check the path")
        elif storage.is_folder(url) and not is_zarr(url):
            found = _files_in_folder(url, name)
        elif not locations.is_remote(url) and not (os.path.isfile(url) or os.path.isdir(url)):
            raise ValueError(f"{name}: {url} is a pipe or device; save the data to a file first")
        else:
            found = [url]
        files += sorted(found, key=_natural_order)
    return list(dict.fromkeys(files))


def _files_in_folder(url: str, name: str) -> list[str]:
    # Spark, Git and editors keep their own files under names that begin like this.
    found = [
        file
        for file in storage.list_files(url)
        if _format_by_name(file) and not re.search("/[._]", file[len(url) :])
    ]
    formats = sorted({str(_format_by_name(file)) for file in found})
    if not formats:
        raise ValueError(f"{name}: the folder {url} holds no {_KNOWN} file; check the path")
    if len(formats) > 1:
        raise ValueError(
            f"{name}: the folder {url} holds {' and '.join(formats)} files; choose among them "
            f"with a pattern such as '*{os.path.splitext(found[0])[1]}'"
        )
    return found


def open_in_place(url: str) -> GroundSet | None:
    """The array at `url`, if it is one that needs no parsing."""
    if not storage.is_folder(url) and not _COMPRESSED.search(url) and file_format(url) == "npy":
        return NpyGround(url, url)
    return open_array(url, url)


def count_rows(url: str) -> int | None:
    """The number of rows, if the file states it."""
    if (ground := open_in_place(url)) is not None:
        return ground.n_items
    if file_format(url) != "Parquet":
        return None
    from dsubmod.sources.readers.binary import count_parquet_rows

    return count_parquet_rows(url)


def read_pieces(
    source: str | GroundSet, options: ReaderOptions, remarks: Remarks
) -> Iterator[Piece]:
    """A file's rows, with nested fields as columns named ``outer.inner``."""
    import pyarrow as pa

    from dsubmod.sources.readers import binary, delimited, json_lines

    ground = source if isinstance(source, GroundSet) else open_in_place(source)
    if ground is not None:
        yield from binary.read_ground(ground, ground.name)
        return
    url = str(source)
    reader = {
        "Parquet": binary.read_parquet,
        "Arrow": binary.read_arrow,
        "npy": binary.read_compressed_npy,
        "npz": binary.read_npz,
        "JSON Lines": json_lines.read_json_lines,
        "CSV": delimited.read_delimited,
    }[file_format(url)]
    # A partitioned data set keeps a column in its folders' names: label=3/part-0.parquet.
    folders = re.findall(r"/(\w+)=([^/]*)(?=/)", url) if reader is binary.read_parquet else []
    for piece in reader(url, options, remarks):
        while any(pa.types.is_struct(kind) for kind in piece.table.schema.types):
            piece.table = piece.table.flatten()
        names = piece.table.column_names
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"{url}: two columns are named {repeated!r}; rename one")
        for column, text in dict(folders).items():
            if column not in names:
                value = int(text) if re.fullmatch("0|[1-9][0-9]{0,17}", text) else unquote(text)
                piece.table = piece.table.append_column(column, pa.repeat(value, len(piece.table)))
                piece.labels.append(column)
        yield piece

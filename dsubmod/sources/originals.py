"""Columns of bytes, which a ground set leaves out, read from where its rows came from.

Images would make a store many times larger, and only a few hundred are ever looked at.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dsubmod.runtime import fingerprints, locations, storage
from dsubmod.sources.converted import ConvertedGround
from dsubmod.sources.readers import formats
from dsubmod.sources.readers.arrow_types import flat_table, is_bytes
from dsubmod.sources.readers.binary import _open_arrow
from dsubmod.sources.readers.layout import Layout
from dsubmod.sources.readers.members import revision
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import PIECE_BYTES, Piece, Remarks
from dsubmod.sources.readers.sources import count_rows, read_pieces
from dsubmod.stores.ground import GroundSet
from dsubmod.stores.manifest import find_manifest
from dsubmod.stores.store import StoredGround

# From ascending rows to their cells, one at a time, as each may be large.
CellReader = Callable[[np.ndarray], Iterator[Any]]


class ByteColumns(dict[str, Any]):
    """The columns of a table in memory that hold bytes. They are neither copied nor pickled."""

    @classmethod
    def of(cls, frame: Any, pieces: Sequence[Piece], layout: Layout) -> ByteColumns:
        fields = [field for field in pieces[0].table.schema if is_bytes(field.type)]
        names = {field.name.removesuffix(".bytes") for field in fields} - set(layout.features)
        keys = frame.column_names if isinstance(frame, pa.Table) else frame.columns
        return cls({str(key): frame[key] for key in keys if str(key) in names})

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return ByteColumns, ()


class _File(NamedTuple):
    url: str
    stamp: str | None  # None for what was no file
    hash: str | None = None
    n_items: int | None = None


class Originals:
    """The files or the table that a ground set was read from, as far as it remembers them."""

    def __init__(self, ground: GroundSet) -> None:
        self._ground, self._options, self._n_items = ground, ReaderOptions(), ground.n_items
        self._files: list[_File] = []
        self._unchanged: set[_File] = set()
        self.id_column = getattr(getattr(ground, "layout", None), "id_column", None)
        if isinstance(ground, ConvertedGround):
            self._options, self.id_column = ground._options, ground._layout.id_column
            stamped = zip(ground._files, ground._stamps, strict=True)
            self._files = [_File(url, stamp + revision(url)) for url, stamp in stamped]
        elif isinstance(ground, StoredGround):
            manifest = find_manifest(ground.url) or {}
            self._n_items = manifest["n_items"]  # with any appends since it was opened
            self.id_column = manifest.get("layout", {}).get("id_column")
            self._files = [
                _File(record["path"], record["stamp"], record["hash"], record["n_items"])
                for record in manifest.get("sources", ())
            ]

    def column(self, name: str) -> CellReader | None:
        """Return a reader of a column that was left out, or None if there was no such column.

        A struct of ``bytes`` and ``path``, as Hugging Face writes an image, gives a dict.
        """
        in_memory = getattr(self._ground, "byte_columns", {}).get(name.removesuffix(".bytes"))
        if in_memory is not None:
            return partial(_cells_in_memory, in_memory)
        tables = [file for file in self._files if self._may_hold_bytes(file)]
        ends = dict.fromkeys(tables[:1] + tables[-1:])  # an append may have brought the column
        found = any(_holds_bytes(self._first_table(file), name) for file in ends)
        return partial(self._cells, name) if found else None

    def folder(self, row: int) -> str | None:
        """Return the local folder of the file that a row came from."""
        if len(self._folders) > 1:
            number = int(np.searchsorted(self._starts, row, "right")) - 1
            return _local_folder(self._files[number]) if number >= 0 else None
        return next(iter(self._folders), None)

    @cached_property
    def _folders(self) -> set[str | None]:
        return set(map(_local_folder, self._files))

    @cached_property
    def _starts(self) -> np.ndarray:
        """Each file's first row, and the end. Rows that no file accounts for come before them."""
        if len(self._files) == 1 and self._files[0].n_items is None:
            return np.array([0, self._n_items])
        counts = [file.n_items or count_rows(file.url) or self._count(file) for file in self._files]
        return self._n_items - sum(counts) + np.cumsum([0, *counts])

    def _count(self, file: _File) -> int:
        return sum(map(len, self._tables(file)))

    def _tables(self, file: _File) -> Iterator[Any]:
        return (piece.table for piece in read_pieces(file.url, self._options, Remarks()))

    def _first_table(self, file: _File) -> Any:
        self._check_unchanged(file)
        return next(self._tables(file), pa.table({}))

    def _may_hold_bytes(self, file: _File) -> bool:
        # A store may come from anyone, so the web addresses in it are not visited.
        if file.stamp is None or (file.hash and locations.is_web(file.url)):
            return False
        kind = formats.by_name(file.url)
        if kind is None and storage.exists(file.url) and not storage.is_folder(file.url):
            kind = formats.by_content(file.url)
        return kind in (formats.PARQUET, formats.ARROW)

    def _check_unchanged(self, file: _File) -> None:
        if file in self._unchanged:
            return
        if not storage.exists(file.url):
            problem = "is gone"
        elif fingerprints.stamp(file.url) + revision(file.url) == file.stamp or (
            file.hash and fingerprints.checksum(file.url) == file.hash
        ):
            self._unchanged.add(file)
            return
        else:
            problem = "has changed"
        raise ValueError(
            f"columns of bytes are read from the original files, and "
            f"{locations.hide_secrets(file.url)} {problem}; restore it, or ingest again"
        )

    def _cells(self, name: str, rows: np.ndarray) -> Iterator[Any]:
        before, *parts = np.split(rows, np.searchsorted(rows, self._starts[:-1]))
        yield from [None] * len(before)
        spans = zip(self._files, parts, self._starts[:-1], np.diff(self._starts), strict=True)
        for file, part, start, count in spans:
            if not len(part) or not self._may_hold_bytes(file):
                yield from [None] * len(part)
                continue
            self._check_unchanged(file)
            kind = formats.file_format(file.url)
            if kind == formats.PARQUET and count_rows(file.url) == count:
                yield from _parquet_cells(file.url, name, part - start)
            elif kind == formats.ARROW and _count_mapped(file.url) == count:
                yield from _cells_among(_mapped_tables(file.url, name), name, part - start)
            elif file.n_items is None or self._count(file) == count:
                yield from _cells_among(self._tables(file), name, part - start)
            else:
                shown = locations.hide_secrets(file.url)
                raise ValueError(f"the rows of {shown} are not those stored; show another column")


def _local_folder(file: _File) -> str | None:
    is_local = file.stamp is not None and not locations.is_remote(file.url)
    return locations.parent(file.url) if is_local else None


def _holds_bytes(table: Any, name: str) -> bool:
    return any(is_bytes(f.type) for f in table.schema if f.name in (name, f"{name}.bytes"))


def _cells_in_memory(column: Any, rows: np.ndarray) -> Iterator[Any]:
    for row in rows.tolist():
        yield column.iloc[row] if hasattr(column, "iloc") else column[row].as_py()


def _cells_among(tables: Iterable[Any], name: str, rows: np.ndarray) -> Iterator[Any]:
    """The cells at ascending `rows` of consecutive flat tables, which are read no further."""
    start = 0
    for table in tables:
        fields = [key for key in ("bytes", "path") if f"{name}.{key}" in table.column_names]
        for row in (rows[(rows >= start) & (rows < start + len(table))] - start).tolist():
            if name in table.column_names:
                yield table[name][row].as_py()
            else:
                yield {key: table[f"{name}.{key}"][row].as_py() for key in fields}
        start += len(table)
        if start > rows[-1]:
            return


def _mapped_batches(url: str) -> Iterator[Any]:
    """A local Arrow file's batches, of which the disk reads only what is looked at."""
    with pa.memory_map(url) as file:
        yield from _open_arrow(file)[1]


def _count_mapped(url: str) -> int | None:
    return None if locations.is_remote(url) else sum(map(len, _mapped_batches(url)))


def _mapped_tables(url: str, name: str) -> Iterator[Any]:
    for batch in _mapped_batches(url):
        part = batch.select([key for key in batch.schema.names if f"{name}.".startswith(f"{key}.")])
        part.validate(full=True)  # Arrow follows a file's offsets unchecked
        yield flat_table(pa.Table.from_batches([part]))


def _parquet_cells(url: str, name: str, rows: np.ndarray) -> Iterator[Any]:
    """Read one column of only the row groups that hold `rows`, a few megabytes at a time."""
    import pyarrow.parquet as pq

    with storage.open_file(url) as file:
        content, start = pq.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False), 0
        for number in range(content.num_row_groups):
            group = content.metadata.row_group(number)
            part = rows[(rows >= start) & (rows < start + group.num_rows)] - start
            start += group.num_rows
            if len(part):
                size = max(1, PIECE_BYTES * group.num_rows // max(group.total_byte_size, 1))
                batches = content.iter_batches(min(size, 256), [number], [name], use_threads=False)
                tables = (flat_table(pa.Table.from_batches([batch])) for batch in batches)
                yield from _cells_among(tables, name, part)

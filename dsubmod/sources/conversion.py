"""Sources, parsed in parallel, into a ground set that is being written."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import IO

import numpy as np

from dsubmod.runtime import cpu_count, heartbeat, in_threads, progress_bar
from dsubmod.sources.readers import cells, columns
from dsubmod.sources.readers.layout import Layout, check_no_more_features, restate_ids
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import HeldTable, Piece, Remarks, quoted
from dsubmod.sources.readers.sources import read_pieces
from dsubmod.sources.readers.texts import Blanks, text_values
from dsubmod.stores.chunks import rows_per_chunk
from dsubmod.stores.ground import GroundSet, as_text
from dsubmod.stores.store import GroundSetWriter, check_width, find_repeat

Source = str | GroundSet | HeldTable
# Adds the vectors to the store, given the name of the column, its texts and their number.
Embed = Callable[[str, Iterable[np.ndarray], int], None]
# Of one piece: its number of rows, and its ids (under None) and kept columns.
_Aside = tuple[int, dict[str | None, columns.Stretch]]
MAX_KEPT_COLUMNS = 1_000
_MAX_THREADS = 8  # each holds a few pieces in memory


@dataclass
class _Shard:
    source: Source
    remarks: Remarks = field(default_factory=Remarks)
    n_rows: int = 0
    pieces: list[_Aside] = field(default_factory=list)
    waiting: IO[bytes] | None = None  # the vectors, while an earlier shard is being written
    blanks: Blanks = field(default_factory=Blanks)


def label(source: Source) -> str:
    return source if isinstance(source, str) else source.name


def first_layout(
    sources: Sequence[Source], options: ReaderOptions, remarks: Remarks, earlier: Layout | None
) -> tuple[Layout, int] | None:
    """The layout and the width (of text, 0) of the first rows; None if there are no rows at all."""
    for source in sources:
        for piece in read_pieces(source, options, remarks):
            layout = cells.piece_layout(label(source), piece, options, remarks, earlier)
            if layout.text is not None:
                return layout, 0
            check_width(len(layout.features), label(source))
            width = cells.feature_matrix(piece, layout, None).shape[1]
            check_width(width, label(source))
            return layout, width
    return None


def no_rows_error(sources: Sequence[Source]) -> ValueError:
    others = f" and {len(sources) - 1} more" if len(sources) > 1 else ""
    return ValueError(f"{label(sources[0])}{others}: there are no rows of data; check the export")


def convert(
    sources: Sequence[Source],
    writer: GroundSetWriter,
    options: ReaderOptions,
    remarks: Remarks,
    progress: bool | None,
    embed: Embed | None = None,
) -> list[int]:
    """Add the sources to `writer`, without committing; return the number of rows of each."""
    stored = writer.manifest.get("layout")
    layout = Layout(**stored) if stored else None
    if layout is None and writer.old is not None:
        layout = Layout([], True, "id" if writer.old.has_ids else None)
    if layout is not None and writer.old is not None and writer.old.embedding:
        layout.text = writer.old.embedding["column"]
    first = first_layout(sources, options, remarks, layout)
    if first is None:
        if writer.old is None:
            raise no_rows_error(sources)
        return [0] * len(sources)
    layout = layout if stored and layout else first[0]
    layout.implied_ids = writer.old.implied_ids if writer.old else layout.implied_ids
    shards = [_Shard(source) for source in sources]
    with closing(columns.ColumnSpill()) as spill:
        width = 0 if embed else writer.n_features or first[1]
        conversion = _Conversion(writer, options, layout, width, spill)
        with progress_bar("ingest", None, progress) as advance:
            conversion.write_vectors(shards, advance)
        conversion.write_columns(shards, remarks)
        for shard in shards:
            for line, doubtful in shard.remarks.lines.items():
                remarks.add(line, doubtful)
        if embed is not None:  # last, so that no fault in a file shows only after hours
            conversion.embed_texts(shards, embed, remarks)
    if layout.index is not None and layout.id_column is not None:
        restate_ids(remarks)
    writer.manifest["layout"] = layout.stored()
    if layout.implied_ids and layout.id_column is not None:
        writer.manifest["implied_ids"] = True
    return [shard.n_rows for shard in shards]


@dataclass
class _Conversion:
    writer: GroundSetWriter
    options: ReaderOptions
    layout: Layout
    width: int
    spill: columns.ColumnSpill

    def write_vectors(self, shards: list[_Shard], advance: Callable[[int], object]) -> None:
        """Parse a few shards at once. The first goes straight to the store, the others wait."""
        n_threads = min(cpu_count(), _MAX_THREADS)
        block_bytes = 4 * self.width * rows_per_chunk(4 * self.width)
        for start in range(0, len(shards), n_threads):
            group = shards[start : start + n_threads]
            with ExitStack() as stack:
                for shard in group[1:]:
                    shard.waiting = stack.enter_context(tempfile.TemporaryFile())
                in_threads(partial(self._parse, advance=advance), group)
                for shard in group:
                    if shard.waiting is not None:
                        shard.waiting.seek(0)
                        while content := shard.waiting.read(block_bytes):
                            rows = np.frombuffer(content, np.float32).reshape(-1, self.width)
                            self.writer.add_vectors(rows)

    def _parse(self, shard: _Shard, advance: Callable[[int], object]) -> None:
        source, layout = label(shard.source), None
        names: list[str] = []
        for piece in read_pieces(shard.source, self.options, shard.remarks):
            heartbeat()
            if layout is None:
                layout = cells.piece_layout(source, piece, self.options, shard.remarks, self.layout)
                self._check_fits(layout, source)
            elif piece.table.column_names != names:
                check_no_more_features(source, piece.table.column_names, layout, names)
            names = names or piece.table.column_names
            if layout.text is None:
                rows = cells.feature_matrix(piece, layout, self.width)
                if shard.waiting is None:
                    self.writer.add_vectors(rows)
                else:
                    shard.waiting.write(np.ascontiguousarray(rows).data)
            n_rows = piece.table.num_rows
            shard.pieces.append((n_rows, self._set_aside(piece, layout, shard)))
            shard.n_rows += n_rows
            advance(n_rows)

    def embed_texts(self, shards: list[_Shard], embed: Embed, remarks: Remarks) -> None:
        name, n_texts = self.layout.text, sum(shard.n_rows for shard in shards)
        assert name is not None
        blanks = [shard.blanks for shard in shards if shard.blanks.count]
        if sum(found.count for found in blanks) == n_texts and self.writer.old is None:
            raise ValueError(
                f"{blanks[0].places[0]}: {name!r} is empty, as in every row; check --embed"
            )
        for found in blanks:
            remarks.add(found.describe(name), doubtful=True)
        stretches = [(count, found[name]) for shard in shards for count, found in shard.pieces]
        embed(name, self.spill.blocks(stretches, np.dtype(object)), n_texts)

    def _check_fits(self, layout: Layout, source: str) -> None:
        if not layout.vector and len(layout.features) != self.width:
            raise ValueError(
                f"{source} has {len(layout.features):,} features, but the rows before it have "
                f"{self.width:,}; all items need the same number"
            )
        old = self.writer.old
        has_ids = old.has_ids if old is not None else self.layout.id_column is not None
        if has_ids and layout.id_column is None and not self.layout.implied_ids:
            raise ValueError(
                f"{source} has no ids, but the rows before it do; add them, or name their column "
                "with --id-column"
            )
        if layout.id_column is not None and not has_ids:
            raise ValueError(f"{source} has ids, but the rows before it do not; drop --id-column")

    def _set_aside(
        self, piece: Piece, layout: Layout, shard: _Shard
    ) -> dict[str | None, columns.Stretch]:
        _check_kept_count(piece.table.num_columns - len(layout.features) - 1, piece.locate)
        found = columns.beside_features(piece, layout, shard.remarks)
        if layout.text is not None:
            texts = text_values(piece, layout.text)
            shard.blanks.add(piece, texts)
            found = {layout.text: (texts, {columns.TEXT}), **found}
        return {
            name: self.spill.put(values, needs, None if name is None else piece.decimal)
            for name, (values, needs) in found.items()
        }

    def _settle_index(self, pieces: list[_Aside]) -> None:
        """Make an unnamed index the ids, if the whole of it turns out to be fit for that."""
        name = self.layout.index
        if name is None or not all(name in stretches for _, stretches in pieces):
            return
        stretches = [(count, found[name]) for count, found in pieces]
        needs = {need for _, stretch in stretches for need in stretch.needs}
        blocks = partial(self.spill.blocks, stretches, columns.common_dtype(needs, None))
        if columns.index_gives_ids(name, needs, blocks):
            self.layout.id_column = name
            for _, found in pieces:
                found[None] = found.pop(name)

    def write_columns(self, shards: list[_Shard], remarks: Remarks) -> None:
        pieces = [piece for shard in shards for piece in shard.pieces]
        self._settle_index(pieces)
        old_names = list(self.writer.old.members) if self.writer.old else []
        new_names = dict.fromkeys(chain.from_iterable(stretches for _, stretches in pieces))
        names = dict.fromkeys(old_names + columns.worth_keeping(new_names, self.layout.id_column))
        _check_kept_count(len(names) - (None in names), lambda _: label(shards[-1].source))
        for name in sorted(names, key=lambda name: name is not None):
            stretches = [(count, found.get(name)) for count, found in pieces]
            needs = {need for _, stretch in stretches if stretch for need in stretch.needs}
            old = self.writer.old_array(name)
            n_lacking = sum(count for count, stretch in stretches if stretch is None)
            n_lacking += self.writer.n_old if old is None else 0
            if n_lacking and name is None:
                needs.add(columns.TEXT)
                remarks.add(f"{n_lacking:,} items have no id, unlike the others", doubtful=True)
            elif n_lacking:
                needs.add(columns.GAPS)
                remarks.add(f"{n_lacking:,} items lack the column {name!r}; it is empty for them")
            dtype = columns.common_dtype(needs, old.dtype if old else None)
            if old is not None and (old.dtype.kind, dtype.kind) == ("i", "f"):
                largest = max(np.abs(block.astype(float)).max() for block in old.blocks())
                dtype = np.dtype(object) if largest >= 2**53 else dtype
            blocks = partial(self.spill.blocks, stretches, dtype)
            if name is None and not n_lacking:
                self._check_distinct(shards, blocks, dtype, remarks)
            n_bytes = sum(stretch.size for _, stretch in stretches if stretch)
            n_values = sum(count for count, _ in stretches)
            is_embedded = name is not None and name == self.layout.text
            self.writer.add_column(name, dtype, blocks(), is_embedded * n_bytes // n_values)

    def _check_distinct(
        self,
        shards: list[_Shard],
        new_ids: Callable[[], Iterator[np.ndarray]],
        dtype: np.dtype,
        remarks: Remarks,
    ) -> None:
        old = self.writer.old_array(None)

        def all_ids() -> Iterator[np.ndarray]:
            if old is not None:
                yield from old.blocks() if old.dtype == dtype else map(as_text, old.blocks())
            yield from new_ids()

        if repeat := find_repeat(all_ids):
            value, first, second = repeat
            message = (
                f"{self._locate(shards, second)} repeats the id {quoted(value)} of "
                f"{self._locate(shards, first)}; make ids unique, choose others with --id-column, "
                "or make that column an ordinary one with --keep"
            )
            if not self.layout.implied_ids:
                raise ValueError(message)
            remarks.add(message, doubtful=True)

    def _locate(self, shards: list[_Shard], item: int) -> str:
        """Name an item by its file and line, which takes reading that file again."""
        row = item - self.writer.n_old
        for shard in shards:
            if 0 <= row < shard.n_rows:
                for piece in read_pieces(shard.source, self.options, Remarks()):
                    if row < piece.table.num_rows:
                        return piece.locate(row)
                    row -= piece.table.num_rows
            row -= shard.n_rows
        return f"{self.writer.url}, row {item}"


def _check_kept_count(count: int, locate: Callable[[int], str]) -> None:
    if count > MAX_KEPT_COLUMNS:
        raise ValueError(
            f"{locate(0)}: {count:,} columns are not features, above the limit of "
            f"{MAX_KEPT_COLUMNS:,}; check --features, or drop some"
        )

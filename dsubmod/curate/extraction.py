"""`extract`: the picked rows, whole, out of the files that they came from.

The files are read twice: first to find the rows and the types of the columns, then to copy them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dsubmod.curate import subsets
from dsubmod.curate.wanted import Wanted, read_wanted
from dsubmod.runtime import locations, progress_bar
from dsubmod.runtime.errors import warn_user
from dsubmod.runtime.locations import hide_secrets
from dsubmod.sources import open_ground_set
from dsubmod.sources.in_place import is_paths
from dsubmod.sources.ingestion import source_stamp
from dsubmod.sources.origins import origin_of, recognise
from dsubmod.sources.readers.discovery import find_files
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import Remarks, quoted
from dsubmod.sources.whole_rows import Stretch, Whole, stretches
from dsubmod.stores.ground import list_names

_SAY_IDS, _SAY_ROWS = "ids:FILE or dsubmod.Ids(...)", "rows:FILE or dsubmod.RowNumbers(...)"


@dataclass(frozen=True)
class Extracted:
    """What `extract` did. It can be passed wherever the output's path can.

    Attributes
    ----------
    path : str
        The file that was written.
    n_rows : int
        The rows in it.
    n_items : int
        The items in the source.
    id_column : str or None
        The column that the picks were matched by; None if by row number.
    notes : list of str
        How the files were read.
    """

    path: str
    n_rows: int
    n_items: int
    id_column: str | None
    notes: list[str]

    def __fspath__(self) -> str:
        return self.path


def extract(
    source: Any,
    picks: Any,
    path: locations.PathLike,
    *,
    store: locations.PathLike | None = None,
    overwrite: bool = False,
    id_column: str | None = None,
    features: str | Sequence[str] | None = None,
    keep: str | Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    progress: bool | None = None,
) -> Extracted:
    """Copy the picked rows of some files, with all their columns and in their order, to one file.

    Parameters
    ----------
    source : path, URL or list of them
        Files, folders or patterns, as for `ingest`.
    picks : Selection, Duplicates, the file of either, Ids, row numbers or a mask
        Matched by id if they have ids, else by row. Of `Duplicates`, the kept rows are written.
    path : path or URL
        Ends in .parquet, .jsonl, .csv or .tsv. It appears whole or not at all.
    store : path or URL, optional
        The store that the picks were made from, to check `source` against. Results in memory and
        in Parquet files remember it; other files do not.
    overwrite : bool
        Replace an existing file, unless that is an input.
    id_column, features, keep, encoding, delimiter, decimal, header, skip_rows, progress
        As they were given to `ingest`.

    Returns
    -------
    Extracted
        It can be passed wherever `path` can.

    Examples
    --------
    >>> import dsubmod as ds
    >>> from pathlib import Path
    >>> _ = Path("docs.csv").write_text("id,text\\na,one\\nb,two\\n")
    >>> ds.extract("docs.csv", ds.Ids(["b"]), "subset.jsonl").n_rows
    1
    """
    if not is_paths(source):
        raise TypeError(
            f"source must be files, not {type(source).__name__}; take the rows of a table in "
            "memory with its own iloc, take or select"
        )
    options = ReaderOptions(
        id_column, features, keep, encoding, delimiter, decimal, header, skip_rows
    )
    url, remarks = locations.absolute(path), Remarks()
    files = find_files(source, "source", remarks)
    wanted = read_wanted(picks, origin_of(open_ground_set(store, "store")) if store else None)
    output = subsets.Output(url, overwrite, [*files, wanted.url, store])
    stamps = {file: source_stamp(file) for file in files}
    files, options = _as_recorded(files, options, wanted)

    finder = _Finder(wanted, options)
    with progress_bar("find", None, progress) as advance:
        for stretch in stretches(files, options, remarks):
            finder.see(stretch)
            output.see(stretch.piece, stretch.whole(np.arange(0), finder.matched_by))
            advance(stretch.stop - stretch.first)
    chosen = finder.chosen()

    def copied() -> Iterator[Whole]:
        with progress_bar("extract", len(chosen), progress) as advance:
            for file, first, stop in finder.spans:
                if chosen[first:stop].any():
                    for stretch in stretches([file], options, Remarks()):
                        positions = np.flatnonzero(chosen[first:stop][stretch.first : stretch.stop])
                        if len(positions):
                            yield stretch.whole(positions, finder.matched_by)
                advance(stop - first)
        for file in files:
            if source_stamp(file) != stamps[file]:
                raise ValueError(f"{file} changed while it was read; let it finish and retry")

    n_rows = output.write(copied(), remarks)
    return Extracted(str(url), n_rows, len(chosen), finder.matched_by, remarks.report(stacklevel=2))


def _as_recorded(
    files: list[str], options: ReaderOptions, wanted: Wanted
) -> tuple[list[str], ReaderOptions]:
    """The files in the order in which their rows were numbered, and how they were read."""
    if wanted.origin is None:
        if wanted.unchecked and wanted.ids is None:
            warn_user(
                "the picks name rows by number, and do not say of which files, so a change in "
                "those would go unnoticed; give the store that they were made from with --store, "
                "or give them as a Parquet file"
            )
        return files, options
    known, missing, others = recognise(files, wanted.origin["files"])
    if not known:  # such as the documents beside a file of their embeddings
        return files, options
    options = replace(options, features=options.features or wanted.origin["features"] or None)
    if missing and (wanted.ids is None or wanted.rest):
        raise ValueError(
            f"the items came from {list_names(missing)} too; add that to the source, as the rows "
            "are numbered through all the files"
        )
    if missing:
        return files, options
    others = [hide_secrets(f) for f in others if any(stretches([f], options, Remarks()))]
    if others and wanted.rest:
        raise ValueError(
            f"{list_names(others)} was not deduplicated; leave it out of the source, or ingest and "
            "deduplicate again"
        )
    if others:
        warn_user(f"passed over {list_names(others)}, which the picks were not made from")
    return known, options


@dataclass
class _Finder:
    """Sees all items once, and then knows which are wanted."""

    wanted: Wanted
    options: ReaderOptions
    id_column: str | None = None
    spans: list[tuple[str, int, int]] = field(default_factory=list)  # each file's items

    def __post_init__(self) -> None:
        self._rows_of: dict[str, list[int]] = {key: [] for key in self.wanted.ids or ()}
        self._sorted = np.sort([] if self.wanted.rows is None else self.wanted.rows)

    @property
    def matched_by(self) -> str | None:
        return None if self.wanted.ids is None else self.id_column

    def see(self, stretch: Stretch) -> None:
        if not self.spans or self.spans[-1][0] is not stretch.file:
            self._choose_column(stretch)
            self.spans.append((stretch.file, stretch.first, stretch.first))
        self.spans[-1] = (*self.spans[-1][:2], stretch.stop)
        if self.id_column is None:
            return
        if self.wanted.ids is not None:
            for row, key in enumerate(stretch.ids(self.id_column)[0], stretch.first):
                if key in self._rows_of:
                    self._rows_of[key].append(row)
        elif self.wanted.maybe_ids:
            self._check_not_ids(stretch, self.id_column)

    def _choose_column(self, stretch: Stretch) -> None:
        recorded = self.id_column or (self.wanted.origin or {}).get("id_column")
        self.id_column = stretch.id_column(self.options, recorded)
        if self.id_column is None and self.wanted.ids is not None:
            self.id_column = stretch.piece.index

    def _check_not_ids(self, stretch: Stretch, name: str) -> None:
        """Numbers that could be ids or row numbers must name the same items as either."""
        start, stop = np.searchsorted(self._sorted, [stretch.first, stretch.stop])
        ids: list[str] = []
        are_numbers = False
        with suppress(ValueError):  # then they were never taken for ids
            ids, are_numbers = stretch.ids(name) if start < stop else ([], False)
        for row in self._sorted[start:stop].tolist() if are_numbers else ():
            if (key := ids[row - stretch.first]) != str(row):
                raise ValueError(
                    f"the picks could be row numbers or ids, and those differ: row {row} "
                    f"({stretch.piece.locate(row - stretch.first)}) has the {name} {key}. If the "
                    f"source has not changed, say which they are, with {_SAY_ROWS}, or {_SAY_IDS}"
                )

    def chosen(self) -> np.ndarray:
        wanted, n_items = self.wanted, self.spans[-1][2] if self.spans else 0
        if not n_items:
            raise ValueError("the source has no rows of data; check the path")
        expected = wanted.n_items or (wanted.origin or {}).get("n_items", n_items)
        if expected != n_items and (wanted.ids is None or wanted.rest):
            raise ValueError(
                f"the source has {n_items:,} items, but the picks were made from {expected:,}; "
                "give the same files, and read them with the same options"
            )
        rows = self._sorted.astype(np.int64) if wanted.ids is None else self._by_id(wanted.ids)
        for row in rows[(rows < 0) | (rows >= n_items)][:1]:
            raise ValueError(
                f"the picks name row {row}, but the source's {n_items:,} items are numbered from "
                f"0; give the files that they were made from, or if they are ids say {_SAY_IDS}"
            )
        chosen = np.full(n_items, wanted.rest)
        chosen[rows] = not wanted.rest
        return chosen

    def _by_id(self, ids: list[str]) -> np.ndarray:
        if ids and self.id_column is None:
            raise ValueError(
                f"the picks have ids, such as {quoted(ids[0])}, but the source has none; name "
                f"their column with --id-column, or match by row number with {_SAY_ROWS}"
            )
        if absent := [key for key, rows in self._rows_of.items() if not rows]:
            raise ValueError(
                f"{len(absent):,} of {len(self._rows_of):,} ids are not in the source's column "
                f"{self.id_column!r}, such as {quoted(absent[0])}; give all the files that the "
                "picks were made from, or name another column with --id-column"
            )
        if (stated := self.wanted.rows) is not None:
            pairs = zip(ids, stated.tolist(), strict=True)
            if all(row in self._rows_of[key] for key, row in pairs):  # which settles repeated ids
                return stated
        for key, rows in self._rows_of.items():
            if len(rows) > 1:
                raise ValueError(
                    f"rows {rows[0]} and {rows[1]} of the source both have the id {quoted(key)}; "
                    f"make the ids unique, or match by row number with {_SAY_ROWS}"
                )
        return np.array([rows[0] for rows in self._rows_of.values()], np.int64)

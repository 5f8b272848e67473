"""The result of a deduplication, and its file. See docs/formats.md."""

from __future__ import annotations

from typing import Any

import numpy as np

from dsubmod.runtime import locations, storage
from dsubmod.sources.ids import known_rows
from dsubmod.stores import GroundSet
from dsubmod.stores.manifest import new_manifest
from dsubmod.stores.outputs import FORMATS, Table, write_picks


def check_output(path: locations.PathLike, overwrite: bool) -> str:
    """Refuse, before any work, a path that duplicates cannot be saved to; return its URL."""
    url = locations.absolute(path)
    # Without rows, the other formats of a selection could not be told from one.
    if FORMATS.get(locations.extension(url)) not in ("parquet", "csv", "tsv"):
        raise ValueError(f"{url}: a file of duplicates ends in .parquet, .csv or .tsv")
    storage.check_writable(url, overwrite)
    return url


class Duplicates:
    """What `deduplicate` found. To ``exclude`` it names the dropped items, to `extract` the kept.

    Attributes
    ----------
    kept : ndarray of int64
        The rows that stay, ascending.
    duplicate_of : ndarray of int64
        For each item the kept row, or the row of ``against``, that it was dropped for; else -1.
    similarity : ndarray of float32
        For each item its cosine with that row; else NaN.
    indices, ids : ndarray
        The rows that are dropped, ascending, and their ids; their rows if the data has none.
    recall : float
        The estimated share of the duplicates that were found. Exact copies, which are always
        found, do not count.
    nearby : dict
        For this threshold and, estimated, for a few around it: how many items would go.
    timings : dict
        Seconds spent in each phase.
    settings : dict
        The threshold and the other options that gave this result.
    """

    def __init__(
        self,
        duplicate_of: np.ndarray,
        similarity: np.ndarray,
        recall: float,
        nearby: dict[float, int],
        timings: dict[str, float],
        settings: dict[str, Any],
        ground: GroundSet,
        against: GroundSet | None,
    ) -> None:
        self.duplicate_of, self.similarity = duplicate_of, similarity
        self.recall, self.nearby, self.timings, self.settings = recall, nearby, timings, settings
        self.kept = known_rows(np.flatnonzero(duplicate_of < 0))
        self.indices = known_rows(np.flatnonzero(duplicate_of >= 0))
        self.ids = ground.ids(self.indices)
        self._keeper_ids = (ground if against is None else against).ids(duplicate_of[self.indices])
        self._ground = ground

    def __dsubmod_origin__(self) -> tuple[GroundSet, bool]:
        """As for a `Selection`."""
        return self._ground, self._ground.has_ids

    def __repr__(self) -> str:
        return (
            f"<Duplicates: {len(self.indices):,} of {len(self.duplicate_of):,} items at a cosine "
            f"of {self.settings['threshold']:g}, recall {self.recall:.3f}>"
        )

    def _table(self) -> Table:
        table = {
            "index": self.indices,
            "id": self.ids,
            "duplicate_of": self.duplicate_of[self.indices],
            "duplicate_of_id": self._keeper_ids,
            "similarity": self.similarity[self.indices],
        }
        return {name: v.astype(object) if v.dtype.kind in "UT" else v for name, v in table.items()}

    def to_frame(self) -> Any:
        """The dropped items as a pandas DataFrame, with the columns that `save` writes."""
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("to_frame() needs pandas: pip install pandas") from None
        return pd.DataFrame(self._table())

    def save(self, path: locations.PathLike, *, overwrite: bool = False) -> None:
        """Write a row for each dropped item, to a file that appears whole or not at all.

        The columns are index, id, duplicate_of, duplicate_of_id and similarity.

        Parameters
        ----------
        path : path or URL
            Ends in .parquet, .csv or .tsv. Only Parquet also keeps the recall, the settings and
            which files the data came from.
        overwrite : bool
            Replace an existing file.
        """
        url = check_output(path, overwrite)
        from dsubmod.sources.origins import origin_of  # which loads the readers

        manifest = new_manifest(
            "duplicates",
            n_items=len(self.indices),
            recall=self.recall,
            timings=self.timings,
            settings=self.settings,
            origin=origin_of(self._ground),
        )
        write_picks(url, self._table(), manifest)

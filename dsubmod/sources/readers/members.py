"""A file as one of a folder's: what it takes from the folder, beside its own content."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import numpy as np

from dsubmod.runtime import fingerprints, locations

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_HIVE_INTEGER = re.compile("0|-?[1-9][0-9]{0,17}")


@dataclass(frozen=True)
class Listing:
    """All the files that a folder's manifest names."""

    folder: str
    files: frozenset[str]


class Member(locations.Url):
    """The URL of a data file. It serves wherever a URL does, and may be given as a source again."""

    keys: Mapping[str, Any] = {}  # columns that have one value in the whole file
    item_id: str | None = None  # if the file is one item
    listing: Listing | None = None
    fields: Sequence[Mapping[str, Any]] | None = None  # a Delta table's present columns
    deleted: np.ndarray | None = None  # the rows that a Delta table has struck out


def hive_keys(path: str) -> dict[str, int | str | None]:
    """The columns in the folders of a path such as label=3/part-0.parquet."""
    keys: dict[str, int | str | None] = {}
    for key, text in re.findall(r"(?:^|/)([^/=]+)=([^/]*)(?=/)", path):
        value = int(text) if _HIVE_INTEGER.fullmatch(text) else unquote(text)
        keys[unquote(key)] = None if text == _HIVE_NULL else value
    return keys


def revision(file: str) -> str:
    """What must be added to a file's stamp or checksum: rows can go while it stays the same."""
    deleted = getattr(file, "deleted", None)
    return "" if deleted is None else f"-{fingerprints.digest(deleted)}"


def check_none_withdrawn(files: Iterable[object], stored: Iterable[str], store: str) -> None:
    """Refuse an append if a manifest has dropped a file whose rows the store holds."""
    listings = {file.listing for file in files if isinstance(file, Member) and file.listing}
    for listing in listings:
        current = set(map(locations.identity, listing.files))
        for path in stored:
            if path not in current and locations.is_within(path, listing.folder):
                raise ValueError(
                    f"{listing.folder} has replaced or removed {locations.basename(path)} since "
                    f"it was ingested into {store}; build the store again with --overwrite"
                )

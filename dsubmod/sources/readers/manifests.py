"""Folders in which a manifest says which files count."""

from __future__ import annotations

import json
import re
from collections.abc import Collection
from itertools import takewhile
from typing import Any
from urllib.parse import unquote

from dsubmod.runtime import locations, storage
from dsubmod.runtime.locations import join
from dsubmod.sources.readers.members import Listing, Member, hive_keys
from dsubmod.sources.readers.pieces import Remarks, one_line
from dsubmod.stores.ground import list_names

_SINK_LOG = "_spark_metadata"
# For each format: a folder in the table's own, and the name of something in that.
_UNREAD = {
    "Apache Iceberg": ("metadata", r".*\.metadata\.json(\.gz)?|version-hint\.text"),
    "Apache Hudi": (".hoodie", r".*"),
    "Apache Paimon": ("snapshot", r"snapshot-[0-9]+"),
    "Lance": ("_versions", r".*\.manifest"),
}


def unread_table(folder: str, names: Collection[str] | None = None) -> str | None:
    """A complaint if `folder` is such a table, whose files include rows that were since deleted."""
    for kind, (inner, mark) in _UNREAD.items():
        is_there = (names is None or inner in names) and storage.is_folder(join(folder, inner))
        if is_there and any(re.fullmatch(mark, n) for n in storage.list_names(join(folder, inner))):
            return (
                f"{folder} is a table of {kind}, whose manifest dsubmod does not read; load it "
                "with its own library and pass the Arrow table, or export it to Parquet"
            )
    return None


def listed_files(folder: str, names: Collection[str], remarks: Remarks) -> list[Member] | None:
    """The files that the manifest among `names` lists, in its order; None if there is none."""
    if "_delta_log" in names:
        from dsubmod.sources.readers.delta import delta_files

        files = delta_files(folder)
    elif "state.json" in names and "dataset_info.json" in names:
        files = _saved_dataset(folder)
    elif _SINK_LOG in names:
        files = _stream_sink(folder)
    elif "dataset_dict.json" in names:
        files = _saved_splits(folder, remarks)
    else:
        return None
    listing = Listing(folder, frozenset(files))
    for file in files:
        file.listing = listing
    return files


def _entries(folder: str, manifest: str, key: str, field: str | None = None) -> list[str]:
    url = join(folder, manifest)
    try:
        entries: Any = json.loads(storage.read_bytes(url))[key]
        names = [entry[field] for entry in entries] if field else list(entries)
        if any(locations.basename(name) != name or name == ".." for name in names):
            raise ValueError("it names a path outside its folder")
    except (FileNotFoundError, ValueError, LookupError, TypeError) as error:
        raise ValueError(
            f"{url} is not the manifest of a saved dataset ({one_line(error)}); save it again"
        ) from None
    return names


def _saved_dataset(folder: str) -> list[Member]:
    """What Dataset.save_to_disk wrote. Later calls of map or shuffle leave other files there."""
    names = _entries(folder, "state.json", "_data_files", "filename")
    if lost := sorted(set(names) - set(storage.list_names(folder))):
        raise ValueError(f"{folder} lacks {list_names(lost)}, named in state.json; copy it again")
    return [Member(join(folder, name)) for name in names]


def _stream_sink(folder: str) -> list[Member]:
    """What a Spark stream has committed. Its failed tasks leave other files there.

    The log has a file for each batch: a version line, then JSON for each data file. One whose
    name ends in .compact repeats all the earlier batches.
    """
    log = join(folder, _SINK_LOG)
    names = [n for n in storage.list_names(log) if re.fullmatch(r"[0-9]+(\.compact)?", n)]
    paths: list[str] = []
    for name in sorted(names, key=lambda name: int(name.partition(".")[0])):
        try:
            version, *lines = storage.read_bytes(join(log, name)).decode().splitlines()
            if version != "v1":
                raise ValueError("it does not begin with v1")
            added = [unquote(json.loads(line)["path"]) for line in lines]
        except (ValueError, LookupError, TypeError) as error:
            raise ValueError(
                f"{join(log, name)} is not the log of a Spark stream ({one_line(error)}); "
                "export the data with Spark"
            ) from None
        paths = added if name.endswith(".compact") else paths + added
    files = []
    for path in paths:
        # The paths are absolute, but the folder may have moved.
        *folders, name = path.split("/")
        keys = list(takewhile(lambda part: "=" in part, reversed(folders)))[::-1]
        own = locations.basename(folder)
        inner = keys[keys.index(own) + 1 :] if own in keys else keys
        file = Member(join(folder, *inner, name))
        file.keys = hive_keys("/".join([*keys, name]))
        files.append(file)
    return files


def _saved_splits(folder: str, remarks: Remarks) -> list[Member]:
    splits, files = sorted(_entries(folder, "dataset_dict.json", "splits")), []
    for split in splits:
        for file in _saved_dataset(join(folder, split)):
            file.keys = {"split": split}
            files.append(file)
    if len(splits) > 1:
        remarks.add(
            f"{folder}: read the splits {list_names(splits)} as one set, with a column 'split'; "
            "for one of them, give its folder",
            doubtful=True,
        )
    return files

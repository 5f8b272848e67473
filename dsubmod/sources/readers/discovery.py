"""From files, folders and patterns to an ordered list of data files.

A folder with a manifest is read by that. Otherwise the rules are those of pyarrow's datasets,
which cannot serve here: they need the format beforehand, fail on a README, and know no .npy.
"""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import takewhile
from urllib.parse import unquote

from dsubmod.runtime import in_threads, locations, storage
from dsubmod.runtime.locations import basename, join, path_of, relative
from dsubmod.sources.arrays import read_npy_header
from dsubmod.sources.in_place import is_zarr
from dsubmod.sources.readers import formats, manifests
from dsubmod.sources.readers.members import Member, hive_keys
from dsubmod.sources.readers.pieces import Remarks
from dsubmod.sources.readers.text import open_decompressed
from dsubmod.stores.ground import list_names

# Spark, Git and editors keep their own files under such names. To Spark, _key=1 is a partition.
_HIDDEN = re.compile(r"\.|_[^=]*$|.*_\$folder\$$")
_PROSE = re.compile(r"(readme|licen[cs]e|notice|changelog)\b.*|.*\.(md|rst|crc)", re.IGNORECASE)
_LEFTOVER = re.compile(
    r".*(~|\.(bak|old|orig|te?mp|part(ial)?|crdownload|inprogress|_copying_)(\W.*)?)", re.IGNORECASE
)
_DATASETS_CACHE = re.compile(r"cache-[0-9a-f]+(_[0-9]+_of_[0-9]+)?\.arrow")
_TEXT_EXTENSIONS = ("", ".json", ".txt", ".vec", ".part")  # Dask writes 0.part
_OTHER_DATA = (".orc", ".avro", ".h5", ".hdf5", ".safetensors", ".pt", ".pkl", ".xlsx", ".vec")
_TEXT = (formats.CSV, formats.JSON)


def _natural_order(url: str) -> tuple[list[str | int], str]:
    """Sorts part-2 before part-10."""
    return [int(p) if i % 2 else p for i, p in enumerate(re.split("([0-9]+)", url))], url


def find_files(
    source: locations.PathLike | Sequence[locations.PathLike],
    name: str,
    remarks: Remarks | None = None,
) -> list[str]:
    """The files in the order given; those of a folder or pattern in the order of their names."""
    remarks = remarks or Remarks()
    paths = [source] if isinstance(source, str | os.PathLike) else source
    files: list[Member] = []
    named: list[Member] = []
    for path in paths:
        url = locations.absolute(path)
        if isinstance(path, Member):
            files.append(path)
        elif not storage.exists(url):
            pattern = locations.is_pattern(url)
            found = _matches(url, remarks) if pattern else []
            if not found:
                problem = "matches no file" if pattern else "does not exist"
                shown = url if locations.is_remote(url) else os.fspath(path)
                raise ValueError(f"{name}: {shown} {problem}; check the path")
            files += found
        elif storage.is_folder(url) and not is_zarr(url):
            files += _files_in_folder(url, name, remarks)
        elif not locations.is_remote(url) and not (os.path.isfile(url) or os.path.isdir(url)):
            raise ValueError(f"{name}: {url} is a pipe or device; save the data to a file first")
        else:
            named.append(_member(url, locations.parent(url)))
            files.append(named[-1])
    if len(named) > 1:
        folders = [path_of(file).split("/")[:-1] for file in named]
        shared = takewhile(lambda parts: len(set(parts)) == 1, zip(*folders, strict=False))
        _name_items(named, "/".join(parts[0] for parts in shared))
    return list(dict.fromkeys(files))


def _member(url: str, folder: str) -> Member:
    """Parquet is often given one partition at a time, so keys above `folder` count for it too."""
    file = Member(url)
    above = formats.by_name(url) == formats.PARQUET or not formats.split_name(url)[1]
    path = path_of(url) if above else relative(url, folder)
    file.keys = hive_keys(unquote(path) if locations.is_web(url) else path)
    return file


def _members(urls: list[str], folder: str) -> list[Member]:
    files = [_member(url, folder) for url in sorted(urls, key=_natural_order)]
    _name_items(files, path_of(folder))
    return files


def _npy_shape(url: str) -> tuple[int, ...]:
    """The shape of the only array in a .npy file; () for any other file."""
    if formats.by_name(url) != formats.NPY or not storage.file_size(url):
        return ()
    with open_decompressed(url) as file:
        shape, _, dtype = read_npy_header(file, url)
        if not shape or 0 in shape or shape[:-1] not in ((), (1,)):
            return ()
        size = shape[-1] * dtype.itemsize
        return shape if len(file.read(size + 1)) <= size else ()


def _name_items(files: list[Member], folder: str) -> None:
    """If each file is one vector, their names within `folder` become the ids."""
    first = _npy_shape(files[0]) if files else ()
    # A single row may be a model's batch of one, or just a short shard.
    if len(first) == 1 or (first and len(files) > 1 and all(map(_npy_shape, files))):
        for file in files:
            file.item_id = formats.split_name(file)[0][len(folder) :].lstrip("/")


def _pass_over(folder: str, names: list[str], remarks: Remarks, like_data: bool = False) -> None:
    if names:
        count = f" ({len(names):,} in all)" if len(names) > 8 else ""
        advice = "; if that is data too, name it, or use a pattern" if like_data else ""
        shown = list_names(sorted(names, key=_natural_order))
        remarks.add(f"{folder}: passed over {shown}{count}{advice}", like_data)


def _table_above(folder: str, remarks: Remarks) -> list[Member] | None:
    """The files of the table that `folder` is, or is a partition of."""
    while "=" in basename(folder):
        folder = locations.parent(folder)
    with suppress(OSError):  # one need not be allowed to list it
        return manifests.listed_files(folder, set(storage.list_names(folder)), remarks)
    return None


def _unread_table_above(folder: str) -> str | None:
    while "=" in basename(folder):
        folder = locations.parent(folder)
    with suppress(OSError):
        inside = basename(folder) == "data" and manifests.unread_table(locations.parent(folder))
        return inside or manifests.unread_table(folder)
    return None


def _matches(pattern: str, remarks: Remarks) -> list[Member]:
    folder = locations.parent(pattern)
    while locations.is_pattern(folder) and not storage.is_folder(folder):
        folder = locations.parent(folder)
    asked = {part[:1] for part in relative(pattern, folder).split("/")}

    def is_data(url: str) -> bool:
        *folders, file = relative(url, folder).split("/")
        parts = folders if file[0] == "_" and formats.by_name(url) else [*folders, file]
        hidden = any(_HIDDEN.match(part) and part[0] not in asked for part in parts)
        return not hidden and not _PROSE.fullmatch(file)

    @cache
    def table_at(place: str) -> dict[str, Member] | None:
        if "=" in basename(place):
            return table_at(locations.parent(place))
        listed = _table_above(place, remarks)
        if listed is None and len(path_of(place)) > len(path_of(folder)):
            return table_at(locations.parent(place))
        return None if listed is None else {file: file for file in listed}

    found = storage.match_files(pattern)
    if complaint := _unread_table_above(folder):
        remarks.add(f"the files may hold deleted rows: {complaint}", doubtful=True)
    plain = _members(list(filter(is_data, found)), folder)
    tables = [table_at(locations.parent(file)) for file in plain]
    current = [
        file if table is None else table[file]
        for file, table in zip(plain, tables, strict=True)
        if table is None or file in table
    ]
    files = current or plain  # else the pattern was meant for the others
    _pass_over(folder, [relative(url, folder) for url in set(found) - set(files)], remarks)
    return files


def _walk(folder: str) -> Iterator[tuple[str, list[str], list[str]]]:
    """Like os.walk, so that the caller may prune. Links are followed, except round in a circle."""
    if locations.is_remote(folder):
        yield from _walk_listing(folder, [relative(f, folder) for f in storage.list_files(folder)])
        return
    yield from _walk_disk(folder, ())


def _walk_disk(folder: str, above: tuple[str, ...]) -> Iterator[tuple[str, list[str], list[str]]]:
    if (real := os.path.realpath(folder)) in above:
        return
    entries = {entry.name: entry.is_dir() for entry in os.scandir(folder)}
    folders = [name for name, is_folder in entries.items() if is_folder]
    yield folder, folders, [name for name, is_folder in entries.items() if not is_folder]
    for name in folders:
        yield from _walk_disk(join(folder, name), (*above, real))


def _walk_listing(folder: str, names: list[str]) -> Iterator[tuple[str, list[str], list[str]]]:
    inner = defaultdict(list)
    for name in names:
        first, _, rest = name.partition("/")
        if rest:
            inner[first].append(rest)
    folders = list(inner)
    yield folder, folders, [name for name in names if name and "/" not in name]
    for name in folders:
        yield from _walk_listing(join(folder, name), inner[name])


def _files_in_folder(root: str, name: str, remarks: Remarks) -> list[Member]:
    if complaint := _unread_table_above(root):
        raise ValueError(f"{name}: {complaint}")
    if "=" in basename(root) and (table := _table_above(root, remarks)) is not None:
        listed = [file for file in table if path_of(file).startswith(f"{path_of(root)}/")]
        return _checked(listed, root, name)
    tables: dict[str, list[Member]] = {}
    loose, others, arrays = [], [], []
    for folder, folders, files in _walk(root):
        names = {*folders, *files}
        if complaint := manifests.unread_table(folder, names):
            raise ValueError(f"{name}: {complaint}")
        if (table := manifests.listed_files(folder, names, remarks)) is not None:
            tables[folder] = table
            remarks.add(f"{folder}: read only the {len(table):,} files that its manifest names")
            folders.clear()
        elif names.intersection(storage.ZARR_MARKERS):
            arrays.append(relative(folder, root))
            folders.clear()
        else:
            skipped = set(filter(_HIDDEN.match, names)).union(filter(_PROSE.fullmatch, files))
            if "dataset_info.json" in names:
                skipped.update(filter(_DATASETS_CACHE.fullmatch, files))
            others += [relative(join(folder, entry), root) for entry in skipped]
            loose += [join(folder, file) for file in files if file not in skipped]
            folders[:] = [entry for entry in folders if entry not in skipped]
    data, suspects = _sort_out(loose, root, name, beside_tables=bool(tables))
    others += arrays + [relative(url, root) for url in set(loose) - {*data, *suspects}]
    _pass_over(root, others, remarks)
    _pass_over(root, [relative(url, root) for url in suspects], remarks, like_data=True)
    groups = dict(tables)
    groups.update((file, [file]) for file in _members(data, root))
    found = [file for place in sorted(groups, key=_natural_order) for file in groups[place]]
    _question_links(found, remarks)
    if not found and not tables and (suspects or others or arrays):
        shown = list_names(sorted(others + [relative(url, root) for url in suspects]))
        raise ValueError(f"{name}: the folder {root} holds no {formats.KNOWN} file, only {shown}")
    return _checked(found, root, name)


def _checked(files: list[Member], root: str, name: str) -> list[Member]:
    if not files:
        raise ValueError(f"{name}: the folder {root} holds no {formats.KNOWN} file; check the path")
    for file in files:
        if not locations.is_remote(file) and not os.path.isfile(file):
            raise ValueError(f"{name}: {file} is missing, or a link that leads nowhere; restore it")
    return files


def _question_links(files: list[Member], remarks: Remarks) -> None:
    seen: dict[str, str] = {}
    for file in files:
        first = seen.setdefault(file if locations.is_remote(file) else os.path.realpath(file), file)
        if first != file:
            remarks.add(f"{file} and {first} are one file, whose rows count twice", doubtful=True)
            return


def _sniffed(url: str) -> str | None:
    if not locations.is_remote(url) and not os.path.isfile(url):  # a pipe would never answer
        return None
    with suppress(ValueError, OSError):
        return formats.by_content(url)
    return None


def _sort_out(
    urls: list[str], root: str, name: str, beside_tables: bool
) -> tuple[list[str], list[str]]:
    """The data files, all of one format, and the other files that look like data."""
    named = {url: kind for url in urls if (kind := formats.by_name(url))}
    by_extension = defaultdict(list)
    for url in urls:
        if url not in named:
            by_extension[formats.split_name(url)[1]].append(url)
    sniffed: dict[str, str | None] = {}
    for extension, group in by_extension.items():
        # One look is enough to pass over a million images.
        if extension in _TEXT_EXTENSIONS or _sniffed(group[0]):
            sniffed |= zip(group, in_threads(_sniffed, group), strict=True)
    binary = {url: kind for url, kind in sniffed.items() if kind and kind not in _TEXT}
    text = {
        url: kind
        for url, kind in sniffed.items()
        if kind in _TEXT and formats.split_name(url)[1] in _TEXT_EXTENSIONS
    }
    # Parts have numbers, unlike the settings and logs that lie beside them.
    parts = {url: kind for url, kind in text.items() if re.search("[0-9]", basename(url))}
    whole = {url: kind for url, kind in binary.items() if not _LEFTOVER.fullmatch(basename(url))}
    chosen = named or whole or ({} if beside_tables else parts or text)
    kinds = Counter(chosen.values())
    if len(kinds) > 1:
        raise ValueError(
            f"{name}: the folder {root} holds {' and '.join(sorted(map(str, kinds)))} files; "
            f"choose among them with a pattern such as '*{locations.extension(min(chosen))}'"
        )
    bare = {url: kind for url, kind in parts.items() if not formats.split_name(url)[1]}
    data = {*chosen, *(url for url, kind in (whole | bare).items() if kind in kinds)}
    suspects = {*binary, *(url for url in parts if parts[url] in kinds)}
    suspects.update(*(by_extension[extension] for extension in _OTHER_DATA))
    return list(data), list(suspects - data)

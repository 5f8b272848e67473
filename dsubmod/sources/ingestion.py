"""`ingest`: users' files into a stored ground set, each file once."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsubmod.runtime import Runner, fingerprints, in_threads, locations, storage
from dsubmod.runtime.locations import hide_secrets, identity
from dsubmod.sources.conversion import Embed, Source, convert, label
from dsubmod.sources.dask_arrays import DaskGround
from dsubmod.sources.embedding.embedder import Embedder, Model, remove_saved_blocks
from dsubmod.sources.frames import FrameGround, held_table
from dsubmod.sources.frames_v1 import as_first_read
from dsubmod.sources.in_place import is_paths, open_array
from dsubmod.sources.opening import open_ground_set
from dsubmod.sources.readers.discovery import find_files
from dsubmod.sources.readers.members import check_none_withdrawn, revision
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import HeldTable, Remarks
from dsubmod.stores.drafts import recover
from dsubmod.stores.ground import GroundSet, dense_block, item_values
from dsubmod.stores.manifest import find_manifest
from dsubmod.stores.store import GroundSetWriter, check_width, find_repeat


@dataclass(frozen=True)
class Ingested:
    """What `ingest` did. It can be passed wherever the store's path can.

    Attributes
    ----------
    path : str
        The store.
    n_items, n_features : int
        Its size now.
    n_added : int
        The number of items that this call added.
    added, skipped : list of str
        The files that were read, and those that were in the store already or had no rows.
    notes : list of str
        Which columns were used, how many texts were cut, and anything that was guessed.
    """

    path: str
    n_items: int
    n_features: int
    n_added: int
    added: list[str]
    skipped: list[str]
    notes: list[str]

    def __fspath__(self) -> str:
        return self.path


def ingest(
    source: Any,
    path: locations.PathLike,
    *,
    append: bool = False,
    overwrite: bool = False,
    id_column: str | None = None,
    features: str | Sequence[str] | None = None,
    keep: str | Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    vector_dtype: str | None = None,
    embed: str | None = None,
    model: Model | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Ingested:
    """Store files as a ground set, streaming. A failure or a kill leaves `path` as it was.

    Parameters
    ----------
    source : path, URL, list of them, array or DataFrame
        Parquet, Arrow, CSV, TSV, JSON Lines, .npy, .npz or Zarr; a file, a folder or a pattern.
    path : path or URL
        The Zarr store to write.
    append : bool
        Add to the store, or create it if there is none. Files that it holds already are
        skipped, and one that has changed since is an error.
    overwrite : bool
        Replace a ground set at `path`.
    id_column : str, optional
        The column of ids. By default one named ``id``, or else a pandas index.
    features : str or list of str, optional
        The column of vectors, or the columns of numbers; patterns such as ``emb_*`` work. The
        other columns are kept, for use as labels, costs, scores and exclusions.
    keep : str or list of str, optional
        Columns that must not be taken for features or ids.
    encoding, delimiter, decimal : str, optional
        Of text files; detected by default. With ``delimiter="none"`` each line is one item, in the
        column ``text``.
    header : bool, optional
        Whether CSV files begin with column names; detected by default. Without a header the
        columns are named 1, 2, 3...
    skip_rows : int, optional
        Lines to skip at the top of text files. By default a title is detected.
    vector_dtype : str, optional
        The type of vectors that are packed as bytes or base64, such as ``"bfloat16"``,
        ``"int8"`` or ``">f4"``; detected by default where it is plain.
    embed : str, optional
        A column of text to make the vectors from; it is kept as a column. Embedding resumes where
        an earlier call for the same `path` was stopped. An append keeps to the store's column.
    model : str, path or callable, optional
        A model's name on the Hugging Face hub, its folder, or a callable from a list of strings
        to an array with a row for each. By default the store's, or else all-MiniLM-L6-v2.
    client : distributed.Client, optional
        Where to embed. By default the active client, and without one threads in this process.
    progress : bool, optional
        Show progress; by default on a terminal or in a notebook.

    Returns
    -------
    Ingested
        It can be passed wherever `path` can.

    Examples
    --------
    >>> import pyarrow as pa
    >>> import dsubmod as ds
    >>> notes = pa.table({"text": ["a cat", "two dogs"]})
    >>> def count(texts):
    ...     return [[len(text), text.count("a")] for text in texts]
    >>> ds.ingest(notes, "notes.zarr", embed="text", model=count).n_features
    2
    """
    if append and overwrite:
        raise ValueError("--append and --overwrite exclude each other; choose one")
    options = ReaderOptions(
        id_column, features, keep, encoding, delimiter, decimal, header, skip_rows, vector_dtype
    )
    url, remarks = locations.absolute(path), Remarks()
    options = replace(options, embed=_embedded_column(url) if embed is None and append else embed)
    if model is not None and options.embed is None:
        raise ValueError("--model needs --embed, the column of text")
    sources: Sequence[Source]
    if is_paths(source):
        sources = find_files(source, "source", remarks)
        if identity(url) in map(identity, sources):
            raise ValueError(f"{url} is both a source and the output; write to another path")
    elif options.embed is not None:
        if open_array(source, "source") is not None:
            raise ValueError(
                f"{url} is made from the text of {options.embed!r}, but the source is an array; "
                "give files or a table with that column"
            )
        sources = [held_table(source, "source", options, remarks)]
    else:
        ground = open_ground_set(source, "source", **vars(options))
        sources, options = [ground], ReaderOptions()
    with GroundSetWriter(url, append=append, overwrite=overwrite) as writer:
        if isinstance(only := sources[0], FrameGround):
            as_file = writer.manifest.get("frames_as_files")
            sources = [only.for_store() if as_file else as_first_read(source, only)]
        for earlier in writer.manifest.get("sources", ()):
            earlier["path"] = identity(earlier["path"])  # 0.1.0 stored URLs with their passwords
        unseen = _unseen(sources, writer)
        _check_same_kind(writer, options.embed)
        new = [source for source, _ in unseen]
        if options.embed is None or not (new or _is_other_model(model, writer)):
            counts = convert(new, writer, options, remarks, progress)
        else:
            with _embedding(model, Runner(client, progress), writer, url, remarks) as fill:
                counts = convert(new, writer, options, remarks, progress, fill)
        records = []
        for (source, record), n_rows in zip(unseen, counts, strict=True):
            if isinstance(source, str) and source_stamp(source) != record["stamp"]:
                raise ValueError(f"{source} changed while it was read; let it finish and retry")
            if n_rows:
                records.append({**record, "n_items": n_rows})
        if records:
            writer.commit(records)
        if options.embed is not None:
            remove_saved_blocks(url)
    read = {label(source): n for (source, _), n in zip(unseen, counts, strict=True) if n}
    added = list(map(hide_secrets, read))
    skipped = [hide_secrets(label(source)) for source in sources if label(source) not in read]
    notes = remarks.report(stacklevel=2)
    notes = notes if is_paths(sources) or options.embed else [*ground.notes, *remarks.guesses]
    sizes = (writer.n_items, writer.n_features, sum(counts))
    return Ingested(str(url), *sizes, added, skipped, notes)


def _embedded_column(url: str) -> str | None:
    with suppress(ValueError):  # the writer explains it
        storage.check_place(url)
        recover(url)
        return (find_manifest(url) or {}).get("embedding", {}).get("column")
    return None


def _check_same_kind(writer: GroundSetWriter, embed: str | None) -> None:
    if writer.old is not None and (writer.old.embedding is None) != (embed is None):
        raise ValueError(
            f"{writer.url} holds vectors that may be of another model; append vectors, or embed "
            "everything again with --overwrite"
        )


def _is_other_model(model: Model | None, writer: GroundSetWriter) -> bool:
    """Whether a model is given that may not be the store's."""
    name = os.fspath(model) if isinstance(model, os.PathLike) else model
    return model is not None and name != writer.manifest["embedding"]["model"]


@contextmanager
def _embedding(
    model: Model | None, runner: Runner, writer: GroundSetWriter, url: str, remarks: Remarks
) -> Iterator[Embed]:
    try:
        with runner, Embedder(model, writer.old, runner) as embedder:
            yield partial(embedder.fill, writer, url, remarks)
    finally:
        remove_saved_blocks(url, only_if_empty=True)


def source_stamp(url: str) -> str:
    """A cheap token that changes with a file, or with an array that is a folder."""
    if storage.is_folder(url):
        return open_ground_set(url).fingerprint()
    return fingerprints.stamp(url) + revision(url)


def _unseen(
    sources: Sequence[Source], writer: GroundSetWriter
) -> list[tuple[Source, dict[str, Any]]]:
    """The sources that the store lacks, each with its record for the manifest."""
    known = writer.manifest.get("sources", [])
    by_path = {record["path"]: record for record in known}
    check_none_withdrawn(sources, by_path, writer.url)
    by_hash = {record["hash"]: record for record in known}
    items = {(record["hash"], locations.basename(record["path"])) for record in known}

    def is_known(source: Source, content: str) -> bool:
        if getattr(source, "item_id", None) is not None:  # two items may have the same vector
            return (content, locations.basename(label(source))) in items
        return content in by_hash

    def is_stored_as(record: Mapping[str, Any], ground: GroundSet) -> bool:
        """Whether the array's rows are the stored ones, where tokens cannot tell."""
        stored = writer.old
        if stored is None or ground.has_ids or ground.column_names:
            return False
        if (ground.n_items, ground.n_features) != (record["n_items"], stored.n_features):
            return False
        # A store may begin with rows that no source accounts for, so count from the end.
        first = stored.n_items - sum(later["n_items"] for later in known[known.index(record) :])
        return all(
            np.array_equal(dense_block(ground.read(a, b)), stored.read(first + a, first + b))
            for a, b in ground.spans()
        )

    def describe(source: Source) -> dict[str, Any]:
        if isinstance(source, HeldTable):
            return {"path": source.name, "stamp": None, "hash": source.fingerprint}
        if isinstance(source, GroundSet):
            # 0.1.0 recorded a Dask array's recipe, which is the same for changed files.
            earlier = by_hash.get(source.recipe) if isinstance(source, DaskGround) else None
            if earlier and is_stored_as(earlier, source):
                return earlier
            return {"path": source.name, "stamp": None, "hash": source.fingerprint()}
        stamp, earlier = source_stamp(source), by_path.get(identity(source))
        if earlier and earlier["stamp"] == stamp:
            return earlier
        is_array = storage.is_folder(source)
        content = stamp if is_array else f"{fingerprints.checksum(source)}{revision(source)}"
        if earlier and earlier["hash"] != content:
            if is_array and is_stored_as(earlier, open_ground_set(source)):
                return earlier
            raise ValueError(
                f"{source} has changed since it was ingested into {writer.url}; build the store "
                "again with --overwrite, or give a new batch a new name"
            )
        return {"path": identity(source), "stamp": stamp, "hash": content}

    described = zip(sources, in_threads(describe, sources), strict=True)
    return [
        (source, record) for source, record in described if not is_known(source, record["hash"])
    ]


def write_ground_set(
    path: locations.PathLike,
    data: Any,
    *,
    ids: Any = None,
    columns: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Store `data`, block by block, with its own ids and columns and those given."""
    ground = open_ground_set(data)
    ground = ground.for_store() if isinstance(ground, FrameGround) else ground
    implied = ids is None and ground.implied_ids
    check_width(ground.n_features, ground.name)
    kept: dict[str | None, np.ndarray] = {name: ground.column(name) for name in ground.column_names}
    for name, values in (columns or {}).items():
        kept[name] = item_values(values, ground.n_items, f"columns[{name!r}]")
    if ids is not None or ground.has_ids:
        ids = ground.ids(np.arange(ground.n_items)) if ids is None else ids
        kept[None] = item_values(ids, ground.n_items, "ids")
        if not implied and (repeat := find_repeat(lambda: [kept[None]])):
            value, first, second = repeat
            raise ValueError(f"ids: rows {first} and {second} are both {value!r}; make them unique")
    with GroundSetWriter(locations.absolute(path), overwrite=overwrite) as writer:
        for span in ground.spans():
            writer.add_vectors(dense_block(ground.read(*span)))
        for column, values in kept.items():
            writer.add_column(column, values.dtype, [values])
        if implied:
            writer.manifest["implied_ids"] = True
        writer.commit()

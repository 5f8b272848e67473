"""The set that `against` names, in the space of the data that it is compared with."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from dsubmod.sources import open_ground_set
from dsubmod.sources.arrays import MemoryGround
from dsubmod.sources.in_place import is_paths, open_array
from dsubmod.stores import GroundSet


def embedding_options(embedding: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments with which `ingest` embeds other text as a store's was embedded."""
    if embedding.get("callable"):
        raise ValueError(
            f"against cannot be embedded by {embedding['model']}, a Python function; ingest it "
            "with that, and give the store"
        )
    model = "@".join(filter(None, [embedding["model"], embedding["revision"]]))
    return {"embed": embedding["column"], "model": model}


def needs_embedding(against: Any, ground: GroundSet, **reading: Any) -> bool:
    """Whether `against` is tables with the column of text that `ground` was made from."""
    if ground.embedding is None or open_array(against, "against") is not None:
        return False
    if reading.keys() & {"features", "vector_dtype"}:  # which ask for its own vectors
        return False
    names = getattr(against, "column_names", getattr(against, "columns", ()))
    if is_paths(against):
        from dsubmod.sources.readers.discovery import find_files
        from dsubmod.sources.readers.options import ReaderOptions
        from dsubmod.sources.readers.pieces import Remarks
        from dsubmod.sources.whole_rows import stretches

        files = find_files(against, "against")
        first = next(stretches(files, ReaderOptions(**reading), Remarks()), None)
        names = [] if first is None else first.piece.table.column_names
    return ground.embedding["column"] in names


def embed_alike(against: Any, ground: GroundSet, **options: Any) -> GroundSet:
    """Embed tables with the model of `ground`, into memory. `options` are those of `ingest`."""
    from dsubmod.sources.ingestion import ingest

    assert ground.embedding is not None
    options |= embedding_options(ground.embedding)
    with tempfile.TemporaryDirectory(prefix="dsubmod-") as folder:
        result = ingest(against, os.path.join(folder, "against.zarr"), **options)
        stored = open_ground_set(result)
        embedded = MemoryGround(
            stored.read(0, stored.n_items),
            "against",
            stored.ids(np.arange(stored.n_items)) if stored.has_ids else None,
            {name: stored.column(name) for name in stored.column_names},
        )
    embedded.embedding, embedded.notes = stored.embedding, result.notes
    return embedded

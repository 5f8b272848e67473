"""Our stored assignment: each item's most similar pick. See docs/formats.md."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dsubmod.runtime import locations
from dsubmod.stores.chunks import ChunkedArray
from dsubmod.stores.drafts import Draft
from dsubmod.stores.manifest import Manifest, check_manifest, new_manifest


@contextmanager
def new_assignment(
    url: str, n_items: int, chunk_rows: int, overwrite: bool
) -> Iterator[ChunkedArray]:
    """Yield the array, for any worker to write chunks of. The store appears if the block ends."""
    draft = Draft(url, "assignment", overwrite)
    try:
        place = locations.join(draft.url, "assignment")
        array = ChunkedArray(place, (n_items,), np.dtype(np.int64), min(chunk_rows, n_items))
        yield array
        array.write_metadata()
        draft.publish(new_manifest("assignment", n_items=n_items))
    finally:
        draft.discard()


def assignment_array(url: str, manifest: Manifest) -> ChunkedArray:
    check_manifest(manifest, url, "assignment")
    return ChunkedArray.open(locations.join(url, "assignment"), manifest["n_items"])

"""A link as it lies in scratch, a file for each task that made it, and reading it back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsubmod import core
from dsubmod.optimize.scope import Edges, Link, Terms
from dsubmod.runtime import Scratch, heartbeat
from dsubmod.scale.context import Context


class LinkFile(NamedTuple):
    name: str
    n_edges: int


class StoredLink(NamedTuple):
    files: list[LinkFile]
    scale: float  # makes the sampled items' weights add up to the number that they stand for
    sampled: bool
    glimpses: Sequence[np.ndarray] = ()  # of each file: the candidates at some of its edges


def read_link(scratch: Scratch, stored: StoredLink, sieve: core.Sieve) -> Link:
    """What the sieve keeps of the link."""
    most = sum(file.n_edges for file in stored.files)  # pages that stay untouched take no memory
    indices, similarities, n_kept = np.empty(most, np.int32), np.empty(most, np.float32), 0
    counts = [np.zeros(1, np.int64)]
    per_item: dict[str, list[np.ndarray]] = {"floor": [np.empty(0, np.float32)]}
    for file in stored.files:
        heartbeat()
        arrays = scratch.read(file.name)
        lengths, items, given = (arrays.pop(key) for key in ("counts", "items", "similarities"))
        rows, count = sieve.sift(lengths, items, given, indices[n_kept:], similarities[n_kept:])
        n_kept += int(count.sum())
        counts.append(count.copy())
        for key, values in arrays.items():
            per_item.setdefault(key, []).append(values[rows])
    joined = {key: np.concatenate(values) for key, values in per_item.items()}
    weights = joined.get("weights")
    if weights is not None:
        weights *= stored.scale
    edges = Edges(np.concatenate(counts).cumsum(), indices[:n_kept], similarities[:n_kept])
    return Link(
        edges, Terms(joined["floor"], joined.get("cap"), weights), hopes=joined.get("hopes")
    )


def read_links(context: Context, links: Sequence[StoredLink], sieve: core.Sieve) -> dict[int, Link]:
    """Each linked term's, by id of the term. A dense merge has none."""
    return {
        id(coverage): read_link(context.ground.store.scratch, stored, sieve)
        for coverage, stored in zip(context.linked, links, strict=False)
    }

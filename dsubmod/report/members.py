"""Which items the first picks stand for, by the function's own assignment."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dsubmod.optimize.model import Model
from dsubmod.optimize.scope import Scope, Similarity
from dsubmod.report.findings import sample_items
from dsubmod.scale.context import Detached
from dsubmod.stores import Rows

N_EXAMPLES = 6
_SAMPLED_PER_PICK = 100  # so that a weight of average size is off by about a tenth
_SAMPLE_SIZES = (50_000, 250_000)
_BLOCK_BYTES = 16 << 20
_GROWTH = 4


class Members(NamedTuple):
    """For each of the first picks, its weight and a random few of its other items."""

    weights: np.ndarray
    examples: list[list[int]]
    n_sampled: int


class _Rivals(Scope):
    """Some picks, which compete for the `contested` items only."""

    contested: Scope

    def represented(self, similarity: Similarity, nearby: bool = False) -> Scope:
        return self.contested


def find_members(
    model: Model, picks: np.ndarray, n_first: int, seed: int, **where: Any
) -> Members | None:
    """Return None unless the picks stand for the very items that they were chosen from.

    Only items that go to one of the first picks matter. So an item meets the other picks in
    rounds of growing size, and most drop out in the first: the cost grows with the logarithm of
    the number of picks, and the result is that of `Selection.assignment`.
    """
    if model.lead is None or model.lead.separate or not len(picks):
        return None
    model.prepare(**where)
    first, detached = picks[:n_first], Detached(model)
    sources = detached.sources[0]

    def rows_of(items: np.ndarray) -> dict[int, Rows]:
        return {slot: source.take(items) for slot, source in sources.items()}

    rounds = list(_rounds(picks, len(first), rows_of(picks)))
    size = np.clip(_SAMPLED_PER_PICK * len(picks), *_SAMPLE_SIZES)
    sample = sample_items(model.n_items, size, seed)
    # A pick nearly always stands for itself, which a sample would overrate or miss.
    others = sample[~np.isin(sample, first)]
    items = np.union1d(first, others)
    owners = np.full(len(items), -1)
    row_bytes = sum(source.nbytes for source in sources.values()) // model.n_items
    step = int(np.clip(_BLOCK_BYTES // max(row_bytes, 1), 256, 16_384))
    for start in range(0, len(items), step):
        places = np.arange(start, min(start + step, len(items)))
        block = Scope(items[places], rows_of(items[places]))
        for rivals in rounds:
            rivals.contested = block
            nearest = detached.model.nearest_picks(rivals)
            kept = np.flatnonzero(np.isin(nearest, first))
            block, places = block.subset(kept), places[kept]
            if not len(kept):
                break
        owners[places] = nearest[kept]

    worth = np.where(np.isin(items, first), 1, (model.n_items - len(first)) / max(len(others), 1))
    if (item_weights := model.item_weights(Scope(items))) is not None:
        worth = worth * item_weights
    in_random_order = owners[np.searchsorted(items, others)]
    return Members(
        np.array([worth[owners == pick].sum() for pick in first]),
        [others[in_random_order == pick][:N_EXAMPLES].tolist() for pick in first],
        len(sample),
    )


def _rounds(picks: np.ndarray, n_first: int, rows: dict[int, Rows]) -> Iterator[_Rivals]:
    """Each round holds the first picks and some further ones, and all are in some round."""
    start = n_first
    while start == n_first or start < len(picks):
        ranks = np.r_[:n_first, start : min(_GROWTH * start, len(picks))]
        ranks = ranks[np.argsort(picks[ranks])]
        yield _Rivals(picks[ranks], {slot: values[ranks] for slot, values in rows.items()})
        start *= _GROWTH

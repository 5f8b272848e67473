"""Quick estimates of a function's value on given subsets, for summaries and reports."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from dsubmod.functions.base import as_function
from dsubmod.optimize.model import model_of
from dsubmod.runtime import Runner
from dsubmod.scale.context import Context, Detached, Samples, Side, TaskScope
from dsubmod.scale.pool import Batch
from dsubmod.shuffle.blocks import gather
from dsubmod.shuffle.parts import Part
from dsubmod.sources import union
from dsubmod.sources.ids import RowNumbers

_EXACT_PRODUCTS = 2e10  # multiplications: under a second
_READ_AS_PICKS = 256  # reading a row takes about as long as comparing it with so many picks
# The sample: what so many pairs with the picks allow, within limits on its items.
_SAMPLED_PAIRS, _FEWEST_ITEMS, _MOST_ITEMS = 3e7, 2000, 20_000


def estimate_values(
    function: Any, subsets: Sequence[Any], *, client: Any = None, scratch: Any = None, seed: int = 0
) -> list[float]:
    """The value of each subset: exact if that is quick, else on one sample of the items."""
    model = model_of(as_function(function))
    sets = [model.resolve(RowNumbers(subset)) for subset in subsets]
    model.prepare(client=client, scratch=scratch)
    needs = model.needs()
    n_bytes, n_picks = sum(source.nbytes for source in needs.inputs), sum(map(len, sets))
    n_products = n_bytes / 4 * max(n_picks, _READ_AS_PICKS)
    if not n_picks or needs.by_index or n_products <= _EXACT_PRODUCTS:
        return [model.value_of(items) for items in sets]

    detached, rng = Detached(model), np.random.default_rng(seed)
    n_samples = int(np.clip(_SAMPLED_PAIRS / n_picks, _FEWEST_ITEMS, _MOST_ITEMS))
    url = max(needs.inputs, key=lambda source: source.nbytes).url
    needed = n_bytes if url is None else n_bytes * (n_picks + n_samples) // model.n_items
    with (
        Runner(client, False) as runner,
        runner.scratch(scratch, n_bytes=needed, near=url) as space,
    ):
        detached.stage(runner, space)
        context, samples = detached.context(space, seed), []
        for number, (side, sources) in enumerate(zip(context.sides, detached.sources, strict=True)):
            sample = np.sort(rng.choice(side.n_items, min(side.n_items, n_samples), replace=False))
            wanted = union(sample, *sets) if side is context.ground else sample
            found = gather(runner, "estimate", side.store, f"rows-{number}", sources, wanted)
            samples.append(Batch(sample, tuple(extent for extent, _ in found)))
        shared = runner.share(context)
        return runner.map("estimate", _value, [(shared, samples, items) for items in sets])


def _value(context: Context, samples: Sequence[Batch], items: np.ndarray) -> float:
    if not len(items):
        return context.model.empty_value()
    chosen = {id(side): batch for side, batch in zip(context.sides, samples, strict=True)}

    class Chosen(Samples):
        def read(self, side: Side) -> Part:
            return chosen[id(side)].read(side.store)

    part = samples[0]._replace(items=items).read(context.ground.store)
    return context.model.value(TaskScope(Chosen(context, 0), *part))

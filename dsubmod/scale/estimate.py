"""Quick estimates of a function's value on given subsets, for summaries and reports."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from dsubmod.functions.base import as_function
from dsubmod.optimize.scope import Scope
from dsubmod.runtime import Runner
from dsubmod.scale.context import Context, Detached, Samples, Side, TaskScope
from dsubmod.scale.pool import Batch
from dsubmod.shuffle.blocks import gather
from dsubmod.shuffle.parts import Part, PartStore
from dsubmod.sources import union
from dsubmod.sources.ids import RowNumbers

_EXACT_PRODUCTS = 2e10


def estimate_values(
    function: Any, subsets: Sequence[Any], *, client: Any = None, scratch: Any = None, seed: int = 0
) -> list[float]:
    """The value of each subset: exact if that is quick, else on one sample of the items."""
    function = as_function(function)
    sets = [function._items(RowNumbers(subset)) for subset in subsets]
    function._prepare(client=client, scratch=scratch)
    n_bytes, n_picks = sum(s.nbytes for s in function._inputs()), sum(map(len, sets))
    if not n_picks or function._by_index() or n_bytes / 4 * max(n_picks, 256) <= _EXACT_PRODUCTS:
        return [function._value(Scope(s)) if len(s) else function._empty_value() for s in sets]

    detached, rng = Detached(function), np.random.default_rng(seed)
    n_samples = int(np.clip(3e7 / n_picks, 2000, 20_000))
    url = max(function._inputs(), key=lambda source: source.nbytes).url
    needed = n_bytes if url is None else n_bytes * (n_picks + n_samples) // function.n_items
    with (
        Runner(client, False) as runner,
        runner.scratch(scratch, n_bytes=needed, near=url) as space,
    ):
        sides, extents = [], []
        for number, given in enumerate([detached.ground, *(s for _, s in detached.others)]):
            sources = {slot: source.staged(runner, space) for slot, source in given.items()}
            n_items = next(iter(sources.values())).n_items
            sample = np.sort(rng.choice(n_items, min(n_items, n_samples), replace=False))
            wanted = sample if number else union(sample, *sets)
            sides.append(Side(n_items, PartStore.of(space, sources)))
            found = gather(runner, "estimate", sides[-1].store, f"rows-{number}", sources, wanted)
            extents.append(Batch(sample, tuple(extent for extent, _ in found)))
        others = [(of, side) for (of, _), side in zip(detached.others, sides[1:], strict=True)]
        context = runner.share(Context(detached.function, seed, sides[0], others))
        return runner.map("estimate", _value, [(context, extents, items) for items in sets])


def _value(context: Context, samples: Sequence[Batch], items: np.ndarray) -> float:
    if not len(items):
        return context.function._empty_value()
    sides = [context.ground, *(side for _, side in context.others)]
    chosen = {id(side): batch for side, batch in zip(sides, samples, strict=True)}

    class Chosen(Samples):
        def read(self, side: Side) -> Part:
            return chosen[id(side)].read(side.store)

    part = samples[0]._replace(items=items).read(context.ground.store)
    return context.function._value(TaskScope(Chosen(context, 0), *part))

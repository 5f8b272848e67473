"""One pass over the input that checks, samples and averages it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dsubmod.runtime import Arrays, Runner
from dsubmod.shuffle.blocks import block_spans, read_block
from dsubmod.shuffle.items import SAMPLE_STREAM, uniform
from dsubmod.shuffle.parts import Extent, Group, Part, PartStore, Sources
from dsubmod.stores import Rows

Averaged = Sequence[tuple[int, Callable[[Rows], Rows]]]  # a slot, and what prepares its rows


class Spare(NamedTuple):
    """The rows whose draws in some stream are below `rate`. It saves a later step a pass."""

    rate: float
    rows: Group


class Survey(NamedTuple):
    """What one pass learns: a uniform sample, and the mean prepared row of each averaged slot."""

    sample: Group
    means: list[np.ndarray]
    spares: dict[int, Spare]  # by stream


def survey(
    runner: Runner,
    store: PartStore,
    name: str,
    sources: Sources,
    n_samples: int,
    seed: int,
    averaged: Averaged = (),
    spare_rates: Mapping[int, float] | None = None,
) -> Survey:
    """Read everything once, which also finds bad values before the long work starts."""
    n_items, spare_rates = next(iter(sources.values())).n_items, spare_rates or {}
    samples = [(SAMPLE_STREAM, n_samples / n_items), *spare_rates.items()]
    spans = block_spans(sources, runner.task_memory)
    names = [f"{name}/{start}-{stop}" for start, stop in spans]
    survey_block = partial(
        _survey_block, store=store, sources=sources, samples=samples, seed=seed, averaged=averaged
    )
    results = runner.map("partition", survey_block, zip(names, spans, strict=True), name=name)
    starts = [result["starts"].tolist() for result in results]
    sample, *others = (
        tuple(Extent(file, *own[at : at + 2]) for file, own in zip(names, starts, strict=True))
        for at in range(len(samples))
    )
    spares = dict(zip(spare_rates, map(Spare, spare_rates.values(), others), strict=True))
    # Rounding to float32 erases what the blocks' borders did to the float64 sums.
    totals = [sum(result[str(n)] for result in results) for n in range(len(averaged))]
    return Survey(sample, [np.asarray(total / n_items, np.float32) for total in totals], spares)


def _survey_block(
    name: str,
    span: tuple[int, int],
    *,
    store: PartStore,
    sources: Sources,
    samples: Sequence[tuple[int, float]],
    seed: int,
    averaged: Averaged,
) -> Arrays:
    """Write the `samples`, each a stream and a rate, one after the other."""
    start, stop = span
    step = max(source.block_rows for source in sources.values())
    parts: list[list[Part]] = [[] for _ in samples]
    totals = {str(n): np.zeros(1) for n in range(len(averaged))}
    for first in range(start, stop, step):
        part = read_block(sources, first, min(first + step, stop))
        draws = {stream: uniform(part.items, seed, stream) for stream in dict(samples)}
        for own, (stream, rate) in zip(parts, samples, strict=True):
            own.append(part.at(np.flatnonzero(draws[stream] < rate)))
        for n, (slot, prepare) in enumerate(averaged):
            rows = prepare(part.rows[slot]).astype(np.float64)
            totals[str(n)] = totals[str(n)] + rows.sum(axis=0)
    store.write(name, Part.join([part for own in parts for part in own]))
    sizes = [sum(len(part.items) for part in own) for own in parts]
    return {"starts": np.cumsum([0, *sizes]), **totals}


def read_sample(store: PartStore, sample: Group, size: int, seed: int) -> Part:
    """A uniform sample of at most `size` of a survey's sample."""
    items = store.only().read(sample).items
    draws = uniform(items, seed, SAMPLE_STREAM)
    return store.pick(sample, np.sort(items[np.argsort(draws, kind="stable")[:size]]))


def narrow(
    runner: Runner, store: PartStore, name: str, sample: Group, size: int, seed: int
) -> Group:
    """Store a `read_sample`. Smaller samples of it are those of the whole, and quicker to read."""
    result = runner.map("partition", _narrow, [(store, name, sample, size, seed)], name=name)[0]
    return (Extent(name, 0, int(result["size"][0])),)


def _narrow(store: PartStore, name: str, sample: Group, size: int, seed: int) -> Arrays:
    return {"size": np.array([store.write(name, read_sample(store, sample, size, seed)).stop])}

"""Deduplication by dsubmod and by semhash, given the same vectors."""

from importlib import import_module

import numpy as np

import dsubmod
from bench.jobs import Record

_N_WARM_UP_ROWS = 500


def ours(record: Record, data: str, threshold: float, against: str | None = None) -> None:
    rows, others = np.load(data), against and np.load(against)
    import_module("dask.threaded")
    dsubmod.deduplicate(rows[:_N_WARM_UP_ROWS], threshold)
    with record.timed():
        twins = dsubmod.deduplicate(rows, threshold, against=others)
    record.save(duplicate_of=twins.duplicate_of)
    record.facts.update(dropped=len(twins.indices), recall=twins.recall, phases=twins.timings)


def semhash(record: Record, data: str, threshold: float) -> None:
    """A row's text is its number, so no model runs, and copies are left to the search."""
    from semhash import SemHash

    def n_dropped(rows: np.ndarray, texts: list[str]) -> int:
        index = SemHash.from_embeddings(rows, texts, model=None)
        return len(texts) - len(index.self_deduplicate(threshold).selected)

    rows = np.load(data)
    texts = list(map(str, range(len(rows))))
    n_dropped(rows[:_N_WARM_UP_ROWS], texts[:_N_WARM_UP_ROWS])
    with record.timed():
        record.facts["dropped"] = n_dropped(rows, texts)

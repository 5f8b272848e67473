"""A facility location term, and its passes over the pairs of items and candidates, as tasks."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from dsubmod.optimize.scope import Coverage, Scope
from dsubmod.optimize.similarity import Vectors
from dsubmod.runtime import Runner, Scratch
from dsubmod.scale.certify.pairs import Found, KernelPairs, VectorPairs, runs
from dsubmod.scale.certify.prices import Lists

Pairs = VectorPairs | KernelPairs

_TASK_BYTES = 320 << 20
_FEWEST_BAND_ROWS, _LONG_BAND_ROWS = 2048, 16384
_BANDS, _MOST_BANDS = 16, 32  # a task pairs two bands; only long ones make more than the first
_SAMPLED_RANK = 8  # a list ends at so near a sampled candidate, which sets its length within 35%


class Band(NamedTuple):
    """Some items with their terms; or without any, as candidates alone."""

    number: int
    run: slice  # of all that the pass is about
    items: np.ndarray
    floors: np.ndarray = np.empty(0)
    caps: np.ndarray = np.empty(0)
    weights: np.ndarray = np.empty(0)

    @property
    def covered(self) -> bool:
        return len(self.floors) > 0


class Cover:
    """`factor` times a coverage term. Its covers and prices lie between `floor` and `cap`."""

    def __init__(
        self, factor: float, coverage: Coverage, runner: Runner, scratch: Scratch, place: Any
    ) -> None:
        """Inputs are staged in `scratch`, and lists pass through further scratch at `place`."""
        similarity, terms = coverage.similarity, coverage.terms(Scope())
        self.coverage, self.floor, self.n_items = coverage, terms.floor, len(terms.floor)
        cap = np.float32(np.inf) if terms.cap is None else terms.cap
        weights = np.ones(self.n_items) if terms.weights is None else terms.weights
        self.cap, self.weights = np.maximum(cap, terms.floor), factor * weights.astype(np.float64)
        self._runner, self._place, self._url = runner, place, None
        self._pairs: Pairs
        if isinstance(similarity, Vectors):
            ground = others = similarity.ground.staged(runner, scratch)
            if similarity.separate:
                others = similarity.others.staged(runner, scratch)
            runner.check_workers([ground.url, others.url])
            self._pairs, self._url = VectorPairs(similarity.metric, ground, others), ground.url
        else:  # the kernel is here already, and using it is quicker than sending it anywhere
            self._pairs, self._runner = KernelPairs(similarity), Runner(False, runner.progress)

    def worth(self, prices: np.ndarray) -> float:
        return float(np.sum(self.weights * (prices.astype(np.float64) - self.floor)))

    def by(self, candidates: np.ndarray, rank: int = 1) -> np.ndarray:
        """Each item's cover by its `rank`-th nearest of some ascending candidates."""
        if len(candidates) < rank:
            return self.floor
        items = np.arange(self.n_items)
        shared = self._runner.share(candidates)
        tasks = [(self._pairs, items[run], shared, rank) for run in _band_runs(self.n_items)]
        ranked = self._runner.map("cover", type(self._pairs).ranked, tasks, n_bytes=_TASK_BYTES)
        return np.clip(np.concatenate(ranked), self.floor, self.cap)

    def rewards(self, candidates: np.ndarray, prices: np.ndarray, items: np.ndarray) -> np.ndarray:
        """For each item of the ground set that is a candidate, its excess over `items`' prices."""
        tiles = self._tiles(items, candidates, prices)
        results = self._map(_add_excesses, tiles)
        rewards = np.zeros(self.coverage.similarity.n_items)
        for (rows, columns), (of_columns, of_rows) in zip(tiles, results, strict=True):
            rewards[columns.items] += of_columns
            if of_rows is not None:
                rewards[rows.items] += of_rows
        return rewards

    def lists(
        self, candidates: np.ndarray, held: np.ndarray, length: int, rng: np.random.Generator
    ) -> list[Lists]:
        """All candidates above some level per item, which is at least `held`.

        That leaves about `length` of them; of a sparse kernel, its whole rows.
        """
        similarity: Any = self.coverage.similarity
        lowest, n_entries = held, self.n_items * min(length, len(candidates))
        if similarity.sparse:
            n_entries = similarity.matrix.nnz
        elif length < len(candidates):
            size = min(_SAMPLED_RANK * len(candidates) // length, len(candidates))
            sample = np.sort(rng.choice(candidates, size, replace=False))
            lowest = np.maximum(held, self.by(sample, _SAMPLED_RANK))
        tiles, runner = self._tiles(np.arange(self.n_items), candidates, lowest), self._runner
        places = np.full(similarity.n_items, -1, np.int32)
        places[candidates] = np.arange(len(candidates))
        with runner.scratch(self._place, n_bytes=12 * n_entries, near=self._url) as scratch:
            self._map(_write_pairs, tiles, scratch, runner.share(places))
            bands = {rows.number: rows for rows, _ in tiles}.values()
            n_parts = 1 + max(columns.number for _, columns in tiles)
            tasks = [(scratch, band, n_parts, lowest[band.run]) for band in bands]
            return runner.map("lists", _sort_pairs, tasks, n_bytes=48 * n_entries // len(bands))

    def _map(self, task: Callable[..., Any], tiles: list[tuple[Band, Band]], *others: Any) -> list:
        bands = {id(band): band for tile in tiles for band in tile}
        shared = {key: self._runner.share(band) for key, band in bands.items()}
        tasks = [(self._pairs, *(shared[id(band)] for band in tile), *others) for tile in tiles]
        return self._runner.map("pairs", task, tasks, n_bytes=_TASK_BYTES)

    def _is_mirrored(self, n_items: int, n_candidates: int) -> bool:
        """Whether a pass is shorter over all pairs of items, each of them once."""
        symmetric = isinstance(self._pairs, VectorPairs) and self.coverage.similarity.symmetric
        return symmetric and n_items == self.n_items and 2 * n_candidates > n_items

    def _tiles(
        self, items: np.ndarray, candidates: np.ndarray, prices: np.ndarray
    ) -> list[tuple[Band, Band]]:
        """The bands of items and of candidates that each task compares."""
        # An item at its cap, or without weight, has nothing to give.
        floors = np.where((prices < self.cap) & (self.weights > 0), prices, np.float32(np.inf))
        terms = [values[items] for values in (floors, self.cap, self.weights)]
        rows = [
            Band(number, run, items[run], *(values[run] for values in terms))
            for number, run in enumerate(_band_runs(len(items)))
        ]
        if self._is_mirrored(len(items), len(candidates)):
            diagonal = [(row, Band(row.number, row.run, row.items)) for row in rows]
            return [*itertools.combinations(rows, 2), *diagonal]
        spans = _band_runs(len(candidates))
        if self.coverage.similarity.sparse:
            spans = [slice(0, len(candidates))]
        columns = [Band(number, run, candidates[run]) for number, run in enumerate(spans)]
        return list(itertools.product(rows, columns))


def _band_runs(count: int) -> list[slice]:
    size = min(-(-count // _BANDS), max(_LONG_BAND_ROWS, -(-count // _MOST_BANDS)))
    return runs(count, max(size, _FEWEST_BAND_ROWS))


def _excesses(pairs: Pairs, rows: Band, columns: Band) -> Iterator[tuple[Band, Found]]:
    """The capped pairs above their floors, with the band whose items they cover."""
    mirrored = columns.covered
    mirror = columns.floors if mirrored else np.full(len(columns.items), np.inf, np.float32)
    for either in pairs.above(rows.items, columns.items, rows.floors, mirror):
        for band, found in [(rows, either), (columns, either.mirrored())][: 1 + mirrored]:
            found = found.where(found.similarities > band.floors[found.items])
            np.minimum(found.similarities, band.caps[found.items], out=found.similarities)
            yield band, found


def _add_excesses(pairs: Pairs, rows: Band, columns: Band) -> tuple[np.ndarray, np.ndarray | None]:
    of_columns, of_rows = np.zeros(len(columns.items)), np.zeros(len(rows.items))
    for band, (items, candidates, similarities) in _excesses(pairs, rows, columns):
        excesses = (similarities.astype(np.float64) - band.floors[items]) * band.weights[items]
        rewards = of_columns if band is rows else of_rows
        rewards += np.bincount(candidates, excesses, len(rewards))
    return of_columns, of_rows if columns.covered else None


def _write_pairs(
    pairs: Pairs, rows: Band, columns: Band, scratch: Scratch, places: np.ndarray
) -> None:
    """Leave the pairs in scratch, each candidate named by its place. Those at -1 are none."""
    empty = Found(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32))
    parts = {f"{rows.number}-{columns.number}": [empty]}
    if columns.covered:
        parts[f"{columns.number}-{rows.number}"] = [empty]
    for band, (items, candidates, similarities) in _excesses(pairs, rows, columns):
        other = columns if band is rows else rows
        found = Found(items.astype(np.int32), places[other.items][candidates], similarities)
        parts[f"{band.number}-{other.number}"].append(found.where(found.candidates >= 0))
    for name, pieces in parts.items():
        scratch.write(name, _joined(pieces)._asdict())


def _sort_pairs(scratch: Scratch, band: Band, n_parts: int, lowest: np.ndarray) -> Lists:
    found = _joined([Found(**scratch.read(f"{band.number}-{part}")) for part in range(n_parts)])
    # The similarities are positive, so their bits rank as they do.
    keys = found.items.astype(np.int64) << 32 | ~found.similarities.view(np.uint32)
    order = np.argsort(keys, kind="stable")
    starts = np.append(0, np.bincount(found.items, minlength=len(lowest)).cumsum())
    return Lists(starts, found.candidates[order], found.similarities[order], lowest, band.weights)


def _joined(pieces: list[Found]) -> Found:
    return Found(*map(np.concatenate, zip(*pieces, strict=True)))

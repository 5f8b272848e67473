"""A hundred million items, and the client's memory as the items grow.

The rows are those of the large set, drawn again and again: their first features, with noise. They
exist only as stores with columns, which a run removes at its end.
"""

import atexit
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from bench import judge
from bench.datasets import Dataset, cache_folder, cached
from bench.jobs.size import NOMINEE
from bench.measure import Bench, JobError, Run
from bench.results import Result
from bench.rows import Row, Sets

_NOISE = 0.2  # of a row's length
_N_NOISES = 1 << 16  # to draw from: fresh noise for every row would take minutes
_N_LABELS = 10
_FLAGGED_SHARE = 0.3
_BLOCK_ROWS = 1 << 13
_ITEMS_PER_PICK = _ITEMS_PER_CLUSTER = 1_000
_COPIES_ON_DISK = 4.2  # the store, and the scratch that a plan asks for


@dataclass(frozen=True)
class _Grown:
    """So many noisy rows of `base`. Fewer are the first of those."""

    base: Dataset
    n_items: int
    n_features: int

    @property
    def data(self) -> Dataset:
        """For the judge, which reads it from the store."""
        name = f"{self.base.stem} grown to {self.n_items:,} x {self.n_features}"
        key = f"{self.base.key}-grown-{self.n_items}x{self.n_features}"
        return replace(self.base, name=name, key=key, n_items=self.n_items)

    def store(self) -> str:
        is_built = (cache_folder() / f"{self.data.key}.zarr").exists()
        needed = (_COPIES_ON_DISK - is_built) * self.n_items * (4 * self.n_features + 17)
        for folder in (cache_folder(), tempfile.gettempdir()):
            if shutil.disk_usage(folder).free < needed:
                raise JobError(f"{self.data.name} needs {needed / 1e9:.0f} GB free in {folder}")
        return cached(f"{self.data.key}.zarr", self._write)

    def store_for_this_run(self) -> str:
        atexit.register(shutil.rmtree, store := self.store(), ignore_errors=True)
        return store

    def _blocks(self, stream: int) -> Iterator[tuple[np.random.Generator, range]]:
        for start in range(0, self.n_items, _BLOCK_ROWS):
            items = range(start, min(start + _BLOCK_ROWS, self.n_items))
            yield np.random.default_rng([stream, start]), items

    def _write(self, path: Path) -> None:
        from dsubmod.stores.store import GroundSetWriter

        base = _unit(np.load(self.base.npy(), mmap_mode="r")[:, : self.n_features])
        width, labels = base.shape[1], []
        # A label is the nearest of some directions: neighbourhoods of unequal size, like classes.
        directions = np.random.default_rng(0).standard_normal((width, _N_LABELS), np.float32)
        noise = np.random.default_rng(1).standard_normal((_N_NOISES, width), np.float32)
        noise *= np.float32(_NOISE / width**0.5)
        with GroundSetWriter(str(path)) as writer:
            for rng, items in self._blocks(0):
                drawn = rng.integers(len(base) * _N_NOISES, size=len(items))
                rows = base.take(drawn // _N_NOISES, axis=0)
                rows += noise.take(drawn % _N_NOISES, axis=0)
                writer.add_vectors(_unit(rows))
                labels.append((rows @ directions).argmax(axis=1).astype(np.int8))
            flags = (rng.random(len(items)) < _FLAGGED_SHARE for rng, items in self._blocks(1))
            ids = (10**12 + np.arange(items.start, items.stop) for _, items in self._blocks(1))
            writer.add_column("label", np.dtype(np.int64), labels)
            writer.add_column("flagged", np.dtype(bool), flags)
            writer.add_column(None, np.dtype(np.int64), ids)
            writer.commit()


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.sqrt(np.einsum("ij,ij->i", rows, rows)).clip(1e-30)[:, None]


def _sets(sets: Sets) -> dict[str, tuple[_Grown, ...]]:
    """The sets of each row, the smaller first."""

    def tenfold(n_items: int, n_features: int) -> tuple[_Grown, _Grown]:
        small = _Grown(sets.large, sets.size(n_items), n_features)
        return small, replace(small, n_items=10 * small.n_items)

    return {
        "size/client": tenfold(2_000_000, 8),
        "size/hundred-million": tenfold(10_000_000, 32),
        "size/merge-by-gain": tenfold(10_000_000, 32)[:1],
    }


def size_rows(sets: Sets) -> dict[str, Row]:
    rows = (_client, _hundred_million, _against_merging)
    return {
        name: partial(row, *pair)
        for (name, pair), row in zip(_sets(sets).items(), rows, strict=True)
    }


def prepare_size(sets: Sets, rows: dict[str, Row]) -> None:
    for name, pair in _sets(sets).items():
        for grown in pair if name in rows else ():
            grown.store()


def _budget(grown: _Grown) -> int:
    return max(1, grown.n_items // _ITEMS_PER_PICK)


def _client(small: _Grown, large: _Grown, bench: Bench, result: Result) -> None:
    budget = _budget(small)
    result.job = f"{budget:,} of {large.data.name} and of a tenth, whole command with a report"
    for grown in (small, large):
        result.runs.append(
            replace(bench, repeats=1).command(
                *("select", grown.store_for_this_run(), "--budget", budget, "--workers", 2),
                *("--groups", "label", "--quotas", "proportional", "--exclude", "flagged"),
                *("--output", "{folder}/picks.parquet", "--rows", "--report", "{folder}/page.html"),
                label=f"{grown.n_items:,} items",
            )
        )
    few, many = (run.client_bytes for run in result.runs)
    result.check("MB more in the client", (many - few) / 1e6, "<=", 60)


def _judged(bench: Bench, job: str, grown: _Grown, label: str, **options: int) -> Run:
    store = grown.store_for_this_run()
    run = bench.ours(job, label=label, once=True, data=store, budget=_budget(grown), **options)
    return run.noting(cost=judge.cost(grown.data, run.load()))


def _selected(bench: Bench, grown: _Grown) -> Run:
    run = _judged(bench, "size.select", grown, f"{grown.n_items:,} items")
    merged = _by_gain(np.fromfile(run.folder / "nominees", NOMINEE), _budget(grown))
    return run.noting(cost_by_gain=judge.cost(grown.data, merged))


def _by_gain(nominees: np.ndarray, budget: int) -> np.ndarray:
    """The picks of a job's own clusters, merged by gain and spared the quotas."""
    # A cluster that was asked for more started afresh, so its first list would add near copies.
    again = nominees["round"] > 0
    nominees = nominees[again | ~np.isin(nominees["cluster"], nominees["cluster"][again])]
    return nominees["item"][np.argsort(-nominees["gain"], kind="stable")[:budget]]


def _hundred_million(tenth: _Grown, whole: _Grown, bench: Bench, result: Result) -> None:
    result.job = f"0.1% of {whole.data.name} and of its first tenth, with proportional quotas"
    result.runs += [base := _selected(bench, tenth), run := _selected(bench, whole)]
    result.check("MB in the client", run.client_bytes / 1e6, "<", 500)
    result.check("worker restarts", run.facts["restarts"], "<=", 0)
    result.check("time as a multiple of the tenth's", run.seconds / base.seconds, "<=", 12)
    result.check("picks off their label's share", _off_quota(whole, run.load()), "<", 1)
    result.check("cost, against merging by gain", run.facts["cost"], "<", run.facts["cost_by_gain"])
    drawn = np.random.default_rng(0).choice(whole.n_items, _budget(whole), replace=False)
    result.check(
        "cost, against random picks'", run.facts["cost"], "<", judge.cost(whole.data, drawn)
    )


def _off_quota(grown: _Grown, picks: np.ndarray) -> float:
    import zarr

    labels = zarr.open_array(Path(grown.data.zarr(), "column-0"), mode="r")[:]
    shares = np.bincount(labels) * len(picks) / len(labels)
    return float(np.abs(np.bincount(labels[picks], minlength=len(shares)) - shares).max())


def _against_merging(tenth: _Grown, bench: Bench, result: Result) -> None:
    """A rival with clusters of its own, which takes a second job."""
    result.job = f"0.1% of {tenth.data.name}, against per-cluster greedy merged by gain"
    n_clusters = max(1, tenth.n_items // _ITEMS_PER_CLUSTER)
    result.runs.append(run := _selected(bench, tenth))
    merged = _judged(bench, "size.merge_by_gain", tenth, "merging by gain", n_clusters=n_clusters)
    result.runs.append(merged)
    result.check("cost", run.facts["cost"], "<", merged.facts["cost"])

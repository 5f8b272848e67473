"""k-means on Dask: routing rows to the nearest centre, and labelling a whole ground set.

Many centres come in two levels. About the root of their number are coarse ones, each of whose cells
is fitted by a task of its own. A row is then compared only with the centres of its nearest cells.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsubmod import __version__
from dsubmod.kernels import kmeans
from dsubmod.kernels.metric import Metric
from dsubmod.kernels.search import Index, make_shard, nearest
from dsubmod.runtime import Arrays, Runner, Scratch
from dsubmod.runtime.fingerprints import digest
from dsubmod.runtime.resume import job_folder
from dsubmod.shuffle.blocks import block_bytes, block_spans, read_block
from dsubmod.shuffle.parts import Group, Part, PartStore, Sources, group_size
from dsubmod.shuffle.regroup import regroup_stored
from dsubmod.shuffle.survey import read_sample, survey
from dsubmod.sources.columns import ArrayColumn, Column, Mapped, spill
from dsubmod.stores import GroundSet

MOST_FLAT = 256  # centres in one level
_PROBES = 3  # cells whose centres a row is compared with
# For clusters that users see, cells with at least so many centres: three loosen text's by 2%.
_CAREFUL_CENTRES = 2048
_FEWEST_CAREFUL_ROWS = 20_000  # to fit the centres of clusters that users see
_MOST_HELD_LABELS = 1 << 20
_FLAT_ROWS, _CELL_BYTES = 4096, 8 << 20  # routed at once: few stay in the cache, many share a cell


@dataclass(frozen=True)
class NearestCentre:
    """Routes a row to its nearest centre, or with `second` to its second nearest."""

    centres: str
    slot: int
    metric: Metric
    second: bool = False
    n_probes: int = _PROBES

    @classmethod
    def fit(
        cls,
        runner: Runner,
        store: PartStore,
        name: str,
        sample: Group,
        slot: int,
        metric: Metric,
        k: int,
        seed: int,
        careful: bool = False,
    ) -> NearestCentre:
        """At most k centres, numbered so that any run of them lies close together.

        `careful` ones, for clusters that users see, take longer and are in no such order.
        """
        router, store = cls(name, slot, metric), store.only(slot)
        if k <= MOST_FLAT:
            runner.map(
                "partition", cls._fit, [(router, store, sample, k, seed, careful)], name=name
            )
            return router
        n_cells, coarse = math.isqrt(k) + 1, cls(f"{name}-coarse", slot, metric)
        task = (coarse, store, sample, n_cells, seed, careful)
        runner.map("partition", cls._fit, [task], name=coarse.centres)
        cells = regroup_stored(runner, store, f"{name}-sample", sample, coarse, n_cells)
        ends = np.cumsum([0, *map(group_size, cells)])
        shares = np.diff(ends * k // ends[-1]).tolist()
        used = [cell for cell, share in enumerate(shares) if share]
        fine = [cls(f"{name}-fine/{cell}", slot, metric) for cell in used]
        tasks = [
            (own, store, cells[cell], shares[cell], seed, careful)
            for own, cell in zip(fine, used, strict=True)
        ]
        runner.map("partition", cls._fit, tasks, name=f"{name}-fine")
        joining = (store.scratch, name, coarse.centres, used, [own.centres for own in fine])
        runner.map("partition", _join, [joining], name=name)
        n_probes = math.ceil(_CAREFUL_CENTRES * len(used) / k) if careful else 0
        return replace(router, n_probes=max(_PROBES, n_probes))

    def _fit(self, store: PartStore, sample: Group, k: int, seed: int, careful: bool) -> Arrays:
        size, geometry = kmeans.SAMPLE_PER_CENTRE * k, kmeans.geometry(self.metric)
        if careful:
            size = 2 * max(size, _FEWEST_CAREFUL_ROWS)  # all of a sample that was drawn for it
        points = self._points(read_sample(store, sample, size, seed))
        if careful:
            centres = kmeans.careful_centres(geometry, points, k, seed)
        else:
            centres = kmeans.kmeans(geometry, points, k, np.random.default_rng(seed), 10)
            centres = centres[kmeans.tour(centres)]
        store.scratch.write(self.centres, {"centres": centres})
        return {}

    def _points(self, part: Part) -> np.ndarray:
        return kmeans.points(self.metric, self.metric.prepare(part.rows[self.slot]))

    def _blocks(self, part: Part, step: int) -> Iterator[np.ndarray]:
        starts = range(0, len(part.items), step)
        return (self._points(part.at(slice(at, at + step))) for at in starts)

    def __call__(self, scratch: Scratch, part: Part) -> np.ndarray:
        stored, geometry = scratch.read(self.centres), kmeans.geometry(self.metric)
        centres = stored["centres"]
        k = min(1 + self.second, len(centres))
        if len(stored.get("coarse", ())) <= self.n_probes:
            blocks = self._blocks(part, _FLAT_ROWS)
            return np.concatenate([nearest(geometry, rows, centres, k)[:, -1] for rows in blocks])
        numbers = np.arange(len(centres))
        shard = make_shard(geometry, centres, numbers, np.split(numbers, stored["ends"][:-1]))
        cells = Index.exhaustive(geometry, stored["coarse"])
        index, routes = Index.of_shard(geometry, shard, cells, self.n_probes), []
        for rows in self._blocks(part, max(_FLAT_ROWS, _CELL_BYTES // centres[0].nbytes)):
            order, found, _ = index.scores(rows, k)
            routes.append(np.empty(len(rows), np.int32))
            routes[-1][order] = found[:, -1]
        return np.concatenate(routes)


def _join(scratch: Scratch, name: str, coarse: str, used: list[int], fine: list[str]) -> Arrays:
    cells = [scratch.read(own)["centres"] for own in fine]
    arrays = {"centres": np.concatenate(cells), "ends": np.cumsum(list(map(len, cells)))}
    scratch.write(name, {**arrays, "coarse": scratch.read(coarse)["centres"][used]})
    return {}


def kmeans_labels(
    ground: GroundSet,
    metric: Metric,
    k: int,
    seed: int,
    client: Any = None,
    scratch: Any = None,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Column:
    """Labels from 0 up; there may be fewer than k if rows repeat. Many are kept in a file."""
    n_samples = max(_FEWEST_CAREFUL_ROWS, kmeans.SAMPLE_PER_CENTRE * k)
    if ground.n_items <= _FEWEST_CAREFUL_ROWS:
        geometry = kmeans.geometry(metric)
        points = kmeans.points(metric, metric.prepare(ground.read(0, ground.n_items)))
        labels = kmeans.assign(geometry, points, kmeans.careful_centres(geometry, points, k, seed))
        return ArrayColumn(np.unique(labels, return_inverse=True)[1].astype(np.int32))
    copies = (ground.url is None) + 2 * min(1, n_samples / ground.n_items)
    n_bytes = int(copies * ground.nbytes) + 4 * ground.n_items
    if keep := checkpoint is not None:
        key = digest(
            __version__, "clusters", ground.fingerprint(), metric.name, metric.gamma, k, seed
        )
        scratch = job_folder(checkpoint, key)
    with (
        Runner(client, progress) as runner,
        runner.scratch(scratch, n_bytes=n_bytes, near=ground.url, keep=keep) as space,
    ):
        sources = {0: ground.staged(runner, space)}
        runner.check_workers([sources[0].url])
        store, used = PartStore.of(space, sources), np.zeros(k, bool)
        sample = survey(runner, store, "sample", sources, n_samples, seed).sample
        router = NearestCentre.fit(runner, store, "centres", sample, 0, metric, k, seed, True)
        spans = block_spans(sources, runner.task_memory)
        tasks = [(space, sources, *span, router) for span in spans]
        task_bytes = block_bytes(sources, spans)
        runner.map("partition", _label_block, tasks, name="labels", n_bytes=task_bytes)

        def blocks() -> Iterator[np.ndarray]:
            for start, _ in spans:
                routes = space.read(f"labels/{start}")["routes"]
                used[routes] = True
                yield routes

        few = ground.n_items <= _MOST_HELD_LABELS
        routes = ArrayColumn(np.concatenate([*blocks()])) if few else spill(blocks(), np.int32)
    return Mapped((used.cumsum() - 1).astype(np.int32).take, routes)


def _label_block(
    scratch: Scratch, sources: Sources, start: int, stop: int, router: NearestCentre
) -> None:
    scratch.write(f"labels/{start}", {"routes": router(scratch, read_block(sources, start, stop))})

"""k-means on Dask: routing rows to the nearest centre, and labelling a whole ground set."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dsubmod.kernels import kmeans
from dsubmod.kernels.metric import Metric
from dsubmod.kernels.search import nearest
from dsubmod.runtime import Arrays, Runner, Scratch
from dsubmod.shuffle.blocks import block_spans, read_block
from dsubmod.shuffle.parts import Group, Part, PartStore, Sources
from dsubmod.shuffle.survey import read_sample, survey
from dsubmod.stores import GroundSet, Rows


@dataclass(frozen=True)
class NearestCentre:
    """Routes a row to its nearest centre, or with `second` to its second nearest."""

    centres: str
    slot: int
    metric: Metric
    second: bool = False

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
    ) -> NearestCentre:
        router = cls(name, slot, metric)
        task = (router, store.only(slot), sample, k, seed)
        runner.map("partition", cls._fit, [task], name=router.centres)
        return router

    def _fit(self, store: PartStore, sample: Group, k: int, seed: int) -> Arrays:
        points = self._points(read_sample(store, sample, kmeans.SAMPLE_PER_CENTRE * k, seed))
        rng = np.random.default_rng(seed)
        centres = kmeans.kmeans(kmeans.geometry(self.metric), points, k, rng, n_iterations=10)
        store.scratch.write(self.centres, {"centres": centres[kmeans.tour(centres)]})
        return {}

    def _points(self, part: Part) -> np.ndarray:
        return kmeans.points(self.metric, self.metric.prepare(part.rows[self.slot]))

    def __call__(self, scratch: Scratch, part: Part) -> np.ndarray:
        centres, geometry = scratch.read(self.centres)["centres"], kmeans.geometry(self.metric)
        k, step = min(1 + self.second, len(centres)), 4096  # prepared rows stay in the cache
        blocks = (part.at(slice(at, at + step)) for at in range(0, len(part.items), step))
        return np.concatenate(
            [nearest(geometry, self._points(block), centres, k)[:, -1] for block in blocks]
        )


def kmeans_labels(
    ground: GroundSet,
    metric: Metric,
    k: int,
    seed: int,
    client: Any = None,
    scratch: Any = None,
    progress: bool | None = None,
) -> np.ndarray:
    """Labels from 0 up; there may be fewer than k if rows repeat."""
    n_samples = max(20_000, kmeans.SAMPLE_PER_CENTRE * k)
    if ground.n_items <= n_samples:
        points, centres = _fit(metric, ground.read(0, ground.n_items), k, seed)
        labels = kmeans.assign(kmeans.geometry(metric), points, centres)
        return np.unique(labels, return_inverse=True)[1]
    n_bytes = ground.nbytes * (1 if ground.url is None else n_samples / ground.n_items)
    with (
        Runner(client, progress) as runner,
        runner.scratch(scratch, n_bytes=int(n_bytes), near=ground.url) as space,
    ):
        sources = {0: ground.staged(runner, space)}
        runner.check_workers([sources[0].url])
        store, router = PartStore.of(space, sources), NearestCentre("centres", 0, metric)
        sample = survey(runner, store, "sample", sources, n_samples, seed).sample
        runner.map("partition", _fit_stored, [(store, sample, router, k, seed)])
        tasks = [(space, sources, *at, router) for at in block_spans(sources, runner.task_memory)]
        labels = np.concatenate(runner.map("partition", _label_block, tasks))
    return np.unique(labels, return_inverse=True)[1]


def _fit(metric: Metric, rows: Rows, k: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    points = kmeans.points(metric, metric.prepare(rows))
    return points, kmeans.careful_centres(kmeans.geometry(metric), points, k, seed)


def _fit_stored(
    store: PartStore, sample: Group, router: NearestCentre, k: int, seed: int
) -> Arrays:
    _, centres = _fit(router.metric, store.read(sample).rows[0], k, seed)
    store.scratch.write(router.centres, {"centres": centres})
    return {}


def _label_block(
    scratch: Scratch, sources: Sources, start: int, stop: int, router: NearestCentre
) -> np.ndarray:
    return router(scratch, read_block(sources, start, stop))

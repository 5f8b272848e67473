"""The partition phase: survey the inputs, and regroup them into the groups that tasks work on."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dsubmod.kernels import kmeans
from dsubmod.kernels.centres import NearestCentre
from dsubmod.optimize.similarity import Table, Vectors
from dsubmod.optimize.values import Labels
from dsubmod.runtime import Runner, Scratch
from dsubmod.scale.context import (
    BRIEF_ROWS,
    SAMPLE_ROWS,
    WHOLE_UP_TO,
    Context,
    Detached,
    Side,
    lead_vectors,
    slot_of,
)
from dsubmod.scale.job import Job
from dsubmod.scale.pool import Nominees
from dsubmod.shuffle.blocks import gather
from dsubmod.shuffle.items import MEASURE_STREAM, SAMPLE_STREAM, batches
from dsubmod.shuffle.parts import Group, Sources
from dsubmod.shuffle.regroup import AtRandom, ByLabel, Router, cut_oversized, regroup
from dsubmod.shuffle.survey import narrow, survey
from dsubmod.stores import GroundSet

_WORTH_NARROWING = 1.5  # times a brief sample
# A link that takes few of many items would read them all to find those, so the survey keeps spares.
_SPARE_ONE_IN, _FEWEST_SPARE_ROWS = 32, 100_000  # for coarse and closing links
_MEASURED_SPARE_ROWS = 50_000  # at most; to measure the picks, which as a rule takes a quarter


class Routed(NamedTuple):
    route: int
    group: Group


@dataclass(frozen=True, kw_only=True)
class Workspace:
    """The driver's view of a job whose rows are in scratch."""

    runner: Runner
    context: Context
    shared: Any  # the context, as tasks get it
    sources: Sources  # the ground side's, readable by the workers
    other_sources: Sources  # the separate sides'
    router: Router  # the ground side's
    groups: dict[int, list[Routed]]  # by id of the side
    group_rows: int  # the items of a typical group
    space: Vectors | None  # what k-means clusters; None for random or labelled clusters
    options_slot: int  # -1 for none
    labels_slot: int  # likewise

    @property
    def scratch(self) -> Scratch:
        return self.context.ground.store.scratch

    @property
    def ground_groups(self) -> list[Routed]:
        return self.groups[id(self.context.ground)]

    def route_of_label(self, label: int) -> int:
        assert isinstance(self.router, ByLabel)
        return int(self.router.table[label])

    def rows_on(self, side: Side, route: int) -> Group:
        """A side's rows on one route; none if it was not regrouped."""
        groups = [routed.group for routed in self.groups.get(id(side), []) if routed.route == route]
        return sum(groups, ())

    def gather(self, phase: str, name: str, items: np.ndarray) -> list[Nominees]:
        """Copy the rows of some ascending items to scratch, as nominees that rank last."""
        found = gather(self.runner, phase, self.context.ground.store, name, self.sources, items)
        return [
            Nominees(extent=extent, group=-1, items=own, scores=np.full(len(own), -np.inf))
            for extent, own in found
        ]


def lay_out(
    runner: Runner,
    scratch: Scratch,
    job: Job,
    *,
    labels: Labels | None = None,
    by_kmeans: bool = False,
    options: GroundSet | None = None,
    sample_ground: bool = True,
    apart: np.ndarray | None = None,
    prefix: str = "",
) -> Workspace:
    """Route the items by `labels`, by k-means, or else at random.

    `options` is a further input to travel with the rows. With `apart`, a route stays one group
    however large, and the labels that it marks have one each. `prefix` tells the files from those
    of other calls.
    """
    detached = Detached(job.model, [source for source in (options, labels) if source is not None])
    with runner.phase("partition"):
        detached.stage(runner, scratch)
        runner.check_workers(source.url for side in detached.sources for source in side.values())
    seed, n_routes = job.problem.seed, math.ceil(job.n_items / job.group_rows)
    context = detached.context(scratch, seed)
    ground, sides = context.ground, list(zip(context.sides, detached.sources, strict=True))
    for number, (side, sources) in enumerate(sides):
        if sample_ground or side is not ground:
            _survey(runner, context, side, sources, f"{prefix}sample-{number}", n_routes)

    space = lead_vectors(context.model) if by_kmeans else None
    router: Router = AtRandom(n_routes, seed)
    if labels is not None:
        counts = labels.sizes if apart is None else np.where(apart, math.inf, labels.sizes)
        runs = batches(counts.tolist(), job.group_rows)
        n_routes = len(runs)
        router = ByLabel(detached.slot(labels), np.repeat(range(n_routes), list(map(len, runs))))
    elif space is not None:
        router = NearestCentre.fit(
            runner, ground.store, name=f"{prefix}centres", sample=ground.sample,
            slot=slot_of(space.ground), metric=space.metric, k=n_routes, seed=seed,
        )  # fmt: skip

    groups = {}
    for number, (side, sources) in enumerate(sides):
        if side is ground:
            own = router
        elif not any(context.side(coverage.similarity) is side for coverage in context.linked):
            continue  # its sample is all that tasks read
        elif isinstance(router, NearestCentre) and space and context.side(space) is side:
            own = replace(router, slot=slot_of(space.others))
        else:
            own = AtRandom(n_routes, seed)
        routes = regroup(runner, side.store, f"{prefix}rows-{number}", sources, own, n_routes)
        groups[id(side)] = [
            Routed(route, group)
            for route, whole in enumerate(routes)
            for group in (cut_oversized(whole, job.group_rows) if apart is None else [whole])
        ]
    return Workspace(
        runner=runner,
        context=context,
        shared=runner.share(context),
        sources=detached.sources[0],
        other_sources={slot: of for side in detached.sources[1:] for slot, of in side.items()},
        router=router,
        groups=groups,
        group_rows=job.group_rows,
        space=space,
        options_slot=detached.slot(options),
        labels_slot=detached.slot(labels),
    )


def spare_rates(n_items: int) -> dict[int, float]:
    """By stream, the shares of a linked side's rows that its survey keeps."""
    rates = {}
    if n_items >= _SPARE_ONE_IN * _FEWEST_SPARE_ROWS:
        rates[SAMPLE_STREAM] = 1 / _SPARE_ONE_IN
    if n_items >= _SPARE_ONE_IN * _MEASURED_SPARE_ROWS // 2:
        rates[MEASURE_STREAM] = min(1 / _SPARE_ONE_IN, _MEASURED_SPARE_ROWS / n_items)
    return rates


def _survey(
    runner: Runner, context: Context, side: Side, sources: Sources, name: str, n_routes: int
) -> None:
    """Give the side its sample, and the context the mean rows that sums over that side need."""
    averaged = [of for of in context.needs.summed if context.side(of) is side and of.linear]
    size = max(SAMPLE_ROWS, kmeans.SAMPLE_PER_CENTRE * n_routes)
    # A sample would miss most of a given sparse kernel.
    tables = [c.similarity for c in context.needs.coverages if isinstance(c.similarity, Table)]
    if side.n_items <= WHOLE_UP_TO * size or any(context.side(table) is side for table in tables):
        size = side.n_items
    slots = [(slot_of(similarity.others), similarity.metric.prepare) for similarity in averaged]
    linked = any(c.weights is None and context.side(c.similarity) is side for c in context.linked)
    rates = spare_rates(side.n_items) if linked and size < side.n_items else {}
    found = survey(runner, side.store, name, sources, size, context.seed, slots, rates)
    side.sample, side.sample_rate, side.spares = found.sample, size / side.n_items, found.spares
    if side.n_items > size > _WORTH_NARROWING * BRIEF_ROWS:
        side.brief = narrow(
            runner, side.store, f"{name}-brief", found.sample, BRIEF_ROWS, context.seed
        )
    context.means += zip(averaged, found.means, strict=True)

"""Step 1: survey the inputs, and regroup them into the groups that tasks work on."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dsubmod.functions.base import SetFunction
from dsubmod.kernels import kmeans
from dsubmod.kernels.centres import NearestCentre
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.similarity import Table, Vectors
from dsubmod.optimize.values import as_input, to_digits
from dsubmod.runtime import Runner, Scratch
from dsubmod.scale.context import Context, Detached, Side, needs_mean, slot_of
from dsubmod.scale.linked.sizes import SAMPLE_ROWS, Sizes, linked_coverages
from dsubmod.scale.pool import Pool
from dsubmod.shuffle.items import batches
from dsubmod.shuffle.parts import Group, PartStore, Sources
from dsubmod.shuffle.regroup import AtRandom, ByLabel, Router, cut_oversized, regroup
from dsubmod.shuffle.survey import survey
from dsubmod.sources import open_ground_set
from dsubmod.stores import GroundSet

STATE, GROUP, COST = 0, slice(1, 4), slice(4, 7)  # the columns of the options input
FREE, EXCLUDED, HELD = range(3)


class Routed(NamedTuple):
    route: int
    group: Group


@dataclass
class Workspace:
    """The driver's view of a partitioned job."""

    runner: Runner
    sizes: Sizes
    context: Context
    shared: Any  # the context, as tasks get it
    sources: Sources  # the ground side's, readable by the workers
    groups: dict[int, list[Routed]]  # by id of the side
    space: Vectors | None  # what k-means clusters; None for random or labelled clusters
    options_slot: int
    labels_slot: int
    router: Router
    other_sources: Sources  # the separate sides'
    mean_weights: list[float]  # of each linked coverage
    pool: Pool | None = None  # the latest candidates, among which are the result's picks

    @property
    def scratch(self) -> Scratch:
        return self.context.ground.store.scratch

    @property
    def ground_groups(self) -> list[Routed]:
        return self.groups[id(self.context.ground)]

    def route_of_label(self, label: int) -> int:
        assert isinstance(self.router, ByLabel)
        return int(self.router.table[label])

    def groups_near(self, side: Side, numbers: range | None) -> list[Group]:
        """A side's groups: all, or those that go with a run of the ground's groups."""
        own, ground = self.groups[id(side)], self.ground_groups
        if numbers is None or side is self.context.ground:
            return [own[number].group for number in numbers or range(len(own))]
        low = ground[numbers.start].route if numbers.start else 0
        high = ground[numbers.stop].route if numbers.stop < len(ground) else math.inf
        return [routed.group for routed in own if low <= routed.route < high]


def lead_vectors(function: SetFunction) -> Vectors | None:
    """The vectors that k-means should cluster, if the function reads any."""
    similarities = [*(c._similarity for c in linked_coverages(function)), function._lead()]
    return next(
        (similarity for similarity in similarities if isinstance(similarity, Vectors)), None
    )


def lay_out(
    runner: Runner,
    scratch: Scratch,
    sizes: Sizes,
    problem: Problem,
    partition: str | np.ndarray | GroundSet,
    prefix: str = "",
) -> Workspace:
    """`partition` is "kmeans", "random", labels from 0 up, or a separable function's labels."""
    function, seed = sizes.function, problem.seed
    labels = as_input("partition", partition) if isinstance(partition, np.ndarray) else partition
    separable = isinstance(partition, GroundSet)
    options = None if separable else _options(problem, forced=not function._inputs())
    extra = [source for source in (options, labels) if isinstance(source, GroundSet)]
    detached = Detached(function, extra)
    function = detached.function

    with runner.phase("partition"):
        all_sources = [
            {slot: source.staged(runner, scratch) for slot, source in sources.items()}
            for sources in (detached.ground, *(sources for _, sources in detached.others))
        ]
        runner.check_workers(source.url for sources in all_sources for source in sources.values())
    sides = [
        Side(next(iter(sources.values())).n_items, PartStore.of(scratch, sources))
        for sources in all_sources
    ]
    others = [(of, side) for (of, _), side in zip(detached.others, sides[1:], strict=True)]
    context = Context(function, seed, sides[0], others)
    linked = [context.side(coverage._similarity) for coverage in linked_coverages(function)]
    space = lead_vectors(function) if isinstance(partition, str) and partition == "kmeans" else None
    n_routes = math.ceil(problem.n_items / sizes.group_rows)

    tables = [c._similarity for c in function._coverages() if isinstance(c._similarity, Table)]
    for number, (side, sources) in enumerate(zip(sides, all_sources, strict=True)):
        if separable and side is context.ground and not function._by_index():
            continue
        averaged = [s for s in function._surveyed() if context.side(s) is side and needs_mean(s)]
        size = max(SAMPLE_ROWS, kmeans.SAMPLE_PER_CENTRE * n_routes)
        if side.n_items <= 2 * size or any(context.side(table) is side for table in tables):
            size = side.n_items
        found = survey(
            runner, side.store, f"{prefix}sample-{number}", sources, size, seed,
            [(slot_of(similarity.others), similarity.metric.prepare) for similarity in averaged],
        )  # fmt: skip
        side.sample, side.sample_rate = found.sample, size / side.n_items
        context.means += zip(averaged, found.means, strict=True)

    router: Router = AtRandom(n_routes, seed)
    if isinstance(labels, GroundSet):
        counts = np.bincount(labels.read(0, labels.n_items, np.int64)[:, 0])
        runs = batches(counts.tolist(), sizes.group_rows)
        n_routes = len(runs)
        router = ByLabel(detached.slot(labels), np.repeat(range(n_routes), list(map(len, runs))))
    elif space is not None:
        router = NearestCentre.fit(
            runner, sides[0].store, f"{prefix}centres", sides[0].sample, slot_of(space.ground),
            space.metric, n_routes, seed,
        )  # fmt: skip

    groups = {}
    for number, (side, sources) in enumerate(zip(sides, all_sources, strict=True)):
        own = router
        if number and not any(side is other for other in linked):
            continue
        if number:
            own = AtRandom(n_routes, seed)
            if isinstance(router, NearestCentre) and space and context.side(space) is side:
                own = NearestCentre(router.centres, slot_of(space.others), space.metric)
        routes = regroup(runner, side.store, f"{prefix}rows-{number}", sources, own, n_routes)
        groups[id(side)] = [
            Routed(route, part)
            for route, group in enumerate(routes)
            for part in ([group] if separable else cut_oversized(group, sizes.group_rows))
        ]
    slots = [detached.slot(s) if isinstance(s, GroundSet) else -1 for s in (options, labels)]
    other_sources = {slot: s for sources in all_sources[1:] for slot, s in sources.items()}
    mean_weights = [_mean(coverage._weights) for coverage in linked_coverages(sizes.function)]
    return Workspace(
        runner, sizes, context, runner.share(context), all_sources[0], groups, space,
        slots[0], slots[1], router, other_sources, mean_weights,
    )  # fmt: skip


def _mean(weights: GroundSet | None) -> float:
    return (
        1.0 if weights is None else float(weights.read(0, weights.n_items).mean(dtype=float)) or 1.0
    )


def _options(problem: Problem, forced: bool) -> GroundSet | None:
    """The options that differ by item, to travel with the rows; if `forced`, even none."""
    given = problem.costs is not None or problem.quotas is not None
    if not (forced or given or len(problem.initial) or len(problem.excluded)):
        return None
    width = COST.stop if problem.costs is not None else GROUP.stop if given else 1
    table = np.zeros((problem.n_items, width), np.float32)
    if problem.costs is not None:
        table[:, COST] = to_digits(problem.costs)
    if problem.quotas is not None:
        table[:, GROUP] = to_digits(problem.quotas.groups)
    table[problem.excluded, STATE] = EXCLUDED
    if problem.costs is not None:
        table[problem.costs > problem.budget, STATE] = EXCLUDED
    table[problem.initial, STATE] = HELD
    return open_ground_set(table, "options")

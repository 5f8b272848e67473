"""Steps 4 and 5: greedy over the candidates, coarse to fine, so every prefix is a good selection.

Each level holds the picks of the coarser ones, adds its own on a kernel whose reach suits them,
improves those by swaps and puts them in greedy order. A level too large for one task is merged in
regions: side by side if they are apart in space, and else in rounds, each given the ones before.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsubmod import core
from dsubmod.functions.facility_location import best_similarities
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.scope import Edges
from dsubmod.optimize.solve import Outcome, run_greedy, solve
from dsubmod.runtime import Arrays, heartbeat
from dsubmod.scale.context import Context, LazyRows, Samples, TaskScope
from dsubmod.scale.linked import link
from dsubmod.scale.linked.link import Sampling, StoredLink
from dsubmod.scale.linked.screen import shortlist
from dsubmod.scale.linked.sizes import SAMPLE_ROWS, Level, linked_coverages
from dsubmod.scale.nominate import essentials
from dsubmod.scale.pool import Batch, Pool
from dsubmod.scale.workspace import Workspace
from dsubmod.shuffle.items import MEASURE_STREAM, ROUTE_STREAM, SAMPLE_STREAM, contains, uniform
from dsubmod.shuffle.parts import group_size
from dsubmod.sources import union

SWAP_PASSES = 3
_MEASURED_ITEMS = 30_000
_LARGEST_ERROR = 0.001  # the value's standard error, as a share: a fifth of the promised 0.5%
_NOTHING = np.empty(0, np.int64)


class Region(NamedTuple):
    candidates: np.ndarray
    groups: range | None  # the ground groups whose items it serves; None for all
    share: float  # of the level's picks


class Pace(NamedTuple):
    """When a merge stops short of the whole budget."""

    spent: float = math.inf
    n_picks: float = math.inf


class Merger:
    """Runs the merges of one job on one pool of candidates."""

    def __init__(self, workspace: Workspace, pool: Pool, name: str) -> None:
        self.workspace, self.pool, self.name = workspace, pool, name
        self._coverages = range(len(linked_coverages(workspace.context.function)))
        self._anchors = workspace.context.function._anchors()
        self._n_steps = 0

    def _next_name(self) -> str:
        self._n_steps += 1
        return f"{self.name}/step-{self._n_steps}"

    def pick(self, problem: Problem, n_picks: int) -> Outcome:
        """Solve the problem, which is expected to take `n_picks` picks; a target gets that many."""
        sizes, pool = self.workspace.sizes, self.pool
        picks, gains, value = _NOTHING, np.empty(0), math.nan
        levels = sizes.levels(n_picks, int((~contains(problem.initial, pool.items)).sum()))
        open_ended = problem.budget == math.inf

        def advance(level: Level, regions: Sequence[Region], upto: float) -> None:
            """Pick until the share `upto` of the job is done."""
            nonlocal picks, gains, value
            rest, paces = problem.after(picks), [Pace()]
            if upto < 1 or open_ended or len(regions) > 1:
                left = upto * n_picks - len(picks)
                if not open_ended:
                    left = upto * problem.budget - problem.cost_of(picks)
                ends = left * np.cumsum([0, *(region.share for region in regions)])
                steps = np.diff(
                    ends if problem.costs is not None and not open_ended else ends.round()
                )
                paces = [Pace(n_picks=step) if open_ended else Pace(step) for step in steps]
            more, more_gains, value = self._merge(rest, level, regions, paces, len(picks) == 0)
            picks, gains = np.append(picks, more), np.append(gains, more_gains)

        for level in levels:
            last, upto = level is levels[-1], level.n_picks / max(n_picks, 1)
            candidates = self._candidates(problem.after(picks), level.n_candidates, last)
            if level.n_screened:
                candidates = self._shortlist(problem, level)
            if level.n_regions == 1:
                advance(level, [Region(candidates, None, 1)], 1 if last else upto)
            elif level.n_neighbors and self._has_regions():
                advance(level, self._regions(level, candidates, picks), upto)
                if last and not open_ended and self._may_go_on(problem, picks):
                    closing, candidates = self._closing_level(level, problem, picks)
                    advance(closing, [Region(candidates, None, 1)], 1)
            else:
                start = len(picks) / max(n_picks, 1)
                draws = uniform(candidates, problem.seed + 1, ROUTE_STREAM) * level.n_regions
                for turn in range(level.n_regions):
                    own, final = candidates[draws.astype(int) == turn], turn + 1 == level.n_regions
                    if last and final:  # it must be able to fill the budget by itself
                        rest = problem.after(picks)
                        own = union(own, self._candidates(rest, n_picks - len(picks), True))
                    done = upto if final else start + (upto - start) * (turn + 1) / level.n_regions
                    fewer = level._replace(n_neighbors=-(-level.n_neighbors // level.n_regions))
                    advance(fewer, [Region(own, None, 1)], done)
        return Outcome(picks, gains, value, exact=False)

    def _candidates(self, problem: Problem, count: int, last: bool) -> np.ndarray:
        pool = self.pool
        eligible = ~contains(problem.initial, pool.items) & ~contains(problem.excluded, pool.items)
        if problem.quotas is not None:
            eligible &= problem.quotas.maximums[problem.quotas.groups[pool.items]] > 0
        candidates = pool.best(max(count, 1), eligible)
        if last and problem.quotas is not None and len(candidates) < eligible.sum():
            within = pool.items[essentials(replace(problem.on(pool.items), outer_reserve=None))]
            candidates = union(candidates, within)
        return candidates

    def _shortlist(self, problem: Problem, level: Level) -> np.ndarray:
        """Those that do best on the whole job, and for variety some that did best in a cluster."""
        screened, n_local = (
            self._candidates(problem, level.n_screened, False),
            level.n_candidates // 3,
        )
        fixed = union(problem.initial, *self._anchors)
        best = shortlist(
            self.workspace, self.pool, self._next_name(), problem, level, screened, fixed,
            level.n_candidates - n_local,
        )  # fmt: skip
        return union(best, self._candidates(problem, n_local, True))

    def _has_regions(self) -> bool:
        """Whether the groups are neighbourhoods for every linked term."""
        coverages = linked_coverages(self.workspace.context.function)
        return all(coverage._similarity is self.workspace.space for coverage in coverages)

    def _regions(self, level: Level, candidates: np.ndarray, picks: np.ndarray) -> list[Region]:
        """Runs of groups. Each gets the picks that merging the clusters by gain would give it."""
        pool, groups = self.pool, self.workspace.ground_groups
        sizes = np.array([group_size(routed.group) for routed in groups])
        region_of = ((np.cumsum(sizes) - sizes / 2) * level.n_regions // sizes.sum()).astype(int)

        def regions_of(items: np.ndarray) -> np.ndarray:
            return region_of[pool.groups[pool.places(items)]]

        def counts(items: np.ndarray) -> np.ndarray:
            return np.bincount(regions_of(items), minlength=level.n_regions)

        leading = pool.best(
            level.n_picks, contains(candidates, pool.items) | np.isin(pool.items, picks)
        )
        wanted = np.maximum(counts(leading) - counts(picks), 0) + 1e-9
        homes = regions_of(candidates)
        used = [region for region in range(level.n_regions) if (homes == region).any()]
        return [
            Region(
                candidates[homes == region],
                range(*np.searchsorted(region_of, [region, region + 1])),
                wanted[region] / wanted[used].sum(),
            )
            for region in used
        ]

    def _may_go_on(self, problem: Problem, picks: np.ndarray) -> bool:
        rest = problem.after(picks)
        if problem.stop != "budget" and not len(rest.reserve.items):
            return False
        return bool(rest.on(self.pool.items).limits().admitted().any())

    def _closing_level(
        self, level: Level, problem: Problem, picks: np.ndarray
    ) -> tuple[Level, np.ndarray]:
        """One task's worth, for what regions left of the budget when their picks clashed."""
        rest = problem.after(picks)
        wanted = self.workspace.sizes.n_candidates(rest.expected_picks())
        candidates = self._candidates(rest, wanted, True)
        n_items = min(level.n_items, problem.n_items) // level.n_regions
        return level._replace(n_items=n_items), candidates

    def _merge(
        self,
        problem: Problem,
        level: Level,
        regions: Sequence[Region],
        paces: Sequence[Pace],
        first: bool,
    ) -> tuple[np.ndarray, np.ndarray, float]:
        name, held = self._next_name(), problem.initial
        links: list[list[StoredLink]] = [[] for _ in regions]
        if level.n_neighbors:
            links = self._link(name, level, regions, held)
        tasks = []
        for region, own, pace in zip(regions, links, paces, strict=True):
            items = union(region.candidates, held, *self._anchors)
            n_samples = min(level.n_items, SAMPLE_ROWS // 4) if own else level.n_items
            part = problem.on(items)
            tasks.append(
                (self.workspace.shared, self.pool.batch(items), own, n_samples, part, pace, first)
            )
        results = self.workspace.runner.map(
            "merge", _merge_region, tasks, name=f"{name}/merge", n_bytes=level.n_bytes
        )
        if len(results) == 1:
            return results[0]["picks"], results[0]["gains"], float(results[0]["value"][0])
        return (*_interleave(problem, results), math.nan)

    def _link(
        self, name: str, level: Level, regions: Sequence[Region], held: np.ndarray
    ) -> list[list[StoredLink]]:
        workspace, by_coverage = self.workspace, []
        for number in self._coverages:
            _, space, side = link.coverage_and_side(workspace.context, number)
            own = f"{name}/{number}"
            n_linked = min(level.n_items, side.n_items)
            cover, anchors = self._fixed_targets("link", own, number, n_linked, held, self._anchors)
            work = []
            for at, region in enumerate(regions):
                targets = link.index_items(
                    workspace, "link", f"{own}/index-{at}", number, self.pool, region.candidates,
                    level.n_neighbors, level.recall, n_linked // len(regions) + 1, region.groups,
                )  # fmt: skip
                work.append((workspace.groups_near(side, region.groups), [targets, *anchors]))
            rate = 1 if 2 * level.n_items > side.n_items else level.n_items / side.n_items
            # A sampled candidate would count its own perfect cover many times over.
            certain = _NOTHING
            if rate < 1 and not space.separate:
                certain = union(*(region.candidates for region in regions))
            sampling = Sampling(rate, SAMPLE_STREAM, certain)
            by_coverage.append(
                link.link_regions(workspace, "link", own, number, work, cover, sampling)
            )
        return [list(links) for links in zip(*by_coverage, strict=True)]

    def _fixed_targets(
        self,
        phase: str,
        name: str,
        number: int,
        n_linked: int,
        held: np.ndarray,
        sets: Sequence[np.ndarray],
        recall: float = link.HELD_RECALL,
    ) -> tuple[link.Lookup | None, list[link.Lookup]]:
        def index(at: int, items: np.ndarray) -> link.Lookup:
            own = f"{name}/fixed-{at}"
            return link.index_items(
                self.workspace, phase, own, number, self.pool, items, 1, recall, n_linked
            )

        sets = [held, *sets]
        targets = [index(at, items) if len(items) else None for at, items in enumerate(sets)]
        return targets[0], [target for target in targets[1:] if target is not None]

    def measure(
        self, initial: np.ndarray, picks: np.ndarray, whole: bool = False
    ) -> tuple[float, float]:
        """The value without and with the picks, on a fresh sample, or on all items if need be."""
        workspace, name, links = self.workspace, self._next_name(), []
        items = union(initial, picks, *self._anchors)
        if not len(items):
            return (workspace.context.function._empty_value(),) * 2
        for number in self._coverages:
            side, own = link.coverage_and_side(workspace.context, number)[2], f"{name}/{number}"
            sets = [np.sort(picks), initial, *self._anchors]
            rate = 1 if whole else min(1, _MEASURED_ITEMS / side.n_items)
            n_linked = math.ceil(rate * side.n_items)
            _, targets = self._fixed_targets(
                "measure", own, number, n_linked, _NOTHING, sets, 0.995
            )
            work = [(workspace.groups_near(side, None), targets)]
            sampling = Sampling(rate, MEASURE_STREAM, _NOTHING)
            links += link.link_regions(workspace, "measure", own, number, work, None, sampling)
        task = (workspace.shared, self.pool.batch(items), links, initial, picks)
        result = workspace.runner.map("measure", _measure, [task], name=f"{name}/value")[0]
        before, after, error = result["values"].tolist()
        if error > _LARGEST_ERROR * abs(after) and not whole:
            return self.measure(initial, picks, whole=True)
        return before, after

    def measured(self, problem: Problem, outcome: Outcome) -> Outcome:
        """The outcome with a value free of the merges' bias, and gains that add up to it."""
        if not self._coverages and not math.isnan(outcome.value):
            return outcome
        return rescaled(outcome, *self.measure(problem.initial, outcome.picks))


def rescaled(outcome: Outcome, before: float, after: float) -> Outcome:
    total = outcome.gains.sum()
    factor = (after - before) / total if total else 1
    return outcome._replace(gains=outcome.gains * (factor if 0.5 < factor < 2 else 1), value=after)


def _interleave(problem: Problem, results: Sequence[Arrays]) -> tuple[np.ndarray, np.ndarray]:
    """The regions' picks in order of gain, less those that together break a limit."""
    picks, gains = (
        np.concatenate([result[key] for result in results]) for key in ("picks", "gains")
    )
    order = np.argsort(
        -(gains if problem.costs is None else gains / problem.costs[picks]), kind="stable"
    )
    items = union(picks)
    limits, kept = problem.on(items).limits(), []
    for at, place in zip(
        order.tolist(), np.searchsorted(items, picks[order]).tolist(), strict=True
    ):
        if limits.admits(place):
            limits.take(place)
            kept.append(at)
    return picks[kept], gains[kept]


def _scope(
    context: Context,
    batch: Batch,
    links: Sequence[StoredLink],
    n_samples: int,
    held: np.ndarray | None = None,
) -> TaskScope:
    store, coverages = context.ground.store, linked_coverages(context.function)
    by_id = {
        id(coverage): link.read_link(store.scratch, stored, batch.items)
        for coverage, stored in zip(coverages, links, strict=False)
    }
    rows = LazyRows(lambda: batch.read(store))
    return TaskScope(Samples(context, n_samples), batch.items, rows, links=by_id, held=held)


def _merge_region(
    context: Context,
    batch: Batch,
    links: Sequence[StoredLink],
    n_samples: int,
    problem: Problem,
    pace: Pace,
    first: bool,
) -> Arrays:
    function = context.function
    objective = function._objective(_scope(context, batch, links, n_samples, problem.initial))
    offset = function._empty_value()
    if first and pace == Pace():
        outcome = solve(objective, problem, offset)
    else:
        outcome = run_greedy(objective, problem, offset, pause=pace.spent, max_picks=pace.n_picks)
    # A dense merge that stops short is a prefix of the result, which is best as greedy made it.
    if len(outcome.picks) and (links or (pace == Pace() and linked_coverages(function))):
        outcome = _improve(objective, problem, outcome, offset, pace)
    value = np.array([outcome.value])
    return {"picks": batch.items[outcome.picks], "gains": outcome.gains, "value": value}


def _improve(
    objective: core.Objective, problem: Problem, outcome: Outcome, offset: float, pace: Pace
) -> Outcome:
    """Swap picks for better ones, then rank them by their true gains."""
    picks = outcome.picks.copy()
    if problem.stop == "budget" and (problem.costs is None or problem.budget < math.inf):
        kinds = 0 if problem.quotas is None else problem.quotas.groups
        kinds = np.where(problem.allowed(), kinds, -1).astype(np.int32)
        # What is left of the budget is not free while other merges or minimums count on it.
        final = pace == Pace() and problem.costs is not None
        slack = max(problem.budget * (1 - 1e-9) - problem.cost_of(picks), 0) if final else 0
        objective.improve(
            picks, problem.initial, kinds, SWAP_PASSES, lambda _: heartbeat(), None, problem.costs,
            slack,
        )  # fmt: skip
        if final:  # swaps may have saved enough for more
            picks = np.append(picks, run_greedy(objective, problem.after(picks)).picks)
    objective.drop_hopes()
    others = np.setdiff1d(np.arange(problem.n_items), picks, assume_unique=True)
    among = Problem(
        problem.n_items, math.inf, problem.initial, others, problem.costs,
        submodular=problem.submodular,
    )  # fmt: skip
    return run_greedy(objective, among, offset)


def _measure(
    context: Context,
    batch: Batch,
    links: Sequence[StoredLink],
    initial: np.ndarray,
    picks: np.ndarray,
) -> Arrays:
    function = context.function
    scope = _scope(context, batch, links, 2 * SAMPLE_ROWS if not links else SAMPLE_ROWS // 4)
    objective, offset = function._objective(scope), function._empty_value()
    objective.start_from(np.searchsorted(batch.items, initial))
    before = objective.value
    for pick in np.searchsorted(batch.items, picks):
        objective.add(pick)
    variance = 0.0
    for coverage, stored in zip(linked_coverages(function), links, strict=True):
        edges, terms, *_ = scope.link(coverage)
        if stored.sampled and len(terms.floor):
            assert isinstance(edges, Edges)
            worth = terms.worth(best_similarities(edges))
            variance += len(worth) * (
                worth.var() if coverage._weights is None else (worth**2).mean()
            )
    return {"values": np.array([offset + before, offset + objective.value, variance**0.5])}

"""Merging on links, coarse to fine, so that every prefix is a good selection.

Each level holds the picks of the coarser ones, adds its own on a kernel whose reach suits them,
improves those by swaps and puts them in greedy order. A level too large for one task is merged in
regions, side by side, if the groups are neighbourhoods.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from dsubmod import core
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.scope import Edges, Link, best_similarities
from dsubmod.optimize.search import swap_kinds
from dsubmod.optimize.solve import Outcome, run_greedy
from dsubmod.runtime import Arrays, heartbeat
from dsubmod.scale.context import Context
from dsubmod.scale.linked.link import Linker, Sampling, StoredLink, read_link
from dsubmod.scale.linked.screen import shortlist
from dsubmod.scale.linked.sizes import LINKED_PICKS, SIDE_SAMPLE_ROWS, LinkedSizes, links_all
from dsubmod.scale.merge import Merger, MergeTask, Pace, Progress, Region, batch_scope, values_of
from dsubmod.scale.pool import Batch, Pool
from dsubmod.scale.sizes import Level
from dsubmod.scale.workspace import Workspace
from dsubmod.shuffle.items import MEASURE_STREAM, SAMPLE_STREAM, contains
from dsubmod.shuffle.parts import group_size
from dsubmod.sources import union

_SWAP_PASSES = 3  # at most; each costs a pass over all candidates, for fewer and fewer swaps
_LOCAL_ONE_IN = 3  # of a shortlist, one in so many is chosen by its cluster, for variety
# The share of items that must find their nearest held item, or pick. A miss understates the cover
# so far, or the value that is reported.
_HELD_RECALL, _MEASURE_RECALL = 0.97, 0.995
# While few are held beside the picks to come, only an item's close ones matter. Those are found.
_FEW_HELD_ALLOWANCE, _FEW_HELD_ONE_IN = 0.1, 6  # off the level's recall
_PICKS_RECALL = 0.95  # in the search, where a miss makes a pick seem easier to replace
_MEASURED_ITEMS = 12_000  # a fresh sample, which as a rule keeps within the error below
_LARGEST_ERROR = 0.001  # the value's standard error, as a share: a fifth of the promised 0.5%


class LinkedMerger(Merger):
    sizes: LinkedSizes

    def __init__(
        self, workspace: Workspace, sizes: LinkedSizes, pool: Pool, name: str, linkers: list[Linker]
    ) -> None:
        super().__init__(workspace, sizes, pool, name)
        self.linkers = linkers

    def on(self, pool: Pool, sizes: LinkedSizes) -> LinkedMerger:
        """A merger for another pool, as one of this one's steps."""
        return LinkedMerger(self.workspace, sizes, pool, self.next_name(), self.linkers)

    def run_level(self, progress: Progress, level: Level, candidates: np.ndarray) -> None:
        problem = progress.problem
        if level.n_screened:
            candidates = self._shortlist(problem, level)
        if level.n_regions == 1 or not level.n_neighbors or not self._has_regions():
            # In rounds, each has a share of the candidates, and so of an item's neighbours.
            fewer = level._replace(n_neighbors=math.ceil(level.n_neighbors / level.n_regions))
            super().run_level(progress, fewer, candidates)
            return
        regions = self._regions(level, candidates, progress.picks)
        self.advance(progress, level, regions, progress.share_at(level))
        last = level.n_picks == progress.n_picks
        if last and problem.budget < math.inf and self._may_go_on(progress.rest):
            self._close(progress, level)

    def _shortlist(self, problem: Problem, level: Level) -> np.ndarray:
        """Those that do best on the whole job, and some that did best in a cluster."""
        n_local = level.n_candidates // _LOCAL_ONE_IN
        screened = self.candidates(problem, level.n_screened, last=False)
        best = shortlist(self, self.sizes, problem, level, screened, level.n_candidates - n_local)
        return union(best, self.candidates(problem, n_local, last=True))

    def _has_regions(self) -> bool:
        """Whether the groups are neighbourhoods for every linked term."""
        return all(linker.space is self.workspace.space for linker in self.linkers)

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
            level.n_picks, contains(candidates, pool.items) | contains(np.sort(picks), pool.items)
        )
        wanted = np.maximum(counts(leading) - counts(picks), 0) + 1e-9
        homes = regions_of(candidates)
        used = [region for region in range(level.n_regions) if (homes == region).any()]
        return [
            Region(
                candidates=candidates[homes == region],
                groups=range(*np.searchsorted(region_of, [region, region + 1])),
                share=wanted[region] / wanted[used].sum(),
            )
            for region in used
        ]

    def _may_go_on(self, rest: Problem) -> bool:
        if rest.stop != "budget" and not len(rest.reserve.items):
            return False
        return bool(rest.on(self.pool.items).limits().admitted().any())

    def _close(self, progress: Progress, level: Level) -> None:
        """One task's worth, for what regions left of the budget when their picks clashed."""
        rest = progress.rest
        candidates = self.candidates(
            rest, self.sizes.n_candidates(rest.expected_picks()), last=True
        )
        n_items = min(level.n_items, rest.n_items) // level.n_regions
        self.advance(progress, level._replace(n_items=n_items), [Region(candidates)], 1)

    def merge(
        self, level: Level, regions: Sequence[Region], tasks: Sequence[MergeTask], held: np.ndarray
    ) -> list[Arrays]:
        name, workspace = self.next_name(), self.workspace
        n_samples = min(level.n_items, SIDE_SAMPLE_ROWS) if level.n_neighbors else level.n_items
        links = self.links(name, level, regions, held)
        calls = [
            (workspace.shared, task, own, n_samples) for task, own in zip(tasks, links, strict=True)
        ]
        results = workspace.runner.map(
            "merge", _merge, calls, name=f"{name}/merge", n_bytes=level.n_bytes
        )
        files = [file for own in links for link in own for file in link.names]
        workspace.runner.discard(workspace.scratch, files)
        return results

    def links(
        self,
        name: str,
        level: Level,
        regions: Sequence[Region],
        held: np.ndarray,
        picks: np.ndarray | None = None,
    ) -> list[list[StoredLink]]:
        """Each region's link for each term; with `picks`, to the nearest of those as well."""
        by_term = [
            self._link(linker, f"{name}/{linker.number}", level, regions, held, picks)
            for linker in self.linkers
            if level.n_neighbors
        ]
        return [[links[at] for links in by_term] for at in range(len(regions))]

    def _link(
        self,
        linker: Linker,
        name: str,
        level: Level,
        regions: Sequence[Region],
        held: np.ndarray,
        picks: np.ndarray | None,
    ) -> list[StoredLink]:
        """One term's link for each region."""
        n_items = linker.side.n_items
        n_linked = min(level.n_items, n_items)
        index = partial(linker.index, "link", self.pool)
        nearest = partial(index, k=1, recall=_HELD_RECALL, n_searches=n_linked)
        few = _FEW_HELD_ONE_IN * len(held) <= level.n_picks
        recall = level.recall - _FEW_HELD_ALLOWANCE if few else _HELD_RECALL
        cover = nearest(f"{name}/held", held, recall=recall) if len(held) else None
        anchors = [nearest(f"{name}/anchors-{at}", own) for at, own in enumerate(self.anchors)]
        certain, work = [region.candidates for region in regions], []
        if picks is not None:
            anchors.append(nearest(f"{name}/picks", picks, k=LINKED_PICKS, recall=_PICKS_RECALL))
            certain.append(picks)
        for at, region in enumerate(regions):
            lookup = index(
                f"{name}/index-{at}",
                region.candidates,
                k=level.n_neighbors,
                recall=level.recall,
                graph_recall=self.sizes.graph_recall(level),
                n_searches=n_linked // len(regions) + 1,
                region=region.groups,
            )
            work.append((region.groups, [lookup, *anchors]))
        sampling = Sampling(rate=1, stream=SAMPLE_STREAM)
        if not links_all(level.n_items, n_items):
            sampling = sampling._replace(rate=level.n_items / n_items)
            if not linker.space.separate:
                # A sampled candidate would count its own perfect cover many times over.
                sampling = sampling._replace(certain=union(*certain))
        return linker.link("link", name, work, cover, sampling)

    def measure(
        self, initial: np.ndarray, picks: np.ndarray, whole: bool = False
    ) -> tuple[float, float]:
        if not len(union(initial, picks, *self.anchors)):
            return (self.workspace.context.model.empty_value(),) * 2
        n_samples = math.inf if whole else _MEASURED_ITEMS
        while True:
            before, after, error = self._measure(initial, picks, n_samples)
            if not error > _LARGEST_ERROR * abs(after):
                return before, after
            n_samples *= 2 * (error / (_LARGEST_ERROR * abs(after))) ** 2 if after else math.inf

    def _measure(self, initial: np.ndarray, picks: np.ndarray, n_samples: float) -> list[float]:
        """The values without and with the picks, and the standard error of the latter."""
        workspace, name, links = self.workspace, self.next_name(), []
        items = union(initial, picks, *self.anchors)
        sets = [own for own in (np.sort(picks), initial, *self.anchors) if len(own)]
        for linker in self.linkers:
            prefix, n_items = f"{name}/{linker.number}", linker.side.n_items
            rate = 1 if links_all(n_samples, n_items) else n_samples / n_items
            nearest = partial(
                linker.index, "measure", self.pool, k=1, recall=_MEASURE_RECALL,
                n_searches=math.ceil(rate * n_items),
            )  # fmt: skip
            lookups = [nearest(f"{prefix}/set-{at}", own) for at, own in enumerate(sets)]
            sampling = Sampling(rate=rate, stream=MEASURE_STREAM)
            links += linker.link("measure", prefix, [(None, lookups)], None, sampling)
        call = (workspace.shared, self.pool.batch(items), links, initial, picks)
        result = workspace.runner.map("measure", _measure, [call], name=f"{name}/value")[0]
        return result["values"].tolist()


def _read_links(context: Context, batch: Batch, links: Sequence[StoredLink]) -> dict[int, Link]:
    return {
        id(coverage): read_link(context.ground.store.scratch, stored, batch.items)
        for coverage, stored in zip(context.linked, links, strict=False)
    }


def _merge(
    context: Context, task: MergeTask, links: Sequence[StoredLink], n_samples: int
) -> Arrays:
    model, batch, problem = context.model, task.batch, task.problem
    # The scope gets no name, so that the links' arrays go as soon as the objective is built.
    objective = model.objective(
        batch_scope(context, batch, n_samples, _read_links(context, batch, links), problem.initial)
    )
    offset = model.empty_value()
    outcome = task.greedy(objective, offset)
    # A dense merge that stops short is a prefix of the result, which is best as greedy made it.
    if len(outcome.picks) and (links or task.pace == Pace()):
        outcome = _improve(objective, problem, outcome, offset, task.pace)
    return task.result(outcome)


def _improve(
    objective: core.Objective, problem: Problem, outcome: Outcome, offset: float, pace: Pace
) -> Outcome:
    """Swap picks for better ones, then rank them by their true gains."""
    picks = outcome.picks.copy()
    if problem.stop == "budget" and (problem.costs is None or problem.budget < math.inf):
        kinds = swap_kinds(problem)
        # What is left of the budget is not free while other merges or minimums count on it.
        final = pace == Pace() and problem.costs is not None
        slack = max(problem.budget * (1 - 1e-9) - problem.cost_of(picks), 0) if final else 0
        objective.improve(
            picks, problem.initial, kinds, _SWAP_PASSES, lambda _: heartbeat(), None, problem.costs,
            slack,
        )  # fmt: skip
        if final:  # swaps may have saved enough for more
            picks = np.append(picks, run_greedy(objective, problem.after(picks)).picks)
    objective.drop_hopes()
    others = np.setdiff1d(np.arange(problem.n_items), picks, assume_unique=True)
    among = Problem(
        n_items=problem.n_items,
        budget=math.inf,
        initial=problem.initial,
        excluded=others,
        costs=problem.costs,
        submodular=problem.submodular,
    )
    return run_greedy(objective, among, offset)


def _measure(
    context: Context,
    batch: Batch,
    links: Sequence[StoredLink],
    initial: np.ndarray,
    picks: np.ndarray,
) -> Arrays:
    scope = batch_scope(context, batch, SIDE_SAMPLE_ROWS, _read_links(context, batch, links))
    before, after = values_of(context.model, scope, initial, picks)
    variance = 0.0
    for coverage, stored in zip(context.linked, links, strict=True):
        edges, terms, *_ = scope.link(coverage)
        if stored.sampled and len(terms.floor):
            assert isinstance(edges, Edges)
            worth = terms.worth(best_similarities(edges))
            variance += len(worth) * (
                worth.var() if coverage.weights is None else (worth**2).mean()
            )
    return {"values": np.array([before, after, variance**0.5])}

"""Merging on links, coarse to fine, so that every prefix is a good selection.

Each level holds the picks of the coarser ones, adds its own on a kernel whose reach suits them,
improves those by swaps and puts them in greedy order. A level too large for one task is merged in
`regions`, side by side, if the groups are neighbourhoods.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from dsubmod.optimize.problem import Problem
from dsubmod.runtime import Arrays
from dsubmod.scale.linked import tasks
from dsubmod.scale.linked.edges import StoredLink
from dsubmod.scale.linked.link import Linker, Sampling
from dsubmod.scale.linked.regions import Regions, regions_of
from dsubmod.scale.linked.screen import shortlist
from dsubmod.scale.linked.sizes import (
    LINKED_PICKS,
    MOST_VISITS,
    SIDE_SAMPLE_ROWS,
    LinkedSizes,
    links_all,
)
from dsubmod.scale.merge import Merger, MergeTask, Progress
from dsubmod.scale.pool import Pool
from dsubmod.scale.sizes import Level
from dsubmod.scale.workspace import Workspace
from dsubmod.shuffle.items import MEASURE_STREAM, SAMPLE_STREAM
from dsubmod.sources import union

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
        if level.n_screened:
            candidates = self._shortlist(progress.problem, level)
        if not level.side_by_side:
            # In rounds, each has a share of the candidates, and so of an item's neighbours.
            fewer = level._replace(n_neighbors=math.ceil(level.n_neighbors / level.n_regions))
            super().run_level(progress, fewer, candidates)
            return
        homes = regions_of(self.workspace, self.pool, candidates, level.n_regions)
        if homes.any():
            self._run_regions(progress, level, candidates, homes)
        else:
            super().run_level(progress, level._replace(n_regions=1), candidates)

    def _run_regions(
        self, progress: Progress, level: Level, candidates: np.ndarray, homes: np.ndarray
    ) -> None:
        name, rest, pace = self.next_name(), progress.rest, progress.pace(progress.share_at(level))
        links = self.links(name, level, candidates, rest.initial)
        regions = Regions(
            self, name, level, rest=rest, candidates=candidates, homes=homes, links=links
        )
        n_missing = max(level.n_picks - len(progress.picks), 1)
        if level.n_shortlisted:
            task = self.task(progress, regions.shortlist(n_missing, pace), pace)
            progress.add(regions.improved(self._merge(name, level, task, links)["picks"]))
        else:
            progress.add(regions.pick(n_missing, pace))
        self._discard(links)

    def _shortlist(self, problem: Problem, level: Level) -> np.ndarray:
        """Those that do best on the whole job, and some that did best in a cluster."""
        n_local = level.n_candidates // _LOCAL_ONE_IN
        screened = self.candidates(problem, level.n_screened, last=False)
        best = shortlist(self, self.sizes, problem, level, screened, level.n_candidates - n_local)
        return union(best, self.candidates(problem, n_local, last=True))

    def merge(
        self, level: Level, candidates: np.ndarray, task: MergeTask, held: np.ndarray
    ) -> Arrays:
        name = self.next_name()
        links = self.links(name, level, candidates, held)
        result = self._merge(name, level, task, links)
        self._discard(links)
        return result

    def _merge(self, name: str, level: Level, task: MergeTask, links: tasks.Links) -> Arrays:
        n_samples = min(level.n_items, SIDE_SAMPLE_ROWS) if level.n_neighbors else level.n_items
        call = (self.workspace.shared, task, links, n_samples)
        return self.workspace.runner.map(
            "merge", tasks.merge, [call], name=f"{name}/merge", n_bytes=level.n_bytes
        )[0]

    def _discard(self, links: tasks.Links) -> None:
        names = [file.name for link in links for file in link.files]
        self.workspace.runner.discard(self.workspace.scratch, names)

    def links(
        self,
        name: str,
        level: Level,
        candidates: np.ndarray,
        held: np.ndarray,
        picks: np.ndarray | None = None,
    ) -> list[StoredLink]:
        """Each term's link to the candidates; with `picks`, to the nearest of those as well."""
        return [
            self._link(linker, f"{name}/{linker.number}", level, candidates, held, picks)
            for linker in self.linkers
            if level.n_neighbors
        ]

    def _link(
        self,
        linker: Linker,
        name: str,
        level: Level,
        candidates: np.ndarray,
        held: np.ndarray,
        picks: np.ndarray | None,
    ) -> StoredLink:
        n_items = linker.side.n_items
        n_linked = min(level.n_items, n_items)
        index = partial(linker.index, "link", self.pool, n_searches=n_linked)
        nearest = partial(index, k=1, recall=_HELD_RECALL)
        few = _FEW_HELD_ONE_IN * len(held) <= level.n_picks
        recall = level.recall - _FEW_HELD_ALLOWANCE if few else _HELD_RECALL
        cover = nearest(f"{name}/held", held, recall=recall) if len(held) else None
        anchors = [nearest(f"{name}/anchors-{at}", own) for at, own in enumerate(self.anchors)]
        if picks is not None:
            anchors.append(nearest(f"{name}/picks", picks, k=LINKED_PICKS, recall=_PICKS_RECALL))
        lookup = index(
            f"{name}/index",
            candidates,
            k=level.n_neighbors,
            recall=level.recall,
            graph_recall=level.graph_recall,
        )
        sampling = Sampling(rate=1, stream=SAMPLE_STREAM)
        if not links_all(level.n_items, n_items):
            sampling = sampling._replace(rate=level.n_items / n_items)
            if not linker.space.separate:
                # A sampled candidate would count its own perfect cover many times over.
                certain = candidates if picks is None else union(candidates, picks)
                sampling = sampling._replace(certain=certain)
        by_group = level.side_by_side and level.n_regions > MOST_VISITS
        return linker.link("link", name, [lookup, *anchors], cover, sampling, by_group)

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
            links.append(linker.link("measure", prefix, lookups, None, sampling))
        call = (workspace.shared, self.pool.batch(items), links, initial, picks)
        result = workspace.runner.map("measure", tasks.measure, [call], name=f"{name}/value")[0]
        return result["values"].tolist()

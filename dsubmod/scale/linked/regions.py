"""A level's merge on many workers: in regions of the candidates, which share one link.

Each region ranks its own candidates. Where the best few times the picks fit one task, that picks
among them; otherwise the best are picked. The regions then swap picks for better candidates. They
do so in waves, as two that swapped at once would fill the same gap.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dsubmod import core
from dsubmod.optimize.problem import Problem, places_in, ranks_in_label
from dsubmod.optimize.solve import Outcome, run_greedy
from dsubmod.runtime import Arrays
from dsubmod.scale.linked import tasks
from dsubmod.scale.linked.edges import StoredLink
from dsubmod.scale.linked.sizes import N_WAVES
from dsubmod.scale.merge import Merger, Pace
from dsubmod.scale.pool import Pool
from dsubmod.scale.sizes import Level
from dsubmod.scale.workspace import Workspace
from dsubmod.shuffle.items import contains
from dsubmod.shuffle.parts import group_size
from dsubmod.sources import union

_RANKED_MARGIN = 1.5  # times what a region would give if all its candidates did alike
# A region reads the files that hold this share of its edges, up to so many times its share of the
# link. On text in 18 regions, 8 times cost 1.1% of the score.
_EDGES_READ, _MOST_SHARES_READ = 0.995, 32
_FEWEST_IN_BLOCK = 4096  # candidates that are sorted at a time
_MOST_SWEEPS, _SETTLED = 3, 0.25  # swaps end with a sweep that keeps all but this share of picks


def regions_of(workspace: Workspace, pool: Pool, candidates: np.ndarray, count: int) -> np.ndarray:
    """Each candidate's region, numbered from 0: up to `count` runs of groups of like size."""
    sizes = np.array([group_size(routed.group) for routed in workspace.ground_groups])
    of_group = ((np.cumsum(sizes) - sizes / 2) * count // sizes.sum()).astype(np.int32)
    homes = of_group[pool.groups[pool.places(candidates)]]
    return (np.cumsum(np.bincount(homes) > 0, dtype=np.int32) - 1)[homes]


class Regions:
    """The `candidates` for the `rest` of a problem, in the regions that `homes` gives."""

    def __init__(
        self,
        merger: Merger,
        name: str,
        level: Level,
        *,
        rest: Problem,
        candidates: np.ndarray,
        homes: np.ndarray,
        links: tasks.Links,
    ) -> None:
        self._merger, self._name, self._level = merger, name, level
        self._rest, self._candidates, self._homes = rest, candidates, homes
        self._links = list(zip(*(self._by_region(link) for link in links), strict=True))
        self._fixed = union(rest.initial, *merger.anchors)
        self._problem = rest.on(candidates)

    def shortlist(self, n_missing: int, pace: Pace) -> np.ndarray:
        """The best of each label, in the proportions of a selection that keeps all limits."""
        depth = self._level.n_shortlisted / self._level.n_picks
        scores = self._scores(n_missing, depth, alone=False)
        problem = replace(self._problem, stop="budget")
        chosen = _best(problem, scores, pace).picks
        labels = np.zeros(len(scores), int) if problem.quotas is None else problem.quotas.groups
        counts = np.bincount(labels[chosen], minlength=labels.max() + 1)
        order = np.argsort(-scores, kind="stable")
        best = order[ranks_in_label(labels[order]) < depth * counts[labels[order]]]
        reserved = problem.reserve.items
        return self._candidates[union(best, chosen, reserved[reserved >= 0])]

    def pick(self, n_missing: int, pace: Pace) -> Arrays:
        """The level's picks and their gains, without a shortlist."""
        problem, scores = self._problem, self._scores(n_missing, 1, alone=True)
        first = _best(problem, scores, pace).picks
        result = self.improved(self._candidates[first])
        if problem.costs is not None and pace == Pace():  # swaps may have saved enough for more
            scores[first] = 0  # if free again, they lost to another
            rest = problem.after(self._candidates.searchsorted(result["picks"]))
            more = _best(rest, scores, pace)
            result["picks"] = np.append(result["picks"], self._candidates[more.picks])
            result["gains"] = np.append(result["gains"], more.gains)
        return result

    def improved(self, items: np.ndarray) -> Arrays:
        """Picks after swaps, and their gains, in order of gain per cost."""
        picks, gains = self._candidates.searchsorted(items), np.zeros(len(items))
        for sweep in range(_MOST_SWEEPS):
            before = np.sort(picks)
            for wave in range(N_WAVES):
                self._swap(sweep, wave, picks, gains)
            if (~contains(before, picks)).sum() <= _SETTLED * len(picks):
                break
        costs = self._problem.costs
        order = np.argsort(-(gains if costs is None else gains / costs[picks]), kind="stable")
        picks, gains = self._candidates[picks[order]], gains[order]
        return {"picks": picks, "gains": gains, "value": np.array([math.nan])}

    def _by_region(self, link: StoredLink) -> list[StoredLink]:
        """For each region, the files with the most edges to it. All would be quadratic to read."""
        n_regions, bare = int(self._homes.max()) + 1, link._replace(glimpses=())
        if not link.glimpses:
            return [bare] * n_regions
        sizes = np.array([file.n_edges for file in link.files])
        shares = np.zeros((n_regions, len(sizes)), np.float32)
        for at, glimpse in enumerate(link.glimpses):
            places = places_in(self._candidates, glimpse)
            counts = np.bincount(self._homes[places[places >= 0]], minlength=n_regions)
            shares[:, at] = counts / max(len(glimpse), 1)
        room, parts = sizes.sum() * _MOST_SHARES_READ / n_regions, []
        for share in shares:
            order = np.argsort(-share, kind="stable")
            size, own = sizes[order], (share * sizes)[order]
            needed = own.cumsum() - own <= _EDGES_READ * own.sum()
            read = np.sort(order[needed & (size.cumsum() - size < room)])
            parts.append(bare._replace(files=[link.files[at] for at in read]))
        return parts

    def _scores(self, n_missing: int, depth: float, alone: bool) -> np.ndarray:
        """Each candidate's gain per cost in its region, which ranks `depth` times its share."""
        calls, problem, factor = [], self._problem, _RANKED_MARGIN * depth
        quotas = problem.quotas
        for region, links in enumerate(self._links):
            inside = self._homes == region
            items, own = self._part(inside, self._fixed)
            shares = None
            if quotas is not None and own.quotas is not None:
                sizes = np.bincount(quotas.groups, minlength=len(quotas.labels))
                rates = np.minimum(quotas.maximums, sizes) / np.maximum(sizes, 1)
                most = np.ceil(factor * rates * quotas.sizes(inside)).astype(np.int64)
                shares = replace(own.quotas, minimums=np.zeros_like(most), maximums=most)
            own = replace(own, budget=math.inf, target=None, stop="budget", quotas=shares)
            n_ranked = math.ceil(factor * n_missing * inside.mean())
            calls.append((self._merger.pool.batch(items), own, links, n_ranked, alone))
        scores = np.empty(len(self._candidates))
        for region, result in enumerate(self._run("rank", tasks.rank, calls)):
            scores[self._homes == region] = result["scores"]
        return scores

    def _swap(self, sweep: int, wave: int, picks: np.ndarray, gains: np.ndarray) -> None:
        """Renew, in place, the picks and gains of one wave's regions."""
        homes, picked, calls = self._homes[picks], self._candidates[picks], []
        regions = [region for region in np.unique(homes).tolist() if region % N_WAVES == wave]
        beside = union(self._fixed, picked)
        for region in regions:
            items, own = self._part(self._homes == region, beside)
            places = np.searchsorted(items, picked)
            split = places[homes == region], places[homes != region]
            calls.append((self._merger.pool.batch(items), own, self._links[region], *split))
        results = self._run(f"wave-{sweep}-{wave}", tasks.swap, calls) if calls else []
        for region, result in zip(regions, results, strict=True):
            picks[homes == region] = np.searchsorted(self._candidates, result["picks"])
            gains[homes == region] = result["gains"]

    def _part(self, free: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, Problem]:
        """Some candidates with other items, and the problem of picking among the former."""
        own = self._candidates[free]
        items = union(own, others)
        barred = np.flatnonzero(~contains(own, items))
        return items, replace(self._rest.on(items), excluded=barred, outer_reserve=None)

    def _run(self, step: str, task: Callable[..., Arrays], calls: Sequence[tuple]) -> list[Arrays]:
        workspace, name = self._merger.workspace, f"{self._name}/{step}"
        calls = [(workspace.shared, *call) for call in calls]
        return workspace.runner.map("merge", task, calls, name=name, n_bytes=self._level.n_bytes)


def _best(problem: Problem, scores: np.ndarray, pace: Pace) -> Outcome:
    """The highest-scoring items that keep the problem's limits, up to the pace."""
    problem = replace(problem, target=None, optimizer="lazy")
    if problem.costs is not None:
        return run_greedy(
            core.Modular(scores * problem.costs), problem, pause=pace.spent, max_picks=pace.n_picks
        )
    items = _contenders(problem, scores, int(min(problem.budget, pace.n_picks, len(scores))))
    outcome = run_greedy(
        core.Modular(scores[items]), problem.on(items), pause=pace.spent, max_picks=pace.n_picks
    )
    return outcome._replace(picks=items[outcome.picks])


def _contenders(problem: Problem, scores: np.ndarray, n_picks: int) -> np.ndarray:
    """As many of each label's best as it can get. Greedy on all would set the client's peak."""
    quotas, kept, step = problem.quotas, np.empty(0, np.int64), 2 * n_picks + _FEWEST_IN_BLOCK
    most = np.minimum([n_picks] if quotas is None else quotas.maximums, max(n_picks, 1))
    for start in range(0, len(scores), step):
        among = np.append(kept, np.arange(start, min(start + step, len(scores))))
        among = among[np.argsort(-scores[among], kind="stable")]
        labels = np.zeros(len(among), int) if quotas is None else quotas.groups[among]
        kept = among[ranks_in_label(labels) < most[labels]]
    return np.sort(kept)

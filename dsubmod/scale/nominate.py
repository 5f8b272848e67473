"""The nominate phase: greedy on each cluster, on the workers, finds the candidates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsubmod.optimize.problem import Problem
from dsubmod.runtime import Arrays
from dsubmod.scale.nominator import GroupTask, Nominator, Orders
from dsubmod.scale.options import learn
from dsubmod.scale.pool import Batch, Nominees
from dsubmod.scale.sizes import Sizes
from dsubmod.scale.workspace import Workspace
from dsubmod.shuffle.items import batches
from dsubmod.shuffle.parts import Extent
from dsubmod.sources import union

# Clusters are asked for more while their scores would rank within this many times the picks.
_AHEAD_WITHIN = 1.5


class Round(NamedTuple):
    """One list of nominating tasks, and what came of each."""

    name: str
    lists: list[Nominees]
    results: list[Arrays]


class Nomination:
    """The driver's side of the steps from which a strategy makes its pool."""

    def __init__(
        self, workspace: Workspace, problem: Problem, name: str, nominator: type[Nominator]
    ) -> None:
        self.workspace, self.problem, self.name = workspace, problem, name
        self._nominator = nominator
        self.anchors = union(*workspace.context.needs.anchors)
        needed = union(self.anchors, problem.initial, problem.essentials())
        # What the problem cannot do without is in every pool, nominated or not.
        self.needed = workspace.gather("nominate", f"{name}/needed", needed)

    def orders(
        self, sizes: Sizes, n_picks: int, *, common: np.ndarray, quota_rates: np.ndarray | None
    ) -> Orders:
        """The first round's orders. The `common` items, all needed ones, join every cluster."""
        workspace, problem = self.workspace, self.problem
        most_picks = n_picks if problem.budget == math.inf else problem.most_picks()
        extents = tuple(nominees.extent for nominees in self.needed)
        return Orders(
            n_picks=n_picks,
            share=sizes.nominated_share(n_picks, max(problem.n_allowed, 1)),
            most=sizes.most_per_cluster(most_picks),
            fewest=sizes.fewest_per_cluster(n_picks),
            quota_rates=quota_rates,
            cluster_rows=sizes.cluster_rows(n_picks),
            by_kmeans=workspace.space is not None,
            labels_slot=workspace.labels_slot,
            options_slot=workspace.options_slot,
            costed=problem.costs is not None,
            submodular=problem.submodular,
            common=Batch(common, extents) if len(common) else None,
        )

    def first_round(self, orders: Orders) -> Round:
        name, homes = f"{self.name}/first", range(len(self.workspace.ground_groups))
        tasks = [self._task(f"{name}/{home}", home) for home in homes]
        return self.run(name, orders, tasks, homes)

    def ask_for_more(self, orders: Orders, first: Round) -> list[Nominees]:
        """Shares go by size, but value may not: extend the clusters that were cut off ahead."""
        count, best = int(_AHEAD_WITHIN * orders.n_picks) + 1, np.empty(0)
        for run in batches([nominees.extent.stop for nominees in first.lists], count):
            scores = [self.listed(orders, first.lists[at]).scores for at in run]
            best = np.sort(np.concatenate([best, *scores]))[-count:]
        if not len(best):
            return []
        threshold = best[0]
        ahead = [np.flatnonzero(result["cut_at"] > threshold) for result in first.results]
        name, homes = f"{self.name}/more", [home for home, own in enumerate(ahead) if len(own)]
        tasks = [
            self._task(f"{name}/{at}", home)._replace(
                earlier=f"{first.name}/{home}", redone=ahead[home]
            )
            for at, home in enumerate(homes)
        ]
        return self.run(name, replace(orders, threshold=float(threshold)), tasks, homes).lists

    def run(
        self, name: str, orders: Orders, tasks: Sequence[GroupTask], homes: Sequence[int]
    ) -> Round:
        """`homes` are the ground groups that the tasks' items come from, or -1."""
        calls = [(self.workspace.shared, orders, task) for task in tasks]
        results = self.workspace.runner.map("nominate", self._nominator.run, calls, name=name)
        learn(self.problem, results)
        lists = [
            Nominees(
                extent=Extent(task.name, 0, int(result["starts"][-1])),
                group=home,
                items=result["items"],
                scores=result["scores"],
            )
            for task, home, result in zip(tasks, homes, results, strict=True)
        ]
        return Round(name, lists, results)

    def listed(self, orders: Orders, nominees: Nominees) -> Nominees:
        """With their items and scores, if the orders left those in scratch."""
        if not orders.unlisted:
            return nominees
        found = self.workspace.scratch.read(f"{nominees.extent.name}-list")
        return nominees._replace(items=found["items"], scores=found["scores"])

    def _task(self, name: str, home: int) -> GroupTask:
        workspace = self.workspace
        route, group = workspace.ground_groups[home]
        represented = [workspace.rows_on(side, route) for _, side in workspace.context.others]
        return GroupTask(name=name, stream=home, group=group, represented=represented)


def essentials(problem: Problem) -> np.ndarray:
    return problem.essentials()


def quota_rates(problem: Problem, per_pick: float) -> np.ndarray | None:
    """`Orders.quota_rates`, for `per_pick` nominees to each pick that a label may or must get."""
    quotas = problem.quotas
    if quotas is None:
        return None
    minimums = quotas.minimums
    if quotas.maximums.sum() <= problem.budget and problem.costs is None:
        minimums = quotas.maximums
    sizes = np.maximum(problem.label_sizes, 1)
    return per_pick * np.stack([minimums, quotas.maximums]) / sizes

"""The strategy for a sum over clusters: each one's own greedy runs on a worker.

A pick changes no gain outside its cluster, so a `merge` by gain makes exactly the picks of one
global greedy. A cluster too large for a task is a `subset` for another strategy to select from.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from dsubmod.optimize.large_problem import LargeProblem
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.solve import Outcome, with_shares
from dsubmod.optimize.values import Labels
from dsubmod.runtime import Runner, Scratch
from dsubmod.scale import doubts
from dsubmod.scale.forecast import Forecast
from dsubmod.scale.funnel import Funnel
from dsubmod.scale.job import Job
from dsubmod.scale.separable.merge import ClusterMerger, cluster_bytes, fits_one_task
from dsubmod.scale.separable.search import search
from dsubmod.scale.separable.subset import model_on
from dsubmod.scale.workspace import lay_out
from dsubmod.shuffle.items import members_by_label
from dsubmod.sources.columns import ArrayColumn, Listed
from dsubmod.stores import GroundSet


class Separable:
    """`funnel_for` chooses the strategy for a cluster that is too large."""

    def __init__(self, job: Job, labels: GroundSet, funnel_for: Callable[[Job], Funnel]) -> None:
        self.job = replace(job, problem=job.problem.loaded())
        self._labels, self._funnel_for = Labels.of_input(labels), funnel_for

    def _read_labels(self) -> np.ndarray:
        return self._labels.read(0, self._labels.n_items, np.int64)[:, 0]

    def forecast(self) -> Forecast:
        job, n_picks = self.job, self.job.problem.expected_picks()
        sizes = self._labels.sizes.tolist()
        exact = [size for size in sizes if fits_one_task(job, size, n_picks)]
        steps = [("merge", f"by gain; {len(exact):,} clusters exact")]
        if len(exact) < len(sizes):
            steps.append(("", f"{len(sizes) - len(exact):,} too large for that are approximated"))
        if job.problem.effort == "high":
            steps.append(("search", "within each cluster"))
        return Forecast(
            partition="by label",
            n_clusters=len(sizes),
            cluster_bytes=int(cluster_bytes(job, max(exact, default=0), n_picks)),
            steps=steps,
        )

    def run(self, runner: Runner, scratch: Scratch) -> tuple[Outcome, bool]:
        job, members = self.job, members_by_label(self._read_labels())
        workspace = lay_out(
            runner, scratch, job, labels=self._labels, sample_ground=job.needs.by_index,
            apart=np.zeros(len(members), bool),
        )  # fmt: skip
        names = (f"run-{number}" for number in itertools.count())

        def approximate(items: np.ndarray, problem: Problem, n_picks: int, prefix: str) -> Outcome:
            model, problem = model_on(workspace, items), _as_large(problem)
            funnel = self._funnel_for(replace(job, model=model, problem=problem, partition="auto"))
            own = funnel.lay_out(runner, scratch, prefix)
            outcome = funnel.pick(own, problem, n_picks, f"{prefix}run")
            return funnel.searched(own, problem, outcome, f"{prefix}search")

        def solve(problem: Problem) -> Outcome:
            return ClusterMerger(workspace, job, members, approximate, next(names)).solve(problem)

        fixed, outcome = with_shares(job.problem, solve)
        if fixed.effort == "high" and len(outcome.picks):
            merger = ClusterMerger(workspace, job, members, approximate, "search")
            outcome = search(merger, fixed, outcome)
        return outcome, doubts.is_arbitrary(job.model, job.problem, outcome)


def _as_large(problem: Problem) -> Problem:
    own = {option.name: getattr(problem, option.name) for option in fields(problem)}
    own["barred"] = Listed(own.pop("excluded"), problem.n_items)
    own["costs"] = None if problem.costs is None else ArrayColumn(problem.costs)
    if own["quotas"] is not None:
        own["quotas"] = replace(own["quotas"], groups=ArrayColumn(own["quotas"].groups))
    return LargeProblem.of(**own)

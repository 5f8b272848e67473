"""The strategy for a sum over clusters: each one's own greedy runs on a worker.

A pick changes no gain outside its cluster, so a `merge` by gain makes exactly the picks of one
global greedy. A cluster too large for a task is a `subset` for another strategy to select from.
The `gate` tells both kinds which of their items the budget and the quotas still admit.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dsubmod.optimize.problem import Problem
from dsubmod.optimize.solve import Outcome, with_shares
from dsubmod.optimize.values import Labels
from dsubmod.runtime import Runner, Scratch
from dsubmod.scale import doubts
from dsubmod.scale.forecast import Forecast
from dsubmod.scale.funnel import Funnel
from dsubmod.scale.job import Job
from dsubmod.scale.options import options_input
from dsubmod.scale.separable.merge import ClusterMerger, cluster_bytes, fits_one_task
from dsubmod.scale.separable.search import search
from dsubmod.scale.separable.subset import Subset
from dsubmod.scale.workspace import lay_out
from dsubmod.stores import GroundSet

# Scratch for the clusters that are too large, whose own jobs cannot be planned before they start.
_LARGE_COPIES = 3  # of their rows: regrouped, sampled, nominated and indexed
_LINKED_PER_PICK, _FEWEST_LINKED, _LINKED_ITEM_BYTES = 400, 80_000, 1200


class Separable:
    """`funnel_for` chooses the strategy for a cluster that is too large."""

    def __init__(self, job: Job, labels: GroundSet, funnel_for: Callable[[Job], Funnel]) -> None:
        self.job, self._funnel_for = job, funnel_for
        self._labels = Labels.of_input(labels)

    def forecast(self) -> Forecast:
        job, n_picks = self.job, self.job.problem.expected_picks()
        sizes = self._labels.sizes.tolist()
        exact = [size for size in sizes if fits_one_task(job, size, n_picks)]
        steps = [("merge", f"by gain; {len(exact):,} clusters exact")]
        if len(exact) < len(sizes):
            steps.append(("", f"{len(sizes) - len(exact):,} too large for that are approximated"))
        if job.problem.effort == "high":
            steps.append(("search", "within each cluster"))
        n_large = sum(sizes) - sum(exact)
        n_linked = _LINKED_PER_PICK * n_picks + _FEWEST_LINKED * (len(sizes) - len(exact))
        link_bytes = min(n_large, n_linked) * _LINKED_ITEM_BYTES
        return Forecast(
            partition="by label",
            n_clusters=len(sizes),
            cluster_bytes=int(cluster_bytes(job, max(exact, default=0), n_picks)),
            steps=steps,
            merge_bytes=int(job.merge_bytes) if n_large else 0,
            scratch_bytes=n_large * _LARGE_COPIES * job.row_bytes + link_bytes,
        )

    def run(self, runner: Runner, scratch: Scratch) -> tuple[Outcome, bool]:
        job, sizes = self.job, self._labels.sizes
        apart = np.array([not fits_one_task(job, size, size) for size in sizes.tolist()])
        workspace = lay_out(
            runner, scratch, job, labels=self._labels, sample_ground=job.needs.by_index,
            options=options_input(job.problem, forced=True), apart=apart,
        )  # fmt: skip
        names = (f"run-{number}" for number in itertools.count())

        def approximate(subset: Subset, problem: Problem, n_picks: int, prefix: str) -> Outcome:
            model = subset.model()
            funnel = self._funnel_for(replace(job, model=model, problem=problem, partition="auto"))
            own = funnel.lay_out(runner, scratch, prefix)
            outcome = funnel.pick(own, problem, n_picks, f"{prefix}run")
            return funnel.searched(own, problem, outcome, f"{prefix}search")

        merger = partial(ClusterMerger, workspace, job, sizes, apart, approximate)

        def solve(problem: Problem) -> Outcome:
            return merger(next(names)).solve(problem)

        fixed, outcome = with_shares(job.problem, solve)
        if fixed.effort == "high" and len(outcome.picks):
            outcome = search(merger("search"), self._labels.source, fixed, outcome)
        return outcome, doubts.is_arbitrary(job.model, job.problem, outcome)

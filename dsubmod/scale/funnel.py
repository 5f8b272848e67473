"""What the linked and sampled strategies share: items narrow to candidates, and those to picks."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from dsubmod.optimize.cost import SampleSize
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.solve import Outcome, with_shares
from dsubmod.runtime import Runner, Scratch
from dsubmod.runtime.placement import check_room
from dsubmod.scale import doubts
from dsubmod.scale.context import SAMPLE_ROWS
from dsubmod.scale.forecast import Forecast, represented_bytes, reserve
from dsubmod.scale.job import Job
from dsubmod.scale.merge import Merger
from dsubmod.scale.options import options_input
from dsubmod.scale.pool import Pool
from dsubmod.scale.sizes import CANDIDATES_PER_PICK, Level, Sizes
from dsubmod.scale.target import reach_target, shortened
from dsubmod.scale.workspace import Workspace, lay_out

_LARGEST_CLUSTER = 2  # times the typical one
_FORECAST_SAMPLE_ROWS = 2048  # of represented items, in the forecast for one cluster
_NOMINEE_COPIES = 1.5  # of a first nominee's row to allow for in scratch: later rounds add some
_BAD_GUESS = 2  # times the expected picks; so many leave too few candidates to spend a budget well


class Funnel(ABC):
    """A `Strategy` that partitions, nominates, merges and measures."""

    default_partition: str  # what "auto" stands for
    true_gains: bool  # whether a merge sees all that a pick gains

    def __init__(self, job: Job, sizes: Sizes) -> None:
        self.job, self.sizes = job, sizes
        self._partition = self.default_partition if job.partition_is("auto") else job.partition
        self._pool: Pool | None = None  # the latest candidates, among which are the result's picks

    @abstractmethod
    def nominate(self, workspace: Workspace, problem: Problem, n_picks: int, name: str) -> Pool:
        """Candidates for `n_picks` picks, with every item that the problem cannot do without."""

    @abstractmethod
    def merger(self, workspace: Workspace, pool: Pool, name: str) -> Merger:
        """What picks among a pool's candidates, and measures sets of them."""

    @abstractmethod
    def search_levels(self, n_picks: int) -> list[Level]:
        """For the forecast: what `search` will work on, if it runs."""

    @abstractmethod
    def search(
        self, workspace: Workspace, pool: Pool, problem: Problem, outcome: Outcome, name: str
    ) -> tuple[Pool, Outcome]:
        """High effort's last step: an outcome that is no worse, and a pool that has its picks."""

    def forecast(self, n_picks: int | None = None) -> Forecast:
        job, sizes = self.job, self.sizes
        n_picks = job.problem.expected_picks() if n_picks is None else n_picks
        rows = sizes.cluster_rows(n_picks)
        largest = min(job.n_items, _LARGEST_CLUSTER * rows)
        n_own = min(n_picks, largest // CANDIDATES_PER_PICK)
        beside = represented_bytes(job)
        n_sampled = SAMPLE_ROWS if beside else min(largest, _FORECAST_SAMPLE_ROWS)
        cost = job.model.cost(largest, SampleSize(n_sampled), n_own)
        n_nominees = sizes.expected_nominees(n_picks)
        levels = sizes.levels(n_picks, n_nominees)
        merges = [("merge", level.describe(job.n_items)) for level in levels]
        n_first = sizes.nominees_among(n_picks, job.n_items) + job.n_held
        nominee_bytes = int(_NOMINEE_COPIES * n_first * job.row_bytes)
        if job.problem.effort == "high" and n_picks:
            searches = self.search_levels(n_picks)
            merges += [("search", of.describe(job.n_items).removeprefix("to ")) for of in searches]
            levels += searches
            # It copies the rows of the items that it links twice, to bring each pick's together.
            n_copied = 2 * max((min(of.n_items, job.n_items) for of in searches), default=0)
            nominee_bytes += n_copied * job.row_bytes
        return Forecast(
            partition=self._partition if isinstance(self._partition, str) else "by label",
            n_clusters=math.ceil(job.n_items / rows),
            cluster_bytes=int(cost.n_bytes) + beside,
            steps=[("nominate", f"about {n_nominees:,} candidates"), *merges],
            n_tasks=sum(map(sizes.level_tasks, levels)),
            merge_bytes=max(level.n_bytes for level in levels),
            scratch_bytes=nominee_bytes + sum(level.link_bytes for level in levels),
            levels=levels,
        )

    def run(self, runner: Runner, scratch: Scratch) -> tuple[Outcome, bool]:
        workspace, problem = self.lay_out(runner, scratch), self.job.problem
        names = (f"run-{number}" for number in itertools.count())
        fixed, outcome = with_shares(problem, lambda own: self._solve(workspace, own, next(names)))
        outcome = self.searched(workspace, fixed, outcome, "search")
        assert self._pool is not None
        merger = partial(self.merger, workspace)
        return outcome, doubts.loses_to_random(workspace, self.job, outcome, self._pool, merger)

    def lay_out(self, runner: Runner, scratch: Scratch, prefix: str = "") -> Workspace:
        job, partition = self.job, self._partition
        return lay_out(
            runner,
            scratch,
            job,
            labels=None if isinstance(partition, str) else partition,
            by_kmeans=isinstance(partition, str) and partition == "kmeans",
            options=options_input(job.problem, forced=not job.needs.inputs),
            prefix=prefix,
        )

    def pick(self, workspace: Workspace, problem: Problem, n_picks: int, name: str) -> Outcome:
        """Nominate, merge and measure once."""
        merger = self._start(workspace, problem, n_picks, name)
        outcome = Outcome(np.empty(0, np.int64), np.empty(0), np.nan, exact=False)
        if n_picks:
            outcome = merger.pick(problem, n_picks)
        return merger.measured(problem, outcome)

    def _start(self, workspace: Workspace, problem: Problem, n_picks: int, name: str) -> Merger:
        self._pool = self.nominate(workspace, problem, n_picks, name)
        return self.merger(workspace, self._pool, name)

    def searched(
        self, workspace: Workspace, problem: Problem, outcome: Outcome, name: str
    ) -> Outcome:
        """The outcome of `pick`, after a search if the effort is high."""
        if problem.effort != "high" or not 0 < len(outcome.picks) < problem.n_allowed:
            return outcome
        assert self._pool is not None
        spendable = problem.cost_of(outcome.picks)
        if problem.costs is not None and problem.target is None:
            spendable = problem.budget
        own = replace(problem, budget=spendable, target=None)
        self._pool, found = self.search(workspace, self._pool, own, outcome, name)
        if problem.target is None or found is outcome:
            return found
        return shortened(
            self.merger(workspace, self._pool, f"{name}-shortened"), problem, found, outcome
        )

    def _solve(self, workspace: Workspace, problem: Problem, name: str) -> Outcome:
        def start(n_picks: int, name: str) -> Merger:
            self._plan_again(workspace, n_picks)
            return self._start(workspace, problem, n_picks, name)

        if problem.target is not None:
            return reach_target(start, problem, name, true_gains=self.true_gains)
        n_picks = problem.expected_picks()
        outcome = self.pick(workspace, problem, n_picks, name)
        while len(outcome.picks) > _BAD_GUESS * n_picks:  # with costs, that was a guess
            n_picks = min(_BAD_GUESS * len(outcome.picks), problem.most_picks())
            self._plan_again(workspace, n_picks)
            outcome = self.pick(workspace, problem, n_picks, f"{name}/for-{n_picks}")
        return outcome

    def _plan_again(self, workspace: Workspace, n_picks: int) -> None:
        """Make or refuse room for more picks than the job's plan guessed."""
        plan = reserve(workspace.runner, self.job, self.forecast(n_picks))
        check_room(workspace.scratch, plan.scratch_bytes)

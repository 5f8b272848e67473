"""What a funnel's sizes must say, and the fitting of a merge to memory.

Sizes follow from shapes alone. Neither workers, threads nor what is free at the moment enter, so
they cannot change the picks. A worker's memory limit does, but only when it is less than the plan
would use anyway.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from dsubmod.optimize.cost import SampleSize
from dsubmod.scale.context import SAMPLE_ROWS
from dsubmod.scale.effort import EFFORT
from dsubmod.scale.job import Job

CANDIDATES_PER_PICK = 8  # the usual number; a job's own is its `Effort`'s
FEWEST_CANDIDATES = 3000  # a dense merge of so many is quick, and few picks need the choice
RANDOM_CLUSTER_ROWS = 4096  # a kernel among so many is 64 MB

_SAMPLE_STEP = 3 / 4  # by which a sample shrinks until its merge fits
_MOST_ROUNDS = 64  # they run one after the other
_WORTHWHILE_MEMORY = 0.9  # the share of its memory that doubling the rounds must get a merge below


class Level(NamedTuple):
    """One merge, which brings the selection up to `n_picks`."""

    n_picks: int
    n_candidates: int
    n_items: int  # represented items to sample
    n_regions: int  # the parts that it is split into
    n_bytes: int  # of its largest task
    n_neighbors: int = 0  # of each item in the link; 0 for a dense kernel, or none
    recall: float = 1  # of the link
    graph_recall: float = 1  # the same, if it is searched on a graph
    link_bytes: int = 0  # in scratch
    n_screened: int = 0  # if not 0, the candidates are a shortlist of so many
    side_by_side: bool = False  # whether its parts are regions, and not rounds
    n_shortlisted: int = 0  # if not 0, the regions leave so many candidates to one last task

    def describe(self, n_items: int) -> str:
        text = f"to {self.n_picks:,} picks from {self.n_candidates:,} candidates"
        if self.n_screened:
            text += f", the best of {self.n_screened:,}"
        if self.n_neighbors:
            text += f", {min(self.n_items, n_items):,} items linked to {self.n_neighbors} each"
        if self.n_regions > 1:
            text += f", in {self.n_regions} parts"
        if self.n_shortlisted:
            text += f" that shortlist {self.n_shortlisted:,}"
        return text


class Sizes(ABC):
    """How many items each step of a job takes and passes on, for a number of picks."""

    def __init__(self, job: Job) -> None:
        self.job, self.effort = job, EFFORT[job.problem.effort]

    @abstractmethod
    def cluster_rows(self, n_picks: int) -> int:
        """The items of a typical cluster."""

    @abstractmethod
    def n_candidates(self, n_picks: int) -> int:
        """How many candidates the last merge should have."""

    @abstractmethod
    def nominated_share(self, n_picks: int, n_items: int) -> float:
        """The share of `n_items` to nominate, before the limits per cluster."""

    @abstractmethod
    def levels(self, n_picks: int, n_nominees: int) -> list[Level]:
        """The merges, coarse to fine."""

    def fair_share(self, n_picks: int) -> int:
        """The candidates that fall to a large cluster."""
        return self.n_candidates(n_picks) * RANDOM_CLUSTER_ROWS // self.job.n_items

    def most_per_cluster(self, n_picks: int) -> int:
        # Without diminishing returns, a cluster's first picks say less about which are needed.
        if not self.job.problem.submodular:
            return CANDIDATES_PER_PICK * n_picks
        # A few clusters must each give more than the budget, or the merge has little choice.
        return max(n_picks, self.fair_share(n_picks))

    def fewest_per_cluster(self, n_picks: int) -> int:
        return 0

    def expected_nominees(self, n_picks: int) -> int:
        return self.nominees_among(n_picks, self.job.n_items)

    def nominees_among(self, n_picks: int, n_items: int) -> int:
        """A forecast of how many of `n_items` one round of nominating leaves."""
        rows = min(self.cluster_rows(n_picks), n_items)
        each = self.nominated_share(n_picks, n_items) * rows
        each = min(each, max(self.most_per_cluster(n_picks), 1))
        each = max(each, self.fewest_per_cluster(n_picks))
        return math.ceil(n_items * min(1, each / rows))

    def held_rows(self) -> int:
        """The rows that the held items take in a merge's kernel."""
        return self.job.n_held

    def level_tasks(self, level: Level) -> int:
        return level.n_regions

    def fitted_level(self, n_picks: int, n_candidates: int, n_items: int) -> Level:
        """A merge without a link, fitted to memory: by a smaller sample, then by more rounds."""
        job, fewest_items = self.job, SAMPLE_ROWS // 2

        def n_bytes(n_rounds: int) -> int:
            n_own = math.ceil(n_candidates / n_rounds)
            if n_rounds > 1:  # the picks of earlier rounds are in scope too
                n_own += n_picks
            n_chosen = n_picks + job.n_held
            cost = job.model.cost(n_own + self.held_rows(), SampleSize(n_items), n_chosen)
            return int(cost.n_bytes) + (n_own + job.n_held) * job.row_bytes

        while n_items > fewest_items and n_bytes(1) > job.merge_bytes:
            n_items = max(int(n_items * _SAMPLE_STEP), fewest_items)
        n_rounds = 1
        while n_bytes(n_rounds) > job.merge_bytes and n_rounds < min(n_picks, _MOST_ROUNDS):
            if n_bytes(2 * n_rounds) > _WORTHWHILE_MEMORY * n_bytes(n_rounds):
                break
            n_rounds *= 2
        return Level(
            n_picks=n_picks,
            n_candidates=n_candidates,
            n_items=n_items,
            n_regions=n_rounds,
            n_bytes=n_bytes(n_rounds),
        )

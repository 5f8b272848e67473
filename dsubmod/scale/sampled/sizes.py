"""The sizes of a sampled job: random clusters, thinning, and one merge."""

from __future__ import annotations

from functools import cached_property

from dsubmod.scale.context import SAMPLE_ROWS, WHOLE_UP_TO
from dsubmod.scale.job import QUICK_SECONDS
from dsubmod.scale.sizes import (
    CANDIDATES_PER_PICK,
    FEWEST_CANDIDATES,
    RANDOM_CLUSTER_ROWS,
    Level,
    Sizes,
)

_FEWEST_CLUSTER_ROWS = 1024  # smaller clusters leave greedy too little to choose from
_NOMINATING_SECONDS = 3 * QUICK_SECONDS  # forecast for all clusters; beyond it they are halved
MERGE_SAMPLE_ROWS = WHOLE_UP_TO * SAMPLE_ROWS  # the largest side that a survey keeps whole
_TOO_MANY_NOMINEES = 1.5  # times the wanted candidates; fewer are not worth a round of tasks
_MOST_UNTHINNED = 1 << 18  # however quick their merge: the driver holds a pool's items
MOST_THINNINGS = 8  # each leaves about an eighth, so this only bounds a job that will not thin


class SampledSizes(Sizes):
    @cached_property
    def proved(self) -> bool:
        """Whether to keep to RandGreeDi. Its guarantee needs a plain count, and true gains."""
        job, problem = self.job, self.job.problem
        counted = problem.costs is None and problem.quotas is None and problem.target is None
        true_gains = not job.needs.coverages and not job.needs.summed
        return job.partition_is("random") and counted and true_gains and problem.submodular

    @property
    def _items_per_nominee(self) -> float:
        """At most. Low effort nominates fewer, but high not more: thinning would stall."""
        return CANDIDATES_PER_PICK * max(1, CANDIDATES_PER_PICK / self.effort.sampled_per_pick)

    def cluster_rows(self, n_picks: int) -> int:
        """Without lazy bounds a cluster costs up to the cube of its size, so slow jobs halve it."""
        job, rows = self.job, RANDOM_CLUSTER_ROWS
        while not job.problem.submodular and rows > _FEWEST_CLUSTER_ROWS:
            seconds = job.model.cost(rows, rows, rows // CANDIDATES_PER_PICK).seconds
            if seconds * job.n_items / rows < _NOMINATING_SECONDS:
                break
            rows //= 2
        return rows

    def n_candidates(self, n_picks: int) -> int:
        return min(self.job.n_items, max(self.effort.sampled_per_pick * n_picks, FEWEST_CANDIDATES))

    def nominated_share(self, n_picks: int, n_items: int) -> float:
        return min(1, max(self.n_candidates(n_picks) / n_items, 1 / self._items_per_nominee))

    def fewest_per_cluster(self, n_picks: int) -> int:
        return n_picks if self.proved else 0

    def levels(self, n_picks: int, n_nominees: int) -> list[Level]:
        return [self.fitted_level(n_picks, n_nominees, min(self.job.n_items, MERGE_SAMPLE_ROWS))]

    def needs_thinning(self, n_picks: int, n_nominees: int) -> bool:
        """Whether the nominees should compete again, in clusters, before the merge."""
        if self.proved or n_nominees <= _TOO_MANY_NOMINEES * self.n_candidates(n_picks):
            return False
        if n_nominees > _MOST_UNTHINNED:
            return True
        cost = self.job.model.cost(n_nominees, SAMPLE_ROWS, n_picks + self.job.n_held)
        return cost.seconds > QUICK_SECONDS or cost.n_bytes > self.job.merge_bytes

    def expected_nominees(self, n_picks: int) -> int:
        count = super().expected_nominees(n_picks)
        for _ in range(MOST_THINNINGS - 1):
            if self.needs_thinning(n_picks, count):
                count = self.nominees_among(n_picks, count)
        return count

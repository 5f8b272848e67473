"""The strategy for any other model: a random cluster is a fair picture of the whole.

Random clusters `nominate` candidates, which compete again until one `merge` can take them. Samples
stand for the represented items. `sizes` holds the numbers, and says when the job keeps to
RandGreeDi, the two-round scheme that has a guarantee. High effort ends with a `search`.
"""

from __future__ import annotations

from dsubmod.optimize.problem import Problem
from dsubmod.optimize.solve import Outcome
from dsubmod.scale.funnel import Funnel
from dsubmod.scale.job import Job
from dsubmod.scale.pool import Pool
from dsubmod.scale.sampled.merge import SampledMerger
from dsubmod.scale.sampled.nominate import nominate_and_thin
from dsubmod.scale.sampled.search import search, search_levels
from dsubmod.scale.sampled.sizes import SampledSizes
from dsubmod.scale.sizes import Level
from dsubmod.scale.workspace import Workspace


class Sampled(Funnel):
    default_partition = "quick random"
    true_gains = True
    sizes: SampledSizes

    def __init__(self, job: Job) -> None:
        super().__init__(job, SampledSizes(job))

    def nominate(self, workspace: Workspace, problem: Problem, n_picks: int, name: str) -> Pool:
        return nominate_and_thin(workspace, self.sizes, problem, n_picks, name)

    def merger(self, workspace: Workspace, pool: Pool, name: str) -> SampledMerger:
        return SampledMerger(workspace, self.sizes, pool, name)

    def search_levels(self, n_picks: int) -> list[Level]:
        return search_levels(self.job, n_picks)

    def search(
        self, workspace: Workspace, pool: Pool, problem: Problem, outcome: Outcome, name: str
    ) -> tuple[Pool, Outcome]:
        return search(self.merger(workspace, pool, name), problem, outcome)

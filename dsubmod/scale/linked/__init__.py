"""The strategy for a model with a coverage term, such as facility location.

An item counts only its most similar pick, so its nearest candidates are all that matter to it.
Neighbourhoods `nominate` candidates. Then, level by level, items get a `link` to their nearest ones
across all borders, which is stored as `edges`, and greedy runs on that sparse kernel (`merge`): in
one of the `tasks`, or in `regions` side by side. Few picks get one dense merge, on a shortlist from
`screen`. High effort ends with a `search`. `sizes` holds the numbers.
"""

from dsubmod.optimize.problem import Problem
from dsubmod.optimize.solve import Outcome
from dsubmod.scale.funnel import Funnel
from dsubmod.scale.job import Job
from dsubmod.scale.linked.link import Linker
from dsubmod.scale.linked.merge import LinkedMerger
from dsubmod.scale.linked.nominate import nominate_nearby
from dsubmod.scale.linked.search import search
from dsubmod.scale.linked.sizes import LinkedSizes
from dsubmod.scale.pool import Pool
from dsubmod.scale.sizes import Level
from dsubmod.scale.workspace import Workspace


class Linked(Funnel):
    default_partition = "kmeans"
    true_gains = False  # a link's gains end at its reach
    sizes: LinkedSizes

    def __init__(self, job: Job) -> None:
        super().__init__(job, LinkedSizes(job))

    def nominate(self, workspace: Workspace, problem: Problem, n_picks: int, name: str) -> Pool:
        return nominate_nearby(workspace, self.sizes, problem, n_picks, name)

    def merger(self, workspace: Workspace, pool: Pool, name: str) -> LinkedMerger:
        coverages = enumerate(self.sizes.coverages)
        linkers = [Linker(workspace, number, coverage.weights) for number, coverage in coverages]
        return LinkedMerger(workspace, self.sizes, pool, name, linkers)

    def search_levels(self, n_picks: int) -> list[Level]:
        return [self.sizes.search_level(n_picks)[0]]

    def search(
        self, workspace: Workspace, pool: Pool, problem: Problem, outcome: Outcome, name: str
    ) -> tuple[Pool, Outcome]:
        return search(self.merger(workspace, pool, name), problem, outcome)

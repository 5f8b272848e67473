"""High effort after a sampled merge: a second merge of more nominees, then a search among them.

More nominees need not give better picks, so the first merge's stand unless they are beaten.
"""

from __future__ import annotations

import numpy as np

from dsubmod.optimize.problem import Problem
from dsubmod.optimize.search import improved, is_valid, ranked
from dsubmod.optimize.solve import Outcome
from dsubmod.runtime import Arrays
from dsubmod.scale.context import Context
from dsubmod.scale.job import Job
from dsubmod.scale.merge import batch_scope
from dsubmod.scale.pool import Batch, Pool
from dsubmod.scale.sampled.merge import SampledMerger
from dsubmod.scale.sampled.nominate import nominate_and_thin
from dsubmod.scale.sampled.sizes import SampledSizes
from dsubmod.scale.sizes import Level
from dsubmod.sources import union

_MORE_NOMINEES = 2  # times as many per pick


def search_levels(job: Job, n_picks: int) -> list[Level]:
    """The second merge, if there is one, and the search, if one task can hold it."""
    wider = _wider_sizes(job, n_picks)
    sizes = wider or SampledSizes(job)
    (level,) = sizes.levels(n_picks, sizes.expected_nominees(n_picks))
    return [level] * ((wider is not None) + (level.n_regions == 1))


def search(merger: SampledMerger, problem: Problem, outcome: Outcome) -> tuple[Pool, Outcome]:
    """Picks that measure higher than the outcome's, or else those; and a pool that has them."""
    workspace, n_picks = merger.workspace, len(outcome.picks)
    if sizes := _wider_sizes(merger.sizes.job, n_picks):
        name = merger.next_name()
        pool = nominate_and_thin(workspace, sizes, problem, n_picks, name)
        second = SampledMerger(workspace, sizes, pool, name)
        found = second.measured(problem, second.pick(problem, n_picks))
        # The two merges may have had samples of different sizes, so both are measured alike.
        known = merger.measure(problem.initial, outcome.picks)[1]
        if is_valid(problem, found) and second.measure(problem.initial, found.picks)[1] > known:
            merger, outcome = second, found
    return merger.pool, _searched(merger, problem, outcome)


def _wider_sizes(job: Job, n_picks: int) -> SampledSizes | None:
    """Sizes that ask for more nominees, unless the job would get no more."""
    usual, wider = SampledSizes(job), SampledSizes(job)
    per_pick = _MORE_NOMINEES * usual.effort.sampled_per_pick
    wider.effort = usual.effort._replace(sampled_per_pick=per_pick)
    return wider if wider.expected_nominees(n_picks) > usual.expected_nominees(n_picks) else None


def _searched(merger: SampledMerger, problem: Problem, outcome: Outcome) -> Outcome:
    workspace, pool, name = merger.workspace, merger.pool, f"{merger.next_name()}/search"
    candidates = merger.candidates(problem, len(pool.items), last=False)
    (level,) = merger.sizes.levels(len(outcome.picks), len(candidates))
    if level.n_regions > 1:
        return outcome
    items = union(candidates, outcome.picks, problem.initial, *merger.anchors)
    picks = np.searchsorted(items, outcome.picks)
    call = (workspace.shared, pool.batch(items), problem.on(items), picks, level.n_items)
    (result,) = workspace.runner.map("search", _search, [call], name=name, n_bytes=level.n_bytes)
    before, after = result["values"].tolist()
    found = Outcome(result["picks"], result["gains"], after, exact=False)
    return found if is_valid(problem, found) and after > before else outcome


def _search(
    context: Context, batch: Batch, problem: Problem, picks: np.ndarray, n_samples: int
) -> Arrays:
    model = context.model
    objective = model.objective(batch_scope(context, batch, n_samples, held=problem.initial))
    start = ranked(objective, problem, picks, model.empty_value())
    found = improved(model, objective, problem, start)
    values = np.array([start.value, found.value])
    return {"picks": batch.items[found.picks], "gains": found.gains, "values": values}

"""A shortlist for a dense merge that cannot hold all candidates.

With few picks, what a candidate is worth within its cluster says little. So random slices of the
candidates each do the whole job, and keep their picks and the runners-up along the way.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dsubmod import core
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.solve import FINITE, run_greedy
from dsubmod.runtime import Arrays, heartbeat
from dsubmod.scale.context import Context, Samples, TaskScope
from dsubmod.scale.linked.sizes import SCREENS_PER_TASK, LinkedSizes
from dsubmod.scale.merge import Merger
from dsubmod.scale.pool import Batch
from dsubmod.scale.sizes import Level
from dsubmod.sources import union

_MOST_STEPS = 10  # at which all candidates are ranked: each takes a pass over the kernel


def shortlist(
    merger: Merger,
    sizes: LinkedSizes,
    problem: Problem,
    level: Level,
    candidates: np.ndarray,
    count: int,
) -> np.ndarray:
    """About `count` of the candidates, ascending."""
    workspace, pool, name = merger.workspace, merger.pool, merger.next_name()
    fixed = union(problem.initial, *merger.anchors)  # they take part in every slice
    n_items, n_slices = sizes.screen(level)
    shuffled = np.random.default_rng(problem.seed).permutation(candidates)
    slices = [union(own, fixed) for own in np.array_split(shuffled, n_slices)]
    work = [(pool.batch(items), problem.on(items)) for items in slices]
    n_tasks = math.ceil(n_slices / SCREENS_PER_TASK)
    level = level._replace(n_items=n_items)
    tasks = [
        (workspace.shared, level, count // n_slices, work[at::n_tasks]) for at in range(n_tasks)
    ]
    results = workspace.runner.map("merge", _screen, tasks, name=name, n_bytes=level.n_bytes)
    return union(*(result["items"] for result in results))


def _screen(
    context: Context, level: Level, count: int, work: Sequence[tuple[Batch, Problem]]
) -> Arrays:
    samples = Samples(context, level.n_items)

    def best(batch: Batch, problem: Problem) -> np.ndarray:
        scope = TaskScope(samples, *batch.read(context.ground.store), held=problem.initial)
        ranks = _best_ranks(context.model.objective(scope), problem, level.n_picks)
        kept = np.argsort(ranks, kind="stable")[: max(count, np.count_nonzero(ranks < 0))]
        return batch.items[kept[ranks[kept] < math.inf]]

    return {"items": np.concatenate([best(batch, problem) for batch, problem in work])}


def _best_ranks(objective: core.Objective, problem: Problem, n_picks: int) -> np.ndarray:
    """Each candidate's best place in the running for any of greedy's picks; -1 if it won."""
    most = n_picks if problem.budget == math.inf else math.inf
    picks = run_greedy(objective, problem, max_picks=most, min_score=FINITE).picks
    ranks, limits = np.full(problem.n_items, math.inf), problem.limits()
    steps = np.linspace(0, len(picks) - 1, _MOST_STEPS).round()

    def rank(items: np.ndarray, scores: np.ndarray, stride: int = 1) -> None:
        items = items[np.unique(-scores, return_index=True)[1]]  # of copies, one is enough
        ranks[items] = np.minimum(ranks[items], stride * np.arange(len(items)))

    objective.start_from(problem.initial)
    for step, pick in enumerate(picks.tolist()):
        if step in steps:
            heartbeat()
            items = np.flatnonzero(limits.admitted())
            scores = objective.gains(items)
            if problem.costs is not None:
                if step == 0:  # the best single item may beat all the cheap ones
                    rank(items, scores)
                scores /= problem.costs[items]
            rank(items, scores)
            if problem.quotas is not None:  # a label's best, however poor, may have to be taken
                groups = problem.quotas.groups[items]
                for label in (labels := np.unique(groups)):
                    rank(items[groups == label], scores[groups == label], len(labels))
        objective.add(pick)
        limits.take(pick)
    ranks[picks] = -1
    return ranks

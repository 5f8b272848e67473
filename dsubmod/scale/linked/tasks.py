"""What workers do with links: merge, rank a region's candidates, swap its picks, and measure."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dsubmod import core
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.scope import Edges, best_similarities
from dsubmod.optimize.search import swap_kinds
from dsubmod.optimize.solve import FINITE, Outcome, run_greedy
from dsubmod.runtime import Arrays, heartbeat
from dsubmod.scale.context import Context
from dsubmod.scale.linked.edges import StoredLink, read_links
from dsubmod.scale.linked.sizes import SIDE_SAMPLE_ROWS
from dsubmod.scale.merge import MergeTask, Pace, batch_scope, values_of
from dsubmod.scale.pool import Batch

_SWAP_PASSES = 3  # at most; each costs a pass over all candidates, for fewer and fewer swaps

Links = Sequence[StoredLink]  # by term


def merge(context: Context, task: MergeTask, links: Links, n_samples: int) -> Arrays:
    batch, problem, offset = task.batch, task.problem, context.model.empty_value()
    objective = _objective(context, batch, problem, links, n_samples, core.Sieve(batch.items))
    outcome = task.greedy(objective, offset)
    # A dense merge that stops short is a prefix of the result, which is best as greedy made it.
    if len(outcome.picks) and (links or task.pace == Pace()):
        # What is left of the budget is not free while other merges or minimums count on it.
        final = task.pace == Pace() and problem.costs is not None
        picks = _swapped(objective, problem, outcome.picks, final)
        outcome = _in_greedy_order(objective, problem, picks, offset)
    return task.result(outcome)


def rank(
    context: Context, batch: Batch, problem: Problem, links: Links, n_ranked: int, alone: bool
) -> Arrays:
    """A score per unit of cost for each free item of the batch: its gain in a run of greedy.

    Past `n_ranked` picks it is the gain that is left. The items that count are those linked to a
    free one, or if the region stands `alone`, those that are nearest to one.
    """
    free = np.flatnonzero(problem.allowed())
    sieve = core.Sieve(batch.items, batch.items[free], by_first=alone)
    objective = _objective(context, batch, problem, links, SIDE_SAMPLE_ROWS, sieve)
    picks, gains, *_ = run_greedy(objective, problem, max_picks=n_ranked, min_score=FINITE)
    others = np.setdiff1d(free, picks, assume_unique=True)
    scores = np.zeros(problem.n_items)
    scores[picks], scores[others] = gains, np.nan_to_num(objective.gains(others), neginf=FINITE)
    scores /= 1 if problem.costs is None else problem.costs
    if not problem.submodular:  # a later gain may be higher, so only the order counts
        order = np.append(picks, others[np.argsort(-scores[others], kind="stable")])
        scores[order] = np.sign(scores[order]) * np.linspace(1, 0, len(order), endpoint=False)
    return {"scores": scores[free]}


def swap(
    context: Context,
    batch: Batch,
    problem: Problem,
    links: Links,
    picks: np.ndarray,
    foreign: np.ndarray,
) -> Arrays:
    """Improve a region's picks beside the `foreign` ones. Both are positions in the batch."""
    beside = problem.after(foreign)
    sieve = core.Sieve(batch.items, batch.items[beside.allowed()])
    objective = _objective(context, batch, problem, links, SIDE_SAMPLE_ROWS, sieve)
    picks = _swapped(objective, beside, picks, final=False)
    # In a short prefix of the result, most of the foreign picks are yet to come.
    outcome = _in_greedy_order(objective, problem, picks, 0)
    return {"picks": batch.items[outcome.picks], "gains": outcome.gains}


def measure(
    context: Context, batch: Batch, links: Links, initial: np.ndarray, picks: np.ndarray
) -> Arrays:
    read = read_links(context, links, core.Sieve(batch.items))
    scope = batch_scope(context, batch, SIDE_SAMPLE_ROWS, read)
    before, after = values_of(context.model, scope, initial, picks)
    variance = 0.0
    for coverage, stored in zip(context.linked, links, strict=True):
        edges, terms, *_ = scope.link(coverage)
        if stored.sampled and len(terms.floor):
            assert isinstance(edges, Edges)
            worth = terms.worth(best_similarities(edges))
            variance += len(worth) * (
                worth.var() if coverage.weights is None else (worth**2).mean()
            )
    return {"values": np.array([before, after, variance**0.5])}


def _objective(
    context: Context,
    batch: Batch,
    problem: Problem,
    links: Links,
    n_samples: int,
    sieve: core.Sieve,
) -> core.Objective:
    """The links' arrays go with the scope, as soon as the objective is built."""
    read = read_links(context, links, sieve)
    return context.model.objective(batch_scope(context, batch, n_samples, read, problem.initial))


def _swapped(
    objective: core.Objective, problem: Problem, picks: np.ndarray, final: bool
) -> np.ndarray:
    """Picks swapped for better ones. The `final` ones may use what is left of the budget."""
    picks = picks.copy()
    if problem.stop != "budget" or (problem.costs is not None and problem.budget == math.inf):
        return picks
    slack = max(problem.budget * (1 - 1e-9) - problem.cost_of(picks), 0) if final else 0
    objective.improve(
        picks, problem.initial, swap_kinds(problem), _SWAP_PASSES, lambda _: heartbeat(), None,
        problem.costs, slack,
    )  # fmt: skip
    if final:  # swaps may have saved enough for more
        picks = np.append(picks, run_greedy(objective, problem.after(picks)).picks)
    return picks


def _in_greedy_order(
    objective: core.Objective, problem: Problem, picks: np.ndarray, offset: float
) -> Outcome:
    """The picks, ranked by their true gains."""
    objective.drop_hopes()
    others = np.setdiff1d(np.arange(problem.n_items), picks, assume_unique=True)
    among = Problem(
        n_items=problem.n_items,
        budget=math.inf,
        initial=problem.initial,
        excluded=others,
        costs=problem.costs,
        submodular=problem.submodular,
    )
    return run_greedy(objective, among, offset)

"""Beyond greedy: swaps for facility location, and refills for any function.

Both keep every limit of the problem, and what they find replaces greedy's picks only if it is
better. Their work follows from sizes and counts, so a seed gives the same picks on every machine.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsubmod import core
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.model import Model
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.solve import FINITE, Outcome, Singular, reached, run_greedy
from dsubmod.runtime import heartbeat

ANNEALING_PASSES = 40  # the work of so many; most candidates rest, so it makes several hundred
_LEAST_WORK = 1e8  # edges read: a fraction of a second
_MOST_TRIMS = 8  # searches for a target, each with the picks that the last could not spare

_REFILL_SECONDS = 4  # of forecast greedy, for all refills
_FEWEST_REFILLS, _MOST_REFILLS = 4, 200
_KERNEL_BYTES_PER_SECOND = 1e9  # greedy's pace on a given kernel, whose forecast has no time
_DROPPED_ONE_IN, _FEW_DROPPED = 4, 4  # a refill drops up to that share of the picks, or so many
_STREAM = 0x5EA7  # apart from those that the same seed gives the selection
_ROUNDING = 1e-12  # relative; a lead of less is none


class Search(NamedTuple):
    """What the core's annealing is told; `core/anneal.pxi` explains it."""

    seed: int
    least_work: float
    minimums: np.ndarray | None
    maximums: np.ndarray | None


def improved(
    model: Model,
    objective: core.Objective,
    problem: Problem,
    outcome: Outcome,
    *,
    share: float = 1,
) -> Outcome:
    """The best that a search from greedy's `outcome` finds, ranked by gain.

    `share` is this search's part of a job's fixed allowance of work.
    """
    if not 0 < len(outcome.picks) < problem.n_allowed:
        return outcome
    offset, best = model.empty_value(), outcome
    for _ in range(_MOST_TRIMS):
        picks = annealed(objective, problem, best.picks, share=share)
        found = _completed(objective, problem, picks, offset)
        trimmed = problem.target is not None and len(found.picks) < len(best.picks)
        if not _beats(problem, found, best):
            break
        best = found
        if not trimmed:
            break
    # Swaps are thorough, and greedy is best on plain scores; but neither trades one pick for two.
    if problem.costs is not None or not (model.modular or model.needs().coverages == (model,)):
        cost = model.cost(problem.n_items, problem.n_items, len(best.picks) + len(problem.initial))
        best = _refilled(objective, problem, best, offset, _n_refills(cost, share))
    return best._replace(exact=outcome.exact)


def swap_kinds(problem: Problem) -> np.ndarray:
    """Each item's label, or -1 if it cannot be picked."""
    kinds = 0 if problem.quotas is None else problem.quotas.groups
    return np.where(problem.allowed(), kinds, -1).astype(np.int32)


def annealed(
    objective: core.Objective, problem: Problem, picks: np.ndarray, *, share: float = 1
) -> np.ndarray:
    """As many picks, after the objective's own swaps, if it has any."""
    picks, quotas, costs, slack = picks.copy(), problem.quotas, problem.costs, 0.0
    if costs is not None and problem.budget < math.inf:
        margin = 0 if (costs == costs.round()).all() else 1e-9  # for the drift of a running sum
        slack = max(problem.budget * (1 - margin) - problem.cost_of(picks), 0)
    limits = (None, None) if quotas is None else (quotas.minimums, quotas.maximums)
    objective.improve(
        picks, problem.initial, swap_kinds(problem), ANNEALING_PASSES, lambda _: heartbeat(), None,
        costs, slack, Search(problem.seed, share * _LEAST_WORK, *limits),
    )  # fmt: skip
    return picks


def ranked(
    objective: core.Objective, problem: Problem, picks: np.ndarray, offset: float
) -> Outcome:
    """The picks in greedy's order, as far as a target or `stop` needs them."""
    others = np.setdiff1d(np.arange(problem.n_items), picks, assume_unique=True)
    among = replace(problem, budget=math.inf, excluded=others, optimizer="auto", outer_reserve=None)
    return run_greedy(objective, among, offset, min_score=FINITE)


def _filled(
    objective: core.Objective, problem: Problem, picks: np.ndarray, offset: float
) -> Outcome:
    """The picks, and what greedy adds to them. The gains are those of the added ones only."""
    try:
        rest = run_greedy(objective, problem.after(picks), offset, min_score=FINITE)
    except Singular:
        return Outcome(picks, np.empty(0), -math.inf)
    return rest._replace(picks=np.append(picks, rest.picks))


def _completed(
    objective: core.Objective, problem: Problem, picks: np.ndarray, offset: float
) -> Outcome:
    if problem.costs is not None or problem.stop != "budget":  # swaps may have made room for more
        picks = _filled(objective, problem, picks, offset).picks
    return ranked(objective, problem, picks, offset)


def is_valid(problem: Problem, found: Outcome) -> bool:
    """A singular item may have ended the picks early, and rounding may have broken a budget."""
    spent, quotas = problem.cost_of(found.picks), problem.quotas
    if not math.isfinite(found.value):
        return False
    if quotas is not None and (quotas.sizes(found.picks) < quotas.minimums).any():
        return False
    if problem.target is not None:
        return reached(found.value, problem.target)
    counted = problem.costs is None and problem.stop == "budget"
    return spent == problem.budget if counted else spent <= problem.budget


def _beats(problem: Problem, found: Outcome, known: Outcome, lead: float = _ROUNDING) -> bool:
    if not is_valid(problem, found):
        return False
    if problem.target is not None:
        saved = problem.cost_of(known.picks) - problem.cost_of(found.picks)
        if saved:
            return saved > 0
    return found.value >= known.value + lead * abs(known.value) and (
        found.value > known.value or not lead
    )


def _n_refills(cost: Cost, share: float) -> int:
    seconds = cost.seconds + cost.given_bytes / _KERNEL_BYTES_PER_SECOND
    affordable = min(_REFILL_SECONDS / max(seconds, 1e-9), _MOST_REFILLS)
    return max(int(share * affordable), _FEWEST_REFILLS)


def _refilled(
    objective: core.Objective, problem: Problem, known: Outcome, offset: float, n_rounds: int
) -> Outcome:
    """Again and again, drop some picks at random and let greedy fill the gap."""
    rng, current = np.random.default_rng([problem.seed, _STREAM]), known
    for turn in range(n_rounds):
        heartbeat()
        most = max(len(current.picks) // _DROPPED_ONE_IN, _FEW_DROPPED)
        n_dropped = int((most + 1) ** rng.random())  # few as often as many
        shuffled = rng.permutation(current.picks)
        own, kept = problem, shuffled[n_dropped:]
        # Greedy tends to put back what was dropped. So bar one of those, or force in another item.
        if turn % 3 == 1:
            own = replace(problem, excluded=np.append(problem.excluded, shuffled[:1]))
        elif turn % 3 == 2 and problem.stop == "budget":
            admitted = np.flatnonzero(problem.after(kept).limits().admitted())
            kept = np.append(kept, rng.permutation(admitted)[:1])
        found = _filled(objective, own, kept, offset)
        if _beats(problem, found, current, lead=0):  # a tie may lead somewhere
            current = found
    found = ranked(objective, problem, current.picks, offset)
    return found if _beats(problem, found, known) else known

"""The last line of defence: a warning for picks that are no better than random ones.

A glance at a small sample clears nearly every job. Only what it leaves in doubt is measured in
full, so chance in the sample can cost time but cannot raise an alarm.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from dsubmod.optimize.model import Model
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.solve import Outcome
from dsubmod.runtime import Arrays
from dsubmod.scale.context import BRIEF_ROWS, Context, Samples, TaskScope
from dsubmod.scale.job import Job
from dsubmod.scale.merge import Merger
from dsubmod.scale.options import FREE, STATE, described, learn
from dsubmod.scale.pool import Batch, Pool
from dsubmod.scale.workspace import Workspace
from dsubmod.shuffle.parts import Part
from dsubmod.sources import union

_N_DRAWS = 3  # random sets; each costs a measurement, and good picks beat them by far
# A glance judges the first picks on a sample. With held items the sample grows, up to these pairs.
_GLANCED_PICKS, _GLANCED_ITEMS, _GLANCED_PAIRS = 256, 1024, 2e7
_FORCED_SHARE = 0.75  # of the picks; if a random set holds more, the rules leave next to no choice
_FEWEST_TELLING_ITEMS = 32  # of the sample, that are expected to be nearest to a pick
_STREAM = 0xD0B7  # apart from those that the same seed gives the selection
_ROUNDING = 1e-9  # relative; values that differ by less tie


def is_arbitrary(model: Model, problem: Problem, outcome: Outcome) -> bool:
    """Whether the gains of exact greedy all tie, and random items would gain the same."""
    if not _gains_tie(outcome.gains):
        return False
    draws = _random_matches(problem, outcome.picks, problem.rivals_of(outcome.picks))
    return _loses(
        model,
        problem,
        outcome.picks,
        draws,
        lambda own: model.value_of(union(problem.initial, own)),
    )


def loses_to_random(
    workspace: Workspace,
    job: Job,
    outcome: Outcome,
    pool: Pool,
    make_merger: Callable[[Pool, str], Merger],
) -> bool:
    """Whether picks that were merged from `pool` are worth no more than random ones."""
    picks, problem = outcome.picks, job.problem
    if not len(picks) or _wins_at_a_glance(workspace, pool, problem, picks):
        return False
    draws = _random_matches(problem, picks, problem.rivals_of(picks))
    items = union(problem.initial, picks, *draws, *job.needs.anchors)
    merger = make_merger(Pool.of(workspace.gather("measure", "doubts/rows", items)), "doubts")
    return _loses(
        job.model, problem, picks, draws, lambda own: merger.measure(problem.initial, own, True)[1]
    )


def warn(model: Model, outcome: Outcome) -> None:
    """Say that the picks are no better than random, and the likely cause."""
    gains, lead = outcome.gains, model.lead
    n_useful = int(np.count_nonzero(np.abs(gains) > _ROUNDING * np.abs(gains).max()))
    euclidean = lead is not None and lead.vectors is not None and lead.vectors.name == "euclidean"
    if n_useful <= 1 < len(gains):
        cause = "the gains all tie at 0. The items are alike to this function, or what is held "
        cause += "covers them already; look for copies and for a wrong column or metric"
    elif n_useful < len(gains):
        cause = f"nothing is left to gain after {n_useful:,} picks. Lower the budget, or pass "
        cause += "stop='zero_gain'"
    elif _gains_tie(gains) or outcome.exact:
        cause = "the gains all tie, so no item seems better than another. " + (
            "Each item resembles only itself; lower gamma, or scale the columns alike"
            if euclidean
            else "Check the function's data and parameters"
        )
    else:
        cause = "the function is all but saturated at this budget, or working in parts misses what "
        cause += "tells the items apart. Try a lower budget" + " or gamma" * euclidean
        cause += ", and compare with strategy='exact' on a sample"
    warnings.warn(f"these picks are no better than random ones: {cause}", stacklevel=3)


def _gains_tie(gains: np.ndarray) -> bool:
    """The first pick is apart: it gains what any item would give an empty selection."""
    return len(gains) > 2 and bool(np.ptp(gains[1:]) <= _ROUNDING * np.abs(gains[1:]).max())


def _random_matches(problem: Problem, picks: np.ndarray, among: np.ndarray) -> list[np.ndarray]:
    """Random sets with as many of each label as the picks have, and at most their cost."""
    rng, draws = np.random.default_rng([problem.seed, _STREAM]), []
    for _ in range(_N_DRAWS):
        order = rng.permutation(among)
        if problem.quotas is not None:
            groups = problem.quotas.groups[order]
            by_label = np.argsort(groups, kind="stable")
            labels = groups[by_label]
            places = np.arange(len(order)) - np.searchsorted(labels, labels)
            order = order[np.sort(by_label[places < problem.quotas.sizes(picks)[labels]])]
        count = len(picks)
        if problem.costs is not None:
            spent = problem.cost_of(picks) * (1 + _ROUNDING)
            count = int(np.searchsorted(problem.costs[order].cumsum(), spent, "right"))
        draws.append(order[:count])
    return draws


def _loses(
    model: Model,
    problem: Problem,
    picks: np.ndarray,
    draws: Sequence[np.ndarray],
    value: Callable[[np.ndarray], float],
) -> bool:
    if np.isin(picks, draws[0]).mean() > _FORCED_SHARE:
        return False
    if not problem.submodular and model.objective(Scope(picks[:1])).breaks_ties:
        return False  # it ranks items by more than its value shows
    try:
        ours, *others = map(value, [picks, *draws])
    except ValueError:  # a random set may have no value, as on a singular kernel
        return False
    return bool(ours <= np.mean(others) + _ROUNDING * abs(ours))


def _wins_at_a_glance(
    workspace: Workspace, pool: Pool, problem: Problem, picks: np.ndarray
) -> bool:
    """Whether the first picks beat every one of a few random sets from the survey's sample."""
    first, held, runner = picks[:_GLANCED_PICKS], problem.initial, workspace.runner
    n_items = _GLANCED_ITEMS
    if workspace.context.linked and len(held):
        share = len(first) / (len(first) + len(held))
        n_items = int(min(n_items / share, _GLANCED_PAIRS / len(held)))
        if n_items * share < _FEWEST_TELLING_ITEMS and len(held) > _GLANCED_ITEMS:
            return True  # telling would cost as much as the job
    task: tuple = (workspace.shared, workspace.options_slot)
    (sampled,) = runner.map("measure", _free_sample, [task], name="doubts/sample")
    learn(problem, [sampled])
    sets = [first, *_random_matches(problem, first, union(sampled["items"], first))]
    known = pool.batch(union(held, first, *workspace.context.needs.anchors))
    task = (workspace.shared, known, held, sets, n_items)
    ours, *others = runner.map("measure", _glance, [task], name="doubts/glance")[0]["values"]
    return bool(ours > np.nan_to_num(others, nan=-np.inf).max() + _ROUNDING * abs(ours))


def _free_sample(context: Context, slot: int) -> Arrays:
    store, sample = context.ground.store, context.ground.sample_of(BRIEF_ROWS)
    if slot < 0:
        return described(store.only().read(sample), slot)
    free = store.only(slot).read(sample, lambda part: part.rows[slot][:, STATE] == FREE)
    return described(free, slot)


def _glance(
    context: Context, known: Batch, held: np.ndarray, sets: Sequence[np.ndarray], n_items: int
) -> Arrays:
    store, sample = context.ground.store, context.ground.sample_of(BRIEF_ROWS)
    part = Part.join([known.read(store), store.pick(sample, union(*sets))]).sorted()
    held = np.searchsorted(part.items, held)
    objective = context.model.objective(TaskScope(Samples(context, n_items), *part, held=held))
    values = []
    for items in sets:
        objective.start_from(np.append(held, np.searchsorted(part.items, items)))
        values.append(objective.value)
    return {"values": np.array(values)}

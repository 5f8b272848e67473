"""High effort for a sum over clusters: each one searches for better picks in place of its own."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dsubmod.optimize.problem import Problem
from dsubmod.optimize.search import improved, is_valid, ranked
from dsubmod.optimize.solve import Outcome, reached
from dsubmod.runtime import Arrays
from dsubmod.scale.context import Context
from dsubmod.scale.separable.merge import ClusterMerger, cluster_objectives, fits_one_task
from dsubmod.shuffle.parts import Group

_Request = tuple[int, Problem, np.ndarray]  # a cluster's first item, its problem and its picks


def search(merger: ClusterMerger, problem: Problem, outcome: Outcome) -> Outcome:
    """An outcome that is no worse. Each cluster keeps its share of the budget and the quotas."""
    workspace, n_picks = merger.workspace, len(outcome.picks)
    rank_of = np.full(problem.n_items, -1)
    rank_of[outcome.picks] = np.arange(n_picks)
    runs: list[tuple[np.ndarray, np.ndarray]] = []  # each cluster's picks and gains
    by_route: dict[int, list[tuple[np.ndarray, _Request]]] = {}
    for label, items in merger.members:
        if not len(picks := np.flatnonzero(rank_of[items] >= 0)):
            continue
        own = _share(problem.on(items), picks)
        if fits_one_task(merger.job, len(items), n_picks):
            asked = by_route.setdefault(workspace.route_of_label(label), [])
            asked.append((items, (int(items[0]), own, picks)))
            continue
        ranks = np.sort(rank_of[items[picks]])
        found = merger.approximate(items, own, len(picks), f"{merger.name}/from-{items[0]}/")
        better = is_valid(own, found) and found.gains.sum() > outcome.gains[ranks].sum()
        known = outcome.picks[ranks], outcome.gains[ranks]
        runs.append((items[found.picks], found.gains) if better else known)

    groups = {routed.route: routed.group for routed in workspace.ground_groups}
    tasks = [
        (workspace.shared, groups[route], workspace.labels_slot, n_picks, [of for _, of in asked])
        for route, asked in by_route.items()
    ]
    results = workspace.runner.map("search", _search, tasks, name=f"{merger.name}/clusters")
    for asked, result in zip(by_route.values(), results, strict=True):
        each = (np.split(result[of], result["ends"][:-1]) for of in ("picks", "gains"))
        runs += [(items[own], gains) for (items, _), own, gains in zip(asked, *each, strict=True)]
    found = _by_gain(problem, runs, outcome)
    if problem.target is not None:
        better = problem.cost_of(found.picks) <= problem.cost_of(outcome.picks)
    else:
        better = found.value > outcome.value
    return found if better and is_valid(problem, found) else outcome


def _share(problem: Problem, picks: np.ndarray) -> Problem:
    """The problem of picking as many of each label, for no more."""
    quotas = problem.quotas
    if quotas is not None:
        quotas = replace(quotas, minimums=quotas.sizes(picks), maximums=quotas.sizes(picks))
    return replace(
        problem, budget=problem.cost_of(picks), target=None, quotas=quotas, outer_reserve=None
    )


def _by_gain(
    problem: Problem, runs: Sequence[tuple[np.ndarray, np.ndarray]], before: Outcome
) -> Outcome:
    """The clusters' picks merged by gain, each in its own order, and as far as a target needs."""
    scores = [gains if problem.costs is None else gains / problem.costs[own] for own, gains in runs]
    order = np.argsort(-np.concatenate(list(map(np.minimum.accumulate, scores))), kind="stable")
    picks, gains = (np.concatenate(arrays)[order] for arrays in zip(*runs, strict=True))
    start = before.value - math.fsum(before.gains)
    if problem.target is not None and not len(problem.reserve.items):
        enough = [reached(value, problem.target) for value in start + gains.cumsum()]
        count = enough.index(True) + 1 if any(enough) else len(picks)
        picks, gains = picks[:count], gains[:count]
    return Outcome(picks, gains, start + math.fsum(gains), before.exact)


def _search(
    context: Context, group: Group, labels_slot: int, n_picks: int, requests: Sequence[_Request]
) -> Arrays:
    model, objective_of = (
        context.model.unclustered(),
        cluster_objectives(context, group, labels_slot),
    )
    found = []
    for first_item, problem, picks in requests:
        objective = objective_of(first_item)
        start = ranked(objective, problem, picks, model.empty_value())
        found.append(improved(model, objective, problem, start, share=len(picks) / n_picks))
    return {
        "picks": np.concatenate([outcome.picks for outcome in found]),
        "gains": np.concatenate([outcome.gains for outcome in found]),
        "ends": np.cumsum([len(outcome.picks) for outcome in found]),
    }

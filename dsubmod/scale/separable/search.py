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
from dsubmod.scale.separable.gate import with_options
from dsubmod.scale.separable.merge import ClusterGroup, ClusterMerger, slots_of
from dsubmod.shuffle.items import members_by_label
from dsubmod.shuffle.parts import Group
from dsubmod.sources.columns import Column

_Request = tuple[int, np.ndarray]  # a cluster's label, and its picks in ascending order


def search(merger: ClusterMerger, labels: Column, problem: Problem, outcome: Outcome) -> Outcome:
    """An outcome that is no worse. Each cluster keeps its share of the budget and the quotas."""
    workspace, n_picks = merger.workspace, len(outcome.picks)
    rules = problem.on(np.empty(0, np.int64))
    runs: list[tuple[np.ndarray, np.ndarray]] = []  # each cluster's picks and gains
    by_route: dict[int, list[_Request]] = {}
    for label, ranks in enumerate(members_by_label(labels[outcome.picks])):
        if not len(picks := np.sort(outcome.picks[ranks])):
            continue
        if merger.is_exact(label, n_picks):
            by_route.setdefault(workspace.route_of_label(label), []).append((label, picks))
            continue
        subset = merger.subset(label)
        own = _share(subset.problem(rules), subset.locate(picks))
        found = merger.approximate(subset, own, len(picks), f"{merger.name}/of-{label}/")
        better = is_valid(own, found) and found.gains.sum() > outcome.gains[ranks].sum()
        known = outcome.picks[ranks], outcome.gains[ranks]
        runs.append((subset.items[found.picks], found.gains) if better else known)

    tasks = [
        (workspace.shared, merger.groups[route], slots_of(workspace), rules, n_picks, asked)
        for route, asked in by_route.items()
    ]
    for result in workspace.runner.map("search", _search, tasks, name=f"{merger.name}/clusters"):
        each = (np.split(result[of], result["ends"][:-1]) for of in ("picks", "gains"))
        runs += zip(*each, strict=True)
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
    problem.cost_of(np.concatenate([own for own, _ in runs]))  # looked up together, in one pass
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
    context: Context,
    group: Group,
    slots: tuple[int, int],
    rules: Problem,
    n_picks: int,
    requests: Sequence[_Request],
) -> Arrays:
    clusters, found = ClusterGroup(context, group, slots), []
    model = clusters.model
    for label, given in requests:
        members, objective = clusters.members[label], clusters.objective(label)
        items = clusters.part.items[members]
        picks = np.searchsorted(items, given)
        problem = _share(with_options(rules, clusters.options[members]), picks)
        start = ranked(objective, problem, picks, model.empty_value())
        best = improved(model, objective, problem, start, share=len(picks) / n_picks)
        found.append(best._replace(picks=items[best.picks]))
    return {
        "picks": np.concatenate([outcome.picks for outcome in found]),
        "gains": np.concatenate([outcome.gains for outcome in found]),
        "ends": np.cumsum([len(outcome.picks) for outcome in found]),
    }

"""`certify`: check the job, draw the random subset, and run the proof."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dsubmod.optimize.model import Model, model_of
from dsubmod.optimize.problem import Problem, make_problem
from dsubmod.runtime import Runner, locations, storage
from dsubmod.runtime.errors import warn_user
from dsubmod.scale.certify.bound import Bound
from dsubmod.scale.certify.certificate import Certificate
from dsubmod.scale.certify.forecast import announce
from dsubmod.scale.entry import _function
from dsubmod.sources import union
from dsubmod.sources.picks import read_picks

_RANDOM_STREAM = 0xBA5E  # that of a report's baseline, so that both show the same subset
_COST_ROUNDING = 1 + 1e-12  # sums round differently by order


def certify(
    data: Any,
    picks: Any,
    *,
    budget: float | str | None = None,
    metric: str | None = None,
    costs: Any = None,
    initial: Any = None,
    exclude: Any = None,
    client: Any = None,
    scratch: str | os.PathLike | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Certificate:
    """Prove how close some picks are to the best possible, by an upper bound on any selection.

    Facility location gets a tight bound from a pass over all pairs of items. Other monotone
    submodular functions get their value plus the best gains that fit the budget.

    Parameters
    ----------
    data : SetFunction, or data as for `select`
        Data stands for ``FacilityLocation(data, metric=metric)``.
    picks : items
        A selection, its file, row numbers, `Ids`, a mask or a column's name.
    budget : int, float or str, optional
        Of the selections to compare with. By default the picks' number; with `costs`, the budget
        that the selection records, or else the picks' total cost.
    metric : {"cosine", "euclidean", "dot"}, optional
        By default the one that the selection records, or else "cosine".
    costs, initial, exclude
        As given to `select`. Quotas are not taken: the bound holds under any.
    client, scratch, progress
        As for `select`. A time forecast comes before the progress bars.
    seed : int
        Of the random subset, and of samples that affect only how tight the bound is.

    Returns
    -------
    Certificate
        With ``value``, ``random_value``, ``upper_bound`` and ``share``.

    Examples
    --------
    >>> import numpy as np
    >>> import dsubmod as ds
    >>> X = np.random.default_rng(0).normal(size=(300, 4))
    >>> proof = ds.certify(X, ds.select(X, 10))
    >>> proof.random_value < proof.value <= proof.upper_bound
    True
    """
    if picks is None:
        raise TypeError("picks must be a selection, its file or row numbers, not None")
    settings = _recorded_settings(picks)
    is_data = not hasattr(data, "__dsubmod_model__") and not hasattr(data, "__dsubmod_function__")
    function = _function(data, settings.get("metric") if is_data and metric is None else metric)
    check_certifiable(function)
    model = model_of(function)
    problem = make_problem(
        model, 0 if budget is None else budget, submodular=True, seed=seed, costs=costs,
        initial=initial, exclude=exclude,
    )  # fmt: skip
    items = np.setdiff1d(model.resolve(picks, "picks"), problem.initial, assume_unique=True)
    problem = _fitted(problem, items, has_budget=budget is not None)
    if budget is None and costs is not None and settings.get("costs"):
        recorded = settings.get("budget", 0) * _COST_ROUNDING
        problem = replace(problem, budget=max(problem.budget, recorded))
    _warn_if_other_problem(settings, model, problem)

    model.prepare(client=client, scratch=scratch, progress=progress)
    needs = model.needs()
    inputs = [*needs.inputs, *(source for _, own in needs.separate for source in own)]
    near = next((source.url for source in inputs if source.url), None)
    with Runner(client, progress) as runner:
        runner.check_workers()
        announce(model, problem, runner)
        n_staged = sum(source.nbytes for source in inputs if runner.distributed and not source.url)
        with runner.scratch(scratch, n_bytes=n_staged, near=near) as staging:
            bound = Bound(model, problem, runner, staging, scratch)
            return bound.certificate(items, _random_match(problem, items))


def check_certifiable(function: Any) -> None:
    """Refuse a function for which no bound is known."""
    lacking = [name for name in ("monotone", "submodular") if not getattr(function, name)]
    if lacking:
        raise ValueError(
            f"certify needs a monotone submodular function, but this {model_of(function).name} is "
            f"not known to be {' or '.join(lacking)}, so nothing bounds the best selection"
        )


def _recorded_settings(picks: Any) -> Mapping[str, Any]:
    if not isinstance(picks, str | os.PathLike):
        return getattr(picks, "settings", {})
    url = locations.absolute(picks)
    if locations.extension(url) != ".parquet" or not storage.exists(url):
        return {}
    return read_picks(url)[1].get("settings") or {}


def _fitted(problem: Problem, items: np.ndarray, has_budget: bool) -> Problem:
    """The problem, with a budget that the picks keep."""
    barred = np.intersect1d(items, problem.excluded)
    if len(barred):
        raise ValueError(f"picks: row {barred[0]} is excluded; give the selection's own exclude")
    spent = problem.cost_of(items)
    if has_budget and spent > problem.budget * _COST_ROUNDING:
        raise ValueError(
            f"the picks take {spent:,.10g}, more than the budget of {problem.budget:,.10g}; raise "
            "it, or leave it out"
        )
    budget = max(spent, problem.budget)
    return replace(problem, budget=budget if problem.costs is None else budget * _COST_ROUNDING)


def _warn_if_other_problem(settings: Mapping[str, Any], model: Model, problem: Problem) -> None:
    recorded = {"costs": "costs", "initial": "n_initial", "exclude": "n_excluded"}
    missing = [
        f"{name}="
        for name, key in recorded.items()
        if settings.get(key) and not problem.settings.get(key)
    ]
    if settings.get("function", model.name) != model.name:
        missing.insert(0, settings["function"])
    if missing:
        warn_user(
            f"the picks were selected with {' and '.join(missing)}, but are certified without; "
            "give certify the same function and options, if that is not meant"
        )


def _random_match(problem: Problem, items: np.ndarray) -> np.ndarray:
    """Allowed items at random: as many as the picks, or as many as their cost buys."""
    barred, costs, n_items = (
        union(problem.initial, problem.excluded),
        problem.costs,
        problem.n_items,
    )
    n_drawn = min(n_items, len(items) + len(barred)) if costs is None else n_items
    rng = np.random.default_rng([problem.seed, _RANDOM_STREAM])
    order = rng.choice(n_items, n_drawn, replace=False)
    order, count = order[~np.isin(order, barred)], len(items)
    if costs is not None:
        spent = problem.cost_of(items) * _COST_ROUNDING
        count = int(np.searchsorted(np.cumsum(costs[order]), spent, "right"))
    return np.sort(order[:count])

"""What the budget and the quotas still admit, in a form that any task can ask."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsubmod import core
from dsubmod.optimize.problem import Problem, Reserve, places_in
from dsubmod.scale.options import EXCLUDED, FREE, HELD, STATE, costs_in, groups_in
from dsubmod.shuffle.items import contains
from dsubmod.sources import union


def with_options(problem: Problem, options: np.ndarray) -> Problem:
    """The problem's rules, on the items that have these rows of the options input."""
    return replace(
        problem,
        n_items=len(options),
        initial=np.flatnonzero(options[:, STATE] == HELD),
        excluded=np.flatnonzero(options[:, STATE] == EXCLUDED),
        costs=None if problem.costs is None else costs_in(options),
        quotas=problem.quotas and replace(problem.quotas, groups=groups_in(options)),
        outer_reserve=None,
    )


class Gate(NamedTuple):
    """The limits after some picks. Making those again rounds just as one greedy on all would."""

    picks: np.ndarray  # ascending
    problem: Problem  # on the picks
    turns: np.ndarray  # their positions, in the order they were made
    reserve: Reserve  # of the whole problem
    held: np.ndarray  # the picks and the initial items, which may be more than the user's
    closing: bool

    @classmethod
    def after(cls, problem: Problem, picks: np.ndarray, closing: bool) -> Gate:
        items = np.sort(picks)
        return cls(
            picks=items,
            problem=problem.on(items),
            turns=np.searchsorted(items, picks),
            reserve=problem.reserve,
            held=union(items, problem.initial),
            closing=closing,
        )

    def limits(self, items: np.ndarray, theirs: Problem) -> core.Limits:
        """On the picks, followed by further `items`, whose options are `theirs`."""
        own, both = self.problem, np.append(self.picks, items)
        order = np.argsort(both, kind="stable")
        places = np.append(order, -1)[places_in(both[order], self.reserve.items)]
        costs, quotas = own.costs, own.quotas
        if costs is not None and theirs.costs is not None:
            costs = np.append(costs, theirs.costs)
        if quotas is not None and theirs.quotas is not None:
            quotas = replace(quotas, groups=np.append(quotas.groups, theirs.quotas.groups))
        limits = replace(
            own,
            n_items=len(both),
            excluded=len(self.picks) + np.flatnonzero(~theirs.allowed()),
            costs=costs,
            quotas=quotas,
            outer_reserve=self.reserve._replace(items=places),
        ).limits()
        for place in self.turns.tolist():
            limits.take(place)
        limits.closing = self.closing
        return limits

    def states(self, items: np.ndarray, options: np.ndarray) -> np.ndarray:
        """Whether each item is held by now, could be picked next, or neither."""
        free = options[:, STATE] == FREE
        if self.problem.costs is not None or self.problem.quotas is not None:
            limits = self.limits(items, with_options(self.problem, options))
            free = limits.admitted()[len(self.picks) :]
        return np.where(contains(self.held, items), HELD, np.where(free, FREE, EXCLUDED))

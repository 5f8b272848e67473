"""A target at scale: select more than enough, then keep the shortest prefix that reaches it."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dsubmod.optimize.problem import Problem
from dsubmod.optimize.solve import Outcome, UnreachableTarget, reached
from dsubmod.scale.merge import Merger, rescaled

_GROWTH = 8  # times more picks in each attempt, so that the failed ones cost a seventh of the last
_GAIN_MARGIN = 2  # times the best late gain, that items left might add: the gains are estimates
_WORTH_REDOING = 0.8  # a share of the picks; a longer prefix has seen most of the rounds
_GUIDED_GUESSES = 4  # from the estimates; then bisection, in case they mislead
_PICKS_PER_SPARE_ONE = (
    1000  # the search ends this near to the shortest prefix: each guess is a pass
)


def reach_target(
    start: Callable[[int, str], Merger], problem: Problem, name: str, *, true_gains: bool
) -> Outcome:
    """`start` nominates for a number of picks. With `true_gains`, a merge's gain of 0 is final."""
    target, n_picks = problem.target, max(problem.expected_picks(), len(problem.reserve.items))
    assert target is not None
    stop = "zero_gain" if problem.submodular and true_gains else problem.stop
    open_ended = replace(problem, target=None, stop=stop)
    while True:
        merger = start(n_picks, f"{name}/for-{n_picks}")
        outcome, values = _measured(merger, problem, merger.pick(open_ended, n_picks))
        after = outcome.value
        if reached(max(after, values.max()), target):
            return _cheapest(merger, problem, _shortest(merger, problem, outcome, values), n_picks)
        n_left = problem.n_allowed - len(outcome.picks)
        hopeless = len(outcome.picks) < n_picks or n_left == 0
        if problem.submodular and problem.costs is None and problem.quotas is None and not hopeless:
            late_gain = outcome.gains[n_picks // 2 :].max()
            hopeless = after + _GAIN_MARGIN * max(late_gain, 0) * n_left < target
        if hopeless:
            raise UnreachableTarget.at(target, values.max(), int(values.argmax()))
        n_picks = min(_GROWTH * n_picks, problem.n_allowed)


def _measured(merger: Merger, problem: Problem, outcome: Outcome) -> tuple[Outcome, np.ndarray]:
    """The outcome with its true value, and an estimate for each prefix from the empty one on."""
    # On all items, so that the value is a fact: a sampled one could fall short of the target.
    before, after = merger.measure(problem.initial, outcome.picks, whole=True)
    outcome = rescaled(outcome, before, after)
    return outcome, before + np.cumsum([0, *outcome.gains])


def _cheapest(merger: Merger, problem: Problem, found: Outcome, n_picks: int) -> Outcome:
    """A short prefix of a merge in rounds has seen few of the candidates, so aim at its length."""
    last = merger.sizes.levels(n_picks, len(merger.pool.items))[-1]
    if (
        last.n_regions == 1
        or last.n_neighbors
        or not 0 < len(found.picks) < _WORTH_REDOING * n_picks
    ):
        return found
    return shortened(
        merger, problem, merger.pick(replace(problem, target=None), len(found.picks)), found
    )


def shortened(merger: Merger, problem: Problem, outcome: Outcome, found: Outcome) -> Outcome:
    """The prefix of `outcome` that reaches the target, if it is cheaper than what was `found`."""
    assert problem.target is not None
    outcome, values = _measured(merger, problem, outcome)
    if not reached(outcome.value, problem.target):
        return found
    other = _shortest(merger, problem, outcome, values)
    return min(found, other, key=lambda answer: problem.cost_of(answer.picks))


def _shortest(merger: Merger, problem: Problem, outcome: Outcome, values: np.ndarray) -> Outcome:
    """Search the prefixes, guided by `values`, their estimates. Then meet any minimums."""
    target = problem.target
    assert target is not None
    before = values[0]
    short = -1  # the longest prefix known to fall short, and the shortest known to be enough
    enough = len(outcome.picks) if reached(outcome.value, target) else int(values.argmax())
    value = outcome.value if enough == len(outcome.picks) else values[enough]
    for attempt in itertools.count():
        if enough - short <= 1 + enough // _PICKS_PER_SPARE_ONE:
            break
        guess = (short + enough) // 2
        if attempt < _GUIDED_GUESSES:
            guess = int(np.clip(np.argmax(values >= target), short + 1, enough - 1))
        found = merger.measure(problem.initial, outcome.picks[:guess], whole=True)[1]
        values = values + (found - values[guess])
        if reached(found, target):
            enough, value = guess, found
        else:
            short = guess
    picks, gains = outcome.picks[:enough], outcome.gains[:enough]
    rest = problem.after(picks)
    if rest.quotas is not None and (n_owed := len(rest.reserve.items)):
        owed = replace(rest.quotas, maximums=rest.quotas.minimums)
        more = merger.pick(replace(rest, target=None, stop="budget", quotas=owed), n_owed)
        picks, gains = np.append(picks, more.picks), np.append(gains, more.gains)
        value = merger.measure(problem.initial, picks, whole=True)[1]
    return rescaled(Outcome(picks, gains, value, exact=False), before, value)

"""A score per item."""

from __future__ import annotations

from typing import Any

from dsubmod import core
from dsubmod.functions.base import Compiled, Cost
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.values import as_input, from_digits, numbers, to_digits
from dsubmod.sources import open_ground_set
from dsubmod.sources.ids import series_index
from dsubmod.stores import GroundSet


class Modular(Compiled):
    """The sum of the picks' scores. Add it to another function to favour items of quality.

    Parameters
    ----------
    scores : array or column name
        One finite number per item. The function is monotone if none is negative.
    data : optional
        The ground set that holds the column, and gives the picks their ids.
    """

    submodular = _modular = True

    def __init__(self, scores: Any, *, data: Any = None) -> None:
        self._ground = ground = None if data is None else open_ground_set(data)
        values = numbers("scores", scores, ground, None if ground is None else ground.n_items)
        self._scores = as_input("scores", to_digits(values))
        self._scores.frame_index = series_index(scores)  # for a sum to compare with its data's
        self.n_items, self.monotone = len(values), bool((values >= 0).all())

    def _objective(self, scope: Scope) -> core.Objective:
        return core.Modular(from_digits(scope.rows(self._scores)))

    def _cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        return Cost(64.0 * n_candidates, 1e-7 * n_candidates)

    def _inputs(self) -> list[GroundSet]:
        return [self._scores]

"""A score per item."""

from __future__ import annotations

from typing import Any

from dsubmod import core
from dsubmod.functions.base import BuiltIn
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.model import Model, Needs
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.values import as_input, from_digits, number_column, to_digits
from dsubmod.sources import open_ground_set
from dsubmod.sources.columns import Mapped
from dsubmod.sources.ids import series_index
from dsubmod.stores import GroundSet


class Modular(BuiltIn):
    """The sum of the picks' scores.

    ``f(A) = sum_{j in A} score_j``. Choose it as a term of a sum, to favour items of quality.

    Parameters
    ----------
    scores : array or column name
        One finite number per item. The function is monotone if none is negative.
    data : data, optional
        The ground set that holds the column, and gives the picks their ids.

    Examples
    --------
    >>> import dsubmod as ds
    >>> f = ds.SetCover([{"cat"}, {"cat"}, {"dog"}]) + ds.Modular([0.1, 0.9, 0.2])
    >>> f.maximize(2).indices.tolist()
    [1, 2]
    """

    submodular = True

    def __init__(self, scores: Any, *, data: Any = None) -> None:
        ground = None if data is None else open_ground_set(data)
        values = number_column("scores", scores, ground, None if ground is None else ground.n_items)
        digits = as_input("scores", Mapped(to_digits, values))
        digits.frame_index = series_index(scores)
        super().__init__(ModularModel(digits, ground))
        self.monotone = all((block >= 0).all() for _, block in values.blocks())


class ModularModel(Model):
    modular = True

    def __init__(self, scores: GroundSet, ground: GroundSet | None) -> None:
        self._scores, self.ground, self.n_items = scores, ground, scores.n_items

    def needs(self) -> Needs:
        return Needs(inputs=(self._scores,))

    def objective(self, scope: Scope) -> core.Objective:
        return core.Modular(from_digits(scope.rows(self._scores)))

    def cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        return Cost(64.0 * n_candidates, 1e-7 * n_candidates)

    def row_order(self) -> GroundSet:
        return self.ground or self._scores

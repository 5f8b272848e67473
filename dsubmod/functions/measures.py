"""The submodular information measures of any function, between sets of its own items."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dsubmod import core
from dsubmod.functions.base import Cost, SetFunction
from dsubmod.functions.mixture import Composite
from dsubmod.optimize.scope import Scope


class Measure(Composite):
    """A signed sum of conditional gains f(A + G) - f(G), one for each given set G."""

    def __init__(self, function: SetFunction, query: Any, private: Any) -> None:
        super().__init__([function])
        function = self._parts[0]
        held = function._items(private, "private")
        self._given = [(1.0, held)]
        if query is not None:
            self._given.append((-1.0, np.union1d(held, function._items(query, "query"))))
        self._modular = function._modular
        self.submodular = function._modular or (function.submodular and query is None)
        self.monotone = function.monotone and (query is None or function.submodular)

    def _objective(self, scope: Scope) -> core.Objective:
        parts = [
            core.Conditioned(self._parts[0]._objective(scope), scope.locate(given))
            for _, given in self._given
        ]
        return core.WeightedSum(parts, [sign for sign, _ in self._given])

    def _value(self, scope: Scope) -> float:
        items = scope.indices(self.n_items)

        def value(chosen: np.ndarray) -> float:
            inner = self._parts[0]
            return inner._value(scope.with_items(chosen)) if len(chosen) else inner._empty_value()

        return math.fsum(
            sign * (value(np.union1d(items, given)) - value(given)) for sign, given in self._given
        )

    def _cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        inner = self._parts[0]
        costs = (inner._cost(n_candidates, n_represented, n_picks + len(g)) for _, g in self._given)
        return sum(costs, Cost(0, 0))

    def _anchors(self) -> list[np.ndarray]:
        inner = super()._anchors()
        return [*inner, *(given for _, given in self._given if len(given))]

    def _by_index(self) -> bool:
        return True


class ConditionalGain(Measure):
    """``f(A + private) - f(private)``, which keeps the properties of f.

    `private` names some of the function's items, as `initial` does.
    """

    def __init__(self, function: SetFunction, private: Any) -> None:
        super().__init__(function, None, private)


class MutualInformation(Measure):
    """``f(A) + f(query) - f(A + query)``. Monotone if f is monotone and submodular.

    `query` names some of the function's items, as `initial` does. They can be picked too, unless
    excluded. If f is not 0 on the empty set, that value is taken off.
    """

    def __init__(self, function: SetFunction, query: Any) -> None:
        super().__init__(function, _required(query), None)


class ConditionalMutualInformation(Measure):
    """The mutual information with `query` of f conditioned on `private`."""

    def __init__(self, function: SetFunction, query: Any, private: Any) -> None:
        super().__init__(function, _required(query), private)


def _required(query: Any) -> Any:
    if query is None:
        raise TypeError("query must hold the indices of some items, not None")
    return query

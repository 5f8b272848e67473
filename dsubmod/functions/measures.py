"""The submodular information measures of any function, between sets of its own items."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dsubmod import core
from dsubmod.functions.base import BuiltIn, SetFunction, as_function
from dsubmod.optimize.composite import Composite
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.model import Model, Needs, model_of
from dsubmod.optimize.scope import Scope


class MeasureModel(Composite):
    """A signed sum of conditional gains f(A + G) - f(G), one for each given set G."""

    def __init__(self, inner: Model, query: Any, private: Any) -> None:
        super().__init__([inner])
        held = inner.resolve(private, "private")
        self._given = [(1.0, held)]
        if query is not None:
            self._given.append((-1.0, np.union1d(held, inner.resolve(query, "query"))))
        self.anchors = tuple(given for _, given in self._given if len(given))
        self.modular = inner.modular

    def needs(self) -> Needs:
        inner = super().needs()
        return replace(inner, anchors=inner.anchors + self.anchors, clusters=(), by_index=True)

    def objective(self, scope: Scope) -> core.Objective:
        parts = [
            core.Conditioned(self.parts[0].objective(scope), scope.locate(given))
            for _, given in self._given
        ]
        return core.WeightedSum(parts, [sign for sign, _ in self._given])

    def value(self, scope: Scope) -> float:
        items = scope.indices(self.n_items)

        def value(chosen: np.ndarray) -> float:
            inner = self.parts[0]
            return inner.value(scope.with_items(chosen)) if len(chosen) else inner.empty_value()

        return math.fsum(
            sign * (value(np.union1d(items, given)) - value(given)) for sign, given in self._given
        )

    def cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        inner = self.parts[0]
        costs = (inner.cost(n_candidates, n_represented, n_picks + len(g)) for _, g in self._given)
        return sum(costs, Cost(0, 0))


def has_anchors(model: Model) -> bool:
    """Whether there are `Needs.anchors`, without the work that asking for the needs may start."""
    if isinstance(model, MeasureModel) and model.anchors:
        return True
    return isinstance(model, Composite) and any(map(has_anchors, model.parts))


class Measure(BuiltIn):
    def __init__(self, function: SetFunction, query: Any, private: Any) -> None:
        function = as_function(function)
        model = MeasureModel(model_of(function), query, private)
        super().__init__(model)
        self.submodular = model.modular or (function.submodular and query is None)
        self.monotone = function.monotone and (query is None or function.submodular)


class ConditionalGain(Measure):
    """What the picks add to some items, under any function. It keeps the properties of f.

    ``f(A + private) - f(private)``. Choose it when one term of a sum should be conditional;
    ``initial=`` conditions them all.

    Parameters
    ----------
    function : SetFunction
        The function f.
    private : items
        Some of its items, named as for ``initial``. They can be picked too, unless excluded.

    Examples
    --------
    >>> import dsubmod as ds
    >>> tags = ds.SetCover([{"cat", "dog"}, {"cat", "dog", "eel"}, {"fox", "gnu"}, {"cat"}])
    >>> ds.ConditionalGain(tags, private=[0]).maximize(1).indices.tolist()
    [2]
    """

    def __init__(self, function: SetFunction, private: Any) -> None:
        super().__init__(function, None, private)


class MutualInformation(Measure):
    """What the picks share with some items. Monotone if f is monotone and submodular.

    ``f(A) + f(query) - f(A + query) - f({})``. Choose it for a function that has no ``query=`` of
    its own, such as a sum or yours.

    Parameters
    ----------
    function : SetFunction
        The function f.
    query : items
        Some of its items, named as for ``initial``. They can be picked too, unless excluded.

    Examples
    --------
    >>> import dsubmod as ds
    >>> tags = ds.SetCover([{"cat", "dog"}, {"cat", "dog", "eel"}, {"fox", "gnu"}, {"cat"}])
    >>> ds.MutualInformation(tags, query=[0]).maximize(1, exclude=[0]).indices.tolist()
    [1]
    """

    def __init__(self, function: SetFunction, query: Any) -> None:
        super().__init__(function, _required(query), None)


class ConditionalMutualInformation(Measure):
    """The mutual information with `query` of f conditioned on `private`.

    ``f(A + private) + f(query + private) - f(A + query + private) - f(private)``. Choose it for
    items like the query in the ways that the private items are not.

    Parameters
    ----------
    function : SetFunction
        The function f.
    query, private : items
        As for `MutualInformation` and `ConditionalGain`.

    Examples
    --------
    >>> import dsubmod as ds
    >>> tags = ds.SetCover([{"cat", "dog"}, {"cat", "dog", "eel"}, {"fox", "gnu"}, {"cat"}])
    >>> ds.ConditionalMutualInformation(tags, query=[0], private=[3]).evaluate([1])  # the dog
    1.0
    """

    def __init__(self, function: SetFunction, query: Any, private: Any) -> None:
        super().__init__(function, _required(query), private)


def _required(query: Any) -> Any:
    if query is None:
        raise TypeError("query must hold the indices of some items, not None")
    return query

"""Models made of other models, and the weighted sum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dsubmod import core
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.model import Model, Needs
from dsubmod.optimize.scope import Scope
from dsubmod.sources.ids import warn_if_reordered


class Composite(Model):
    """Needs and costs what its parts do. The first with a similarity says which items are alike."""

    def __init__(self, parts: Sequence[Model]) -> None:
        self.parts = tuple(parts)
        self._leading = next((part for part in parts if part.lead is not None), parts[0])
        self.n_items, self.lead = parts[0].n_items, self._leading.lead
        grounds = [part.ground for part in parts if part.ground is not None]
        self.ground = max(grounds, key=lambda ground: ground.has_ids, default=None)

    def needs(self) -> Needs:
        return Needs.merged([part.needs() for part in self.parts])

    def cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        costs = (part.cost(n_candidates, n_represented, n_picks) for part in self.parts)
        return sum(costs, Cost(0, 0))

    def prepare(self, **options: Any) -> None:
        for part in self.parts:
            part.prepare(**options)

    def nearest_picks(self, scope: Scope) -> np.ndarray:
        return self._leading.nearest_picks(scope)

    def item_weights(self, represented: Scope | None = None) -> np.ndarray | None:
        return self._leading.item_weights(represented)


class SumModel(Composite):
    """A weighted sum. Terms that are sums themselves are multiplied out."""

    def __init__(self, terms: Sequence[tuple[float, Model]]) -> None:
        flat: list[tuple[float, Model]] = []
        for weight, model in terms:
            inner = model.terms if isinstance(model, SumModel) else [(1.0, model)]
            flat += [(weight * factor, part) for factor, part in inner]
        super().__init__([part for _, part in flat])
        self.terms: tuple[tuple[float, Model], ...] = tuple(flat)
        self.name = " + ".join(f"{weight:g} * {part.name}" for weight, part in flat)
        self.modular = all(part.modular for weight, part in flat if weight)
        for part in self.parts:
            if part.n_items != self.n_items:
                raise ValueError(
                    f"cannot add functions of {self.n_items:,} and {part.n_items:,} items; build "
                    "both on the same items"
                )
            own = part.row_order()
            if own is not None and own is not self.ground:
                warn_if_reordered(f"the term {part.name}", own.frame_index, self.ground)

    def needs(self) -> Needs:
        each = [part.needs() for part in self.parts]
        # A modular term is a sum over any clusters.
        if all(part.modular or own.clusters for part, own in zip(self.parts, each, strict=True)):
            return Needs.merged(each)
        return replace(Needs.merged(each), clusters=())

    def objective(self, scope: Scope) -> core.Objective:
        # Zero times a singular log-determinant would be NaN.
        nothing = core.Modular(np.zeros(scope.count(self.n_items)))
        parts = [part.objective(scope) if weight else nothing for weight, part in self.terms]
        return core.WeightedSum(parts, [weight for weight, _ in self.terms])

    def value(self, scope: Scope) -> float:
        return math.fsum(weight * part.value(scope) for weight, part in self.terms if weight)

    def empty_value(self) -> float:
        return math.fsum(weight * part.empty_value() for weight, part in self.terms)

    def unclustered(self) -> Model:
        return SumModel([(weight, part.unclustered()) for weight, part in self.terms])

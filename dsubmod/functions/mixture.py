"""Functions made of other functions, and the weighted sum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dsubmod import core
from dsubmod.functions.base import Compiled, Cost, SetFunction, as_function, distinct
from dsubmod.functions.modular import Modular
from dsubmod.kernels.checks import check_number
from dsubmod.optimize.scope import Coverage, Scope
from dsubmod.optimize.similarity import Similarity, Vectors
from dsubmod.sources.ids import warn_if_reordered
from dsubmod.stores import GroundSet


class Composite(Compiled):
    """Needs whatever its parts need."""

    def __init__(self, parts: Sequence[SetFunction]) -> None:
        self._parts = tuple(map(as_function, parts))
        self.n_items = self._parts[0].n_items
        grounds = [part._ground for part in self._parts if part._ground is not None]
        self._ground = max(grounds, key=lambda ground: ground.has_ids, default=None)

    def _cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        costs = (part._cost(n_candidates, n_represented, n_picks) for part in self._parts)
        return sum(costs, Cost(0, 0))

    def _prepare(self, **options: Any) -> None:
        for part in self._parts:
            part._prepare(**options)

    def _inputs(self) -> list[GroundSet]:
        return distinct(source for part in self._parts for source in part._inputs())

    def _coverages(self) -> list[Coverage]:
        return distinct(coverage for part in self._parts for coverage in part._coverages())

    def _surveyed(self) -> list[Vectors]:
        return distinct(similarity for part in self._parts for similarity in part._surveyed())

    def _separate_inputs(self) -> list[tuple[Similarity, list[GroundSet]]]:
        return [entry for part in self._parts for entry in part._separate_inputs()]

    def _anchors(self) -> list[np.ndarray]:
        return [anchors for part in self._parts for anchors in part._anchors()]

    def _by_index(self) -> bool:
        return any(part._by_index() for part in self._parts)

    def _leading_part(self) -> SetFunction:
        return next((part for part in self._parts if part._lead() is not None), self._parts[0])

    def _lead(self) -> Similarity | None:
        return self._leading_part()._lead()

    def _nearest_picks(self, scope: Scope) -> np.ndarray:
        return self._leading_part()._nearest_picks(scope)

    def _item_weights(self) -> np.ndarray | None:
        return self._leading_part()._item_weights()


class Mixture(Composite):
    """What ``a * f + b * g`` gives."""

    def __init__(self, parts: Sequence[SetFunction], weights: Sequence[float]) -> None:
        terms: list[tuple[float, SetFunction]] = []
        for given, part in zip(weights, parts, strict=True):
            weight = check_number("a function's weight", given)
            inner = part._terms if isinstance(part, Mixture) else [(1.0, part)]
            terms += [(weight * factor, function) for factor, function in inner]
        super().__init__([function for _, function in terms])
        self._weights = [weight for weight, _ in terms]
        for part in self._parts:
            if part.n_items != self.n_items:
                raise ValueError(
                    f"cannot add functions of {self.n_items:,} and {part.n_items:,} items; build "
                    "both on the same items"
                )
            own = part._ground or (part._scores if isinstance(part, Modular) else None)
            if own is not None and own is not self._ground:
                warn_if_reordered(f"the term {part._name}", own.frame_index, self._ground)
        active = [(weight, part) for weight, part in terms if weight != 0]
        self.monotone = all(weight > 0 and part.monotone for weight, part in active)
        self.submodular = all(f._modular or (w > 0 and f.submodular) for w, f in active)
        self._modular = all(part._modular for _, part in active)

    @property
    def _terms(self) -> list[tuple[float, SetFunction]]:
        return list(zip(self._weights, self._parts, strict=True))

    @property
    def _name(self) -> str:
        return " + ".join(f"{weight:g} * {part._name}" for weight, part in self._terms)

    def _objective(self, scope: Scope) -> core.Objective:
        # Zero times a singular log-determinant would be NaN.
        nothing = core.Modular(np.zeros(scope.count(self.n_items)))
        parts = [part._objective(scope) if weight else nothing for weight, part in self._terms]
        return core.WeightedSum(parts, self._weights)

    def _value(self, scope: Scope) -> float:
        return math.fsum(weight * part._value(scope) for weight, part in self._terms if weight)

    def _empty_value(self) -> float:
        return math.fsum(weight * part._empty_value() for weight, part in self._terms)

    def _unclustered(self) -> SetFunction:
        return Mixture([part._unclustered() for part in self._parts], self._weights)

    def _clusters(self) -> GroundSet | None:
        # A modular term is a sum over any clusters.
        labels = [part._clusters() for part in self._parts if not part._modular]
        if not labels or any(other is None for other in labels):
            return None
        alike = len({other.fingerprint() for other in labels if other is not None}) == 1
        return labels[0] if alike else None

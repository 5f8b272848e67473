"""The seam: all that the optimizers and `scale` know of a set function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dsubmod import core
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.node import Node, distinct
from dsubmod.optimize.scope import Coverage, Scope, Similarity
from dsubmod.optimize.similarity import Vectors
from dsubmod.sources import resolve_items
from dsubmod.stores import GroundSet


class SeparateSet(NamedTuple):
    """Represented items that are not the candidates."""

    similarity: Similarity  # which ties them to the candidates
    inputs: tuple[GroundSet, ...]  # with a row per represented item; none for a given kernel


@dataclass(frozen=True, eq=False, kw_only=True)
class Needs:
    """What a model needs of its scopes. Most models name their `inputs` and nothing else."""

    # Ground sets with a row per item, read by `scope.rows`. They are partitioned together, and a
    # worker gets only its scope's rows. Anything else that the model holds is sent whole.
    inputs: tuple[GroundSet, ...] = ()

    # Terms in which an item counts only its most similar pick. They take their kernel from
    # `scope.link`, which may give a sparse one.
    coverages: tuple[Coverage, ...] = ()

    # Similarities that are summed over all represented items. Scopes bring a sample and the mean.
    summed: tuple[Vectors, ...] = ()

    # Represented sets apart from the candidates. Their inputs are partitioned on their own.
    separate: tuple[SeparateSet, ...] = ()

    # Sets of items that every scope must include, such as those that the model conditions on.
    anchors: tuple[np.ndarray, ...] = ()

    # If no term ties one cluster's items to another's: each term's labels, from 0 up.
    clusters: tuple[GroundSet, ...] = ()

    # Whether it looks items up by their index, rather than only through `inputs`.
    by_index: bool = False

    @classmethod
    def merged(cls, parts: Sequence[Needs]) -> Needs:
        """What all of the parts need."""
        return cls(
            inputs=distinct(source for part in parts for source in part.inputs),
            coverages=distinct(coverage for part in parts for coverage in part.coverages),
            summed=distinct(similarity for part in parts for similarity in part.summed),
            separate=tuple(entry for part in parts for entry in part.separate),
            anchors=tuple(items for part in parts for items in part.anchors),
            clusters=distinct(labels for part in parts for labels in part.clusters),
            by_index=any(part.by_index for part in parts),
        )

    @cached_property
    def shared_clusters(self) -> GroundSet | None:
        """The labels that all terms agree on, if there are such."""
        if len(self.clusters) > 1 and len({of.fingerprint() for of in self.clusters}) > 1:
            return None
        return self.clusters[0] if self.clusters else None


class Model(Node, ABC):
    """A set function, compiled on demand for any `Scope`. Three methods must be defined.

    The attributes cost nothing to ask for. After `prepare` a model does not change: tasks share it.
    """

    name: str = ""  # in messages and a selection's settings; by default the public class's
    n_items: int
    ground: GroundSet | None = None  # whose ids and columns belong to the items
    lead: Similarity | None = None  # says which items are alike, for k-means and for weights
    modular: bool = False  # no gain depends on the other picks

    @abstractmethod
    def needs(self) -> Needs:
        """What scopes must bring. This may do the work of `prepare` here, so call that first."""

    @abstractmethod
    def objective(self, scope: Scope) -> core.Objective:
        """The function on the scope's candidates, numbered from 0, less its `empty_value`."""

    @abstractmethod
    def cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        """A forecast for building the objective on a scope of this size and running greedy."""

    def prepare(self, **options: Any) -> None:
        """Work out and keep what depends on the whole data.

        The options are `select`'s client, scratch, checkpoint and progress.
        """

    def value(self, scope: Scope) -> float:
        """The value of all the scope's items, of which there is at least one."""
        objective = self.objective(scope)
        objective.start_from(range(objective.n_items))
        return objective.value

    def empty_value(self) -> float:
        """The value of the empty set."""
        return 0.0

    def unclustered(self) -> Model:
        """What the function is on any one of its `Needs.clusters`."""
        return self

    def nearest_picks(self, scope: Scope) -> np.ndarray:
        """For each represented item, its most similar item in the scope, or -1."""
        if self.lead is None:
            raise ValueError(
                f"{self.name} has no similarity between items, so its picks have no weights or "
                "assignment; select with a function that has one, such as FacilityLocation"
            )
        represented, picks = scope.represented(self.lead), scope.indices(self.n_items)
        if not len(picks):
            return np.full(represented.count(self.lead.n_represented), -1)
        return np.append(picks, -1)[self.lead.most_similar(scope, represented)]

    def item_weights(self, represented: Scope | None = None) -> np.ndarray | None:
        """How much each represented item counts towards its nearest pick's weight; None for 1."""
        return None

    def row_order(self) -> GroundSet | None:
        """The input whose frame's index orders the items, so that a sum can compare its terms'."""
        return self.ground

    # Shorthands, which no model overrides.

    def resolve(self, items: Any, name: str = "items") -> np.ndarray:
        """The ascending rows of items that a user named, in the argument `name`."""
        return resolve_items(items, self.ground, self.n_items, name)

    def value_of(self, items: np.ndarray) -> float:
        """The exact value of some ascending items, or of none."""
        return self.value(Scope(items)) if len(items) else self.empty_value()


def model_of(function: Any) -> Model:
    """The model that a `SetFunction` hands over."""
    return function.__dsubmod_model__()

"""A function applied to each cluster alone."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dsubmod import core
from dsubmod.functions.base import BuiltIn, SetFunction, as_function
from dsubmod.functions.measures import has_anchors
from dsubmod.kernels.centres import kmeans_labels
from dsubmod.kernels.checks import check_count, check_seed
from dsubmod.optimize.composite import Composite
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.model import Model, Needs, model_of
from dsubmod.optimize.node import distinct
from dsubmod.optimize.scope import ClusterScope, Scope
from dsubmod.optimize.similarity import Vectors
from dsubmod.optimize.values import as_input, label_codes
from dsubmod.shuffle.items import labels_by_member
from dsubmod.stores import GroundSet

_MOST_CLUSTERS = 1 << 24  # labels travel as float32


class Clustered(BuiltIn):
    """The sum, over clusters, of a function on each cluster alone. It keeps f's properties.

    Only similarities within a cluster are computed, and `select` gives the same picks on a cluster
    of workers as `maximize` does here.

    Parameters
    ----------
    function : SetFunction
    labels : array or column name, optional
        Each item's cluster.
    n_clusters : int, optional
        In place of labels: cluster the function's data by k-means.
    seed : int
        Of the k-means.
    """

    def __init__(
        self,
        function: SetFunction,
        labels: Any = None,
        *,
        n_clusters: int | None = None,
        seed: int = 0,
    ) -> None:
        function = as_function(function)
        self.__clustered = ClusteredModel(model_of(function), labels, n_clusters, seed)
        super().__init__(self.__clustered)
        self.monotone, self.submodular = function.monotone, function.submodular

    @property
    def labels(self) -> np.ndarray:
        """Each item's cluster, numbered from 0."""
        return Scope().rows(self.__clustered.labels(), np.int32)[:, 0]


class ClusteredModel(Composite):
    def __init__(self, inner: Model, labels: Any, n_clusters: int | None, seed: int) -> None:
        super().__init__([inner])
        if (labels is None) == (n_clusters is None):
            raise ValueError("Clustered needs either labels or n_clusters")
        if has_anchors(inner):
            raise ValueError(
                f"the sets of a {inner.name} lie in several clusters; apply the measure to "
                "the Clustered function instead"
            )
        self.name, self._seed = f"Clustered({inner.name})", check_seed(seed)
        self._labels: GroundSet | None = None
        if labels is not None:
            self._set_labels(label_codes("labels", labels, self.ground, self.n_items)[1])
            return
        self._n_clusters = check_count("n_clusters", n_clusters, 1)
        if self._n_clusters > self.n_items:
            raise ValueError(f"n_clusters is {n_clusters} but there are only {self.n_items} items")
        if self.ground is None:
            raise ValueError("n_clusters needs data to cluster; give the function's, or labels")
        self._sizes = np.full(self._n_clusters, self.n_items // self._n_clusters)

    def _set_labels(self, codes: np.ndarray) -> None:
        if codes.max() >= _MOST_CLUSTERS:
            raise ValueError(f"labels: at most {_MOST_CLUSTERS:,} clusters are supported")
        self._labels, self._sizes = as_input("labels", codes), np.bincount(codes)

    def prepare(self, **options: Any) -> None:
        super().prepare(**options)
        if self._labels is None:
            lead, ground = self.lead, self.ground
            assert ground is not None
            space = None if lead is None else lead.vectors
            space = space or Vectors(ground, "euclidean", None)
            labels = kmeans_labels(
                space.ground, space.metric, self._n_clusters, self._seed, **options
            )
            self._set_labels(labels)

    def labels(self) -> GroundSet:
        if self._labels is None:
            self.prepare(client=False)
        assert self._labels is not None
        return self._labels

    def _scopes(self, scope: Scope) -> list[tuple[np.ndarray, Scope]]:
        labels = self.labels()
        return [
            (members, ClusterScope(scope, labels, label))
            for label, members in enumerate(scope.members(labels))
            if len(members)
        ]

    def objective(self, scope: Scope) -> core.Objective:
        members, scopes = zip(*self._scopes(scope), strict=True)
        places = np.empty(scope.count(self.n_items), np.int64)
        places[np.concatenate(members)] = np.concatenate([np.arange(len(m)) for m in members])
        parts = [self.parts[0].objective(cluster) for cluster in scopes]
        return core.Blocks(parts, labels_by_member(list(members)), places)

    def value(self, scope: Scope) -> float:
        inner = self.parts[0]
        empty = inner.empty_value()
        values = (inner.value(cluster) - empty for _, cluster in self._scopes(scope))
        return math.fsum(values) + self.empty_value()

    def empty_value(self) -> float:
        return len(self._sizes) * self.parts[0].empty_value()

    def cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        total = Cost(0, 0)
        sizes, counts = np.unique(self._sizes / self.n_items, return_counts=True)
        for size, count in zip(sizes, counts, strict=True):
            shares = (math.ceil(size * n) for n in (n_candidates, n_represented, n_picks))
            cost = self.parts[0].cost(*shares)
            total += Cost(count * cost.n_bytes, count * cost.seconds, count * cost.given_bytes)
        return total

    def unclustered(self) -> Model:
        return self.parts[0]

    def needs(self) -> Needs:
        inner, labels = super().needs(), self.labels()
        # A link would cross the clusters' borders, so a sample stands for the covered items.
        covered = [c.similarity for c in inner.coverages if isinstance(c.similarity, Vectors)]
        return replace(
            inner,
            inputs=distinct([*inner.inputs, labels]),
            coverages=(),
            summed=distinct([*inner.summed, *covered]),
            clusters=(labels,),
        )

    def nearest_picks(self, scope: Scope) -> np.ndarray:
        inner, lead = self.parts[0], self.lead
        if lead is None or lead.separate:
            return inner.nearest_picks(scope)
        everyone = scope.represented(lead)
        assignment = np.full(everyone.count(self.n_items), -1)
        for _, cluster in self._scopes(scope) if scope.count(self.n_items) else []:
            members = everyone.locate(cluster.represented(lead).indices(self.n_items))
            assignment[members] = inner.nearest_picks(cluster)
        return assignment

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
from dsubmod.optimize.values import MOST_CLUSTERS, Labels
from dsubmod.runtime.fingerprints import digest
from dsubmod.shuffle.items import labels_by_member
from dsubmod.sources.columns import Column
from dsubmod.stores import GroundSet


class Clustered(BuiltIn):
    """The sum, over clusters, of a function on each cluster alone. It keeps f's properties.

    ``sum_c f_c(A & c)``, where f_c sees only cluster c. Choose it when an item may stand only for
    its own class. Only similarities within a cluster are computed, and `select` gives the same
    picks on a cluster of workers as `maximize` does here.

    Parameters
    ----------
    function : SetFunction
        The function f.
    labels : array or column name, optional
        Each item's cluster.
    n_clusters : int, optional
        In place of labels: cluster the function's data by k-means.
    seed : int
        Of the k-means.

    Examples
    --------
    >>> import dsubmod as ds
    >>> f = ds.FacilityLocation([[1, 0], [1, 0], [1, 0]])
    >>> ds.Clustered(f, ["cat", "cat", "dog"]).maximize(2).indices.tolist()
    [0, 2]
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
        return np.asarray(self.__clustered.labels.source)


class _KMeansLabels(Labels):
    """Labels that are found on first use. Until then their sizes are a guess, for a plan."""

    def __init__(self, space: Vectors, n_clusters: int, seed: int) -> None:
        GroundSet.__init__(self, "labels", (space.n_items, 1), np.int32)
        self._space, self._seed = space, seed
        self._found: Labels | None = None
        self._guess = np.diff(np.arange(n_clusters + 1) * space.n_items // n_clusters)

    def fit(self, **options: Any) -> Labels:
        if self._found is None:
            space, k = self._space, len(self._guess)
            codes = kmeans_labels(space.ground, space.metric, k, self._seed, **options)
            self._found = Labels(codes, self.name)
        return self._found

    @property
    def source(self) -> Column:  # type: ignore[override]
        return self.fit(client=False).source

    @property
    def sizes(self) -> np.ndarray:
        return self._guess if self._found is None else self._found.sizes

    def fingerprint(self) -> str:
        if self._found is not None:
            return self._found.fingerprint()
        space = self._space
        return digest(space.ground.fingerprint(), space.name, len(self._guess), self._seed)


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
        self.name, seed = f"Clustered({inner.name})", check_seed(seed)
        if labels is not None:
            self.labels = Labels.given("labels", labels, self.ground, self.n_items)
        else:
            self.labels = self._by_kmeans(check_count("n_clusters", n_clusters, 1), seed)
        self._sizes = self.labels.sizes  # a worker's copy has no labels to ask

    def _by_kmeans(self, n_clusters: int, seed: int) -> Labels:
        if n_clusters > self.n_items:
            raise ValueError(f"n_clusters is {n_clusters} but there are only {self.n_items} items")
        if n_clusters > MOST_CLUSTERS:
            raise ValueError(f"n_clusters: at most {MOST_CLUSTERS:,} clusters are supported")
        if self.ground is None:
            raise ValueError("n_clusters needs data to cluster; give the function's, or labels")
        space = None if self.lead is None else self.lead.vectors
        return _KMeansLabels(space or Vectors(self.ground, "euclidean", None), n_clusters, seed)

    def prepare(self, **options: Any) -> None:
        super().prepare(**options)
        if isinstance(self.labels, _KMeansLabels):
            self._sizes = self.labels.fit(**options).sizes

    def _scopes(self, scope: Scope) -> list[tuple[np.ndarray, Scope]]:
        if isinstance(labels := self.labels, _KMeansLabels):
            self._sizes = labels.fit(client=False).sizes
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
        inner, labels = super().needs(), self.labels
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

"""A function applied to each cluster alone."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dsubmod import core
from dsubmod.functions.base import Cost, SetFunction, distinct
from dsubmod.functions.mixture import Composite
from dsubmod.kernels.centres import kmeans_labels
from dsubmod.kernels.checks import check_count, check_seed
from dsubmod.optimize.scope import ClusterScope, Coverage, Scope
from dsubmod.optimize.similarity import Vectors
from dsubmod.optimize.values import as_input, label_codes
from dsubmod.shuffle.items import labels_by_member
from dsubmod.stores import GroundSet

_MOST_CLUSTERS = 1 << 24  # labels travel as float32


class Clustered(Composite):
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
        super().__init__([function])
        function = self._parts[0]
        if (labels is None) == (n_clusters is None):
            raise ValueError("Clustered needs either labels or n_clusters")
        if function._anchors():
            raise ValueError(
                f"the sets of a {function._name} lie in several clusters; apply the measure to "
                "the Clustered function instead"
            )
        self.monotone, self.submodular = function.monotone, function.submodular
        self._seed = check_seed(seed)
        self._labels: GroundSet | None = None
        if labels is not None:
            self._set_labels(label_codes("labels", labels, self._ground, self.n_items)[1])
            return
        self._n_clusters = check_count("n_clusters", n_clusters, 1)
        if self._n_clusters > self.n_items:
            raise ValueError(f"n_clusters is {n_clusters} but there are only {self.n_items} items")
        if self._ground is None:
            raise ValueError("n_clusters needs data to cluster; give the function's, or labels")
        self._sizes = np.full(self._n_clusters, self.n_items // self._n_clusters)

    @property
    def labels(self) -> np.ndarray:
        """Each item's cluster, numbered from 0."""
        return Scope().rows(self._clusters(), np.int32)[:, 0]

    def _set_labels(self, codes: np.ndarray) -> None:
        if codes.max() >= _MOST_CLUSTERS:
            raise ValueError(f"labels: at most {_MOST_CLUSTERS:,} clusters are supported")
        self._labels, self._sizes = as_input("labels", codes), np.bincount(codes)

    @property
    def _name(self) -> str:
        return f"Clustered({self._parts[0]._name})"

    def _prepare(self, **options: Any) -> None:
        super()._prepare(**options)
        if self._labels is None:
            lead, ground = self._lead(), self._ground
            assert ground is not None
            space = None if lead is None else lead.vectors
            space = space or Vectors(ground, "euclidean", None)
            labels = kmeans_labels(
                space.ground, space.metric, self._n_clusters, self._seed, **options
            )
            self._set_labels(labels)

    def _clusters(self) -> GroundSet:
        if self._labels is None:
            self._prepare(client=False)
        assert self._labels is not None
        return self._labels

    def _scopes(self, scope: Scope) -> list[tuple[np.ndarray, Scope]]:
        labels = self._clusters()
        return [
            (members, ClusterScope(scope, labels, label))
            for label, members in enumerate(scope.members(labels))
            if len(members)
        ]

    def _objective(self, scope: Scope) -> core.Objective:
        members, scopes = zip(*self._scopes(scope), strict=True)
        places = np.empty(scope.count(self.n_items), np.int64)
        places[np.concatenate(members)] = np.concatenate([np.arange(len(m)) for m in members])
        parts = [self._parts[0]._objective(cluster) for cluster in scopes]
        return core.Blocks(parts, labels_by_member(list(members)), places)

    def _value(self, scope: Scope) -> float:
        inner = self._parts[0]
        empty = inner._empty_value()
        values = (inner._value(cluster) - empty for _, cluster in self._scopes(scope))
        return math.fsum(values) + self._empty_value()

    def _empty_value(self) -> float:
        return len(self._sizes) * self._parts[0]._empty_value()

    def _cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        total = Cost(0, 0)
        sizes, counts = np.unique(self._sizes / self.n_items, return_counts=True)
        for size, count in zip(sizes, counts, strict=True):
            shares = (math.ceil(size * n) for n in (n_candidates, n_represented, n_picks))
            cost = self._parts[0]._cost(*shares)
            total += Cost(count * cost.n_bytes, count * cost.seconds, count * cost.given_bytes)
        return total

    def _unclustered(self) -> SetFunction:
        return self._parts[0]

    def _inputs(self) -> list[GroundSet]:
        return distinct([*super()._inputs(), self._clusters()])

    def _coverages(self) -> list[Coverage]:
        return []  # a link would cross the clusters' borders

    def _surveyed(self) -> list[Vectors]:
        covered = [coverage._similarity for coverage in super()._coverages()]
        return distinct([*super()._surveyed(), *(s for s in covered if isinstance(s, Vectors))])

    def _nearest_picks(self, scope: Scope) -> np.ndarray:
        inner, lead = self._parts[0], self._lead()
        if lead is None or lead.separate:
            return inner._nearest_picks(scope)
        everyone = scope.represented(lead)
        assignment = np.full(everyone.count(self.n_items), -1)
        for _, cluster in self._scopes(scope) if scope.count(self.n_items) else []:
            members = everyone.locate(cluster.represented(lead).indices(self.n_items))
            assignment[members] = inner._nearest_picks(cluster)
        return assignment

"""Nominees from neighbourhoods: each cluster represents only the items near it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dsubmod.kernels import kmeans
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.scope import Scope, Similarity
from dsubmod.scale.context import Context, Side
from dsubmod.scale.linked.sizes import LinkedSizes
from dsubmod.scale.nominate import Nomination, quota_rates
from dsubmod.scale.nominator import GroupTask, Nominator, Orders, points
from dsubmod.scale.pool import Pool
from dsubmod.scale.sizes import CANDIDATES_PER_PICK
from dsubmod.scale.workspace import Workspace
from dsubmod.shuffle.items import labels_by_member, members_by_label
from dsubmod.shuffle.parts import Group, Part

# Represented items to sample within a cluster, per nominee or held item and in all.
_ITEMS_PER_NOMINEE, _FEWEST_ITEMS_PER_NOMINEE, _FEWEST_ITEMS = 16, 8, 256
_MORE_ITEMS = 4  # times as many for a cluster that is asked for more, and gives an unknown number
_WORTH_SAMPLING = 1.5  # times the sample; a smaller cluster is used whole


def nominate_nearby(
    workspace: Workspace, sizes: LinkedSizes, problem: Problem, n_picks: int, name: str
) -> Pool:
    nomination = Nomination(workspace, problem, name, _NearbyNominator)
    everyone = sizes.nominated_share(n_picks, max(problem.n_allowed, 1)) == 1
    per_pick = max(sizes.n_candidates(n_picks) / max(n_picks, 1), CANDIDATES_PER_PICK)
    orders = nomination.orders(
        sizes,
        n_picks,
        common=nomination.anchors,  # a held item matters only to its own cluster
        quota_rates=None if everyone else quota_rates(problem, per_pick),
    )
    orders = replace(orders, rivals=True, sample_rows=sizes.cluster_sample_rows(n_picks))
    first = nomination.first_round(orders)
    return Pool.of(first.lists + nomination.ask_for_more(orders, first) + nomination.needed)


class _NearbyNominator(Nominator):
    def __init__(self, context: Context, orders: Orders, task: GroupTask) -> None:
        super().__init__(context, orders, task)
        # By id of the similarity, each cluster's share of its separate represented set.
        self._shares = {
            id(similarity): self._share_out(similarity, side, group)
            for (similarity, side), group in zip(context.others, task.represented, strict=True)
        }

    def _share_out(self, similarity: Similarity, side: Side, group: Group) -> list[Part]:
        space, n_clusters = self.space, len(self.clusters)
        rows = side.store.read(group or [side.sample[0]._replace(stop=0)])
        labels = self.rng.integers(n_clusters, size=len(rows.items))
        if space is not None and similarity is space:
            geometry, members = kmeans.geometry(space.metric), labels_by_member(self.clusters)
            centres = kmeans.centres_of(geometry, points(space, self.part), members, n_clusters)
            labels = kmeans.assign(geometry, points(space, rows, True), centres)
        return [rows.at(own) for own in members_by_label(labels, n_clusters)]

    def nearby(self, at: int, own: Part, whole: Part, n_chosen: int) -> dict[int, Scope | None]:
        most = max(self.orders.sample_rows, _FEWEST_ITEMS_PER_NOMINEE * n_chosen)
        size = max(min(_ITEMS_PER_NOMINEE * n_chosen, most), _FEWEST_ITEMS)
        if self.orders.threshold != math.inf:
            size *= _MORE_ITEMS
        nearby: dict[int, Scope | None] = {}
        for coverage in self.context.linked:
            key = id(coverage.similarity)
            part = self._shares[key][at] if key in self._shares else own
            # With weights, a sample could miss the few items that hold most of them.
            if coverage.weights is None and len(part.items) > _WORTH_SAMPLING * size:
                sample = part.at(np.sort(self.rng.choice(len(part.items), size, replace=False)))
                nearby[key] = Scope(*sample, np.full(size, len(part.items) / size, np.float32))
            else:
                nearby[key] = None if part is whole else Scope(*part)
        return nearby

"""Nominees from random clusters, thinned until one merge can take them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from dsubmod.optimize.problem import MIN_SCORES, Problem
from dsubmod.scale.nominate import Nomination, Round, quota_rates
from dsubmod.scale.nominator import GroupTask, Nominator, Orders
from dsubmod.scale.pool import Nominees, Pool
from dsubmod.scale.sampled.sizes import MOST_THINNINGS, SampledSizes
from dsubmod.scale.sizes import CANDIDATES_PER_PICK, Sizes
from dsubmod.scale.workspace import Workspace
from dsubmod.shuffle.items import batches
from dsubmod.sources import union

_CLUSTERS_PER_THINNING = 4  # in one task: about a typical group's items
_STALLED = 0.7  # a thinning that leaves this share of the nominees is the last: quotas hold them


def nominate_and_thin(
    workspace: Workspace, sizes: SampledSizes, problem: Problem, n_picks: int, name: str
) -> Pool:
    nomination = Nomination(workspace, problem, name, Nominator)
    orders = nomination.orders(
        sizes,
        n_picks,
        common=union(nomination.anchors, problem.initial),  # a held item matters everywhere
        quota_rates=quota_rates(problem, CANDIDATES_PER_PICK),
    )
    n_first = sizes.nominees_among(n_picks, problem.n_items)
    orders = replace(orders, unlisted=sizes.needs_thinning(n_picks, n_first))
    first = nomination.first_round(orders)
    lists = first.lists
    if orders.by_kmeans or orders.labels_slot >= 0:  # random clusters are all worth the same
        lists = lists + nomination.ask_for_more(orders, first)
    for number in range(MOST_THINNINGS):
        count = _count(lists)
        if not sizes.needs_thinning(n_picks, count):
            break
        lists = _thin(nomination, sizes, orders, lists, f"{name}/round-{number}")
        if _count(lists) > _STALLED * count:
            break
    lists = [nomination.listed(orders, nominees) for nominees in lists]
    to_beat = _best_cluster(first, problem, n_picks) if orders.fewest else None
    return replace(Pool.of(lists + nomination.needed), to_beat=to_beat)


def _count(lists: Sequence[Nominees]) -> int:
    return sum(nominees.extent.stop for nominees in lists)


def _thin(
    nomination: Nomination, sizes: Sizes, orders: Orders, lists: Sequence[Nominees], name: str
) -> list[Nominees]:
    """Let the nominees compete again, in random clusters of their own."""
    count, rates = _count(lists), orders.quota_rates
    again = replace(
        orders,
        share=sizes.nominated_share(orders.n_picks, count),
        quota_rates=None if rates is None else rates * nomination.problem.n_items / count,
        by_kmeans=False,
        labels_slot=-1,
    )
    counts = [nominees.extent.stop for nominees in lists]
    runs = batches(counts, _CLUSTERS_PER_THINNING * orders.cluster_rows)
    groups = [tuple(lists[at].extent for at in run) for run in runs]
    tasks = [
        GroupTask(name=f"{name}/{at}", stream=at, group=group, represented=[])
        for at, group in enumerate(groups)
    ]
    return nomination.run(name, again, tasks, [-1] * len(tasks)).lists


def _best_cluster(first: Round, problem: Problem, n_picks: int) -> Nominees | None:
    """The first `n_picks` nominees of the cluster in which they gained most."""
    runs = []
    for nominees, result in zip(first.lists, first.results, strict=True):
        for start, stop in pairwise(result["starts"]):
            own = slice(start, min(start + n_picks, stop))
            items, scores = nominees.items[own], nominees.scores[own]
            if len(items) == n_picks or problem.stop != "budget":
                kept = scores >= MIN_SCORES[problem.stop]
                runs.append(nominees._replace(items=items[kept], scores=scores[kept]))
    return max(runs, key=lambda run: run.scores.sum(), default=None)

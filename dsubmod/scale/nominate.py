"""Step 2: greedy on each cluster, on the workers, nominates the candidates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dsubmod import core
from dsubmod.optimize.problem import MIN_SCORES, Problem
from dsubmod.runtime import Arrays
from dsubmod.scale.linked.sizes import CANDIDATES_PER_PICK
from dsubmod.scale.nominator import Orders, nominate_group
from dsubmod.scale.pool import Batch, Nominees, Pool
from dsubmod.scale.workspace import Workspace
from dsubmod.shuffle.blocks import gather
from dsubmod.shuffle.items import batches
from dsubmod.shuffle.parts import Extent, Group
from dsubmod.sources import union


def nominate(workspace: Workspace, problem: Problem, n_picks: int, name: str) -> Pool:
    """Candidates for `n_picks` picks, with every item that the problem cannot do without."""
    sizes, function = workspace.sizes, workspace.context.function
    anchors = union(*function._anchors())
    # A held item matters to coverage only nearby, but to any other function everywhere.
    common = anchors if sizes.linked else union(anchors, problem.initial)
    needed = union(anchors, problem.initial, essentials(problem))
    store = workspace.context.ground.store
    kept = gather(workspace.runner, "nominate", store, f"{name}/needed", workspace.sources, needed)
    share = sizes.nominees_per_part(n_picks, max(problem.n_allowed, 1))
    per_pick = sizes.n_candidates(n_picks) / max(n_picks, 1) if sizes.linked else 0
    orders = Orders(
        share,
        n_picks,
        sizes.most_per_part(n_picks if problem.budget == math.inf else problem.most_picks()),
        n_picks * sizes.proved,
        *sizes.clusters(n_picks),
        workspace.space is not None,
        workspace.options_slot,
        workspace.labels_slot,
        problem.costs is not None,
        problem.submodular,
        None if sizes.linked and share == 1 else _quota_rates(problem, per_pick),
        Batch(common, tuple(extent for extent, _ in kept)) if len(common) else None,
    )

    groups = [(number, routed.group) for number, routed in enumerate(workspace.ground_groups)]
    lists, results = _run(workspace, f"{name}/first", orders, groups)
    if sizes.linked or workspace.space is not None or workspace.labels_slot >= 0:
        lists += _ask_for_more(workspace, name, orders, groups, results)
    for round_ in range(8):
        count = sum(len(nominees.items) for nominees in lists)
        if not sizes.needs_thinning(n_picks, count):
            break
        runs = batches([len(nominees.items) for nominees in lists], 4 * orders.part_rows)
        groups = [(-1, tuple(lists[at].extent for at in run)) for run in runs]
        share = sizes.nominees_per_part(n_picks, count)
        rates = None if orders.quota_rates is None else orders.quota_rates * problem.n_items / count
        again = replace(orders, share=share, by_kmeans=False, labels_slot=-1, quota_rates=rates)
        lists, _ = _run(workspace, f"{name}/round-{round_}", again, groups)
        if sum(len(nominees.items) for nominees in lists) > 0.7 * count:
            break
    lists += [Nominees(extent, -1, items, np.full(len(items), -np.inf)) for extent, items in kept]
    best_part = _best_part(lists, results, problem, orders.fewest)
    workspace.pool = replace(Pool.of(lists), best_part=best_part)
    return workspace.pool


def _best_part(
    lists: Sequence[Nominees], results: Sequence[Arrays], problem: Problem, n_picks: int
) -> Nominees | None:
    """The first `n_picks` nominees of the part in which they gained most."""
    runs = []
    for nominees, result in zip(lists, results if n_picks else (), strict=False):
        for start, stop in pairwise(result["starts"]):
            first = slice(start, min(start + n_picks, stop))
            items, scores = nominees.items[first], nominees.scores[first]
            if len(items) == n_picks or problem.stop != "budget":
                kept = scores >= MIN_SCORES[problem.stop]
                runs.append(nominees._replace(items=items[kept], scores=scores[kept]))
    return max(runs, key=lambda run: run.scores.sum(), default=None)


def essentials(problem: Problem) -> np.ndarray:
    """Items with which the quotas and the budget can be met, whatever else is nominated."""
    if problem.quotas is None or problem.costs is not None or problem.target is not None:
        return problem.reserve.items
    indifferent = core.Modular(np.zeros(problem.n_items))
    return core.Greedy(indifferent, problem.limits(), lazy=True).run()[0]


def _quota_rates(problem: Problem, per_pick: float) -> np.ndarray | None:
    quotas = problem.quotas
    if quotas is None:
        return None
    minimums = quotas.minimums
    if quotas.maximums.sum() <= problem.budget and problem.costs is None:
        minimums = quotas.maximums
    sizes = np.maximum(quotas.sizes(problem.allowed()), 1)
    return max(per_pick, CANDIDATES_PER_PICK) * np.stack([minimums, quotas.maximums]) / sizes


def _run(
    workspace: Workspace,
    name: str,
    orders: Orders,
    groups: Sequence[tuple[int, Group]],
    again: Sequence[tuple[str, np.ndarray]] | None = None,
) -> tuple[list[Nominees], list[Arrays]]:
    tasks = [
        (
            workspace.shared, orders, f"{name}/{at}", at if number < 0 else number, group,
            _represented_groups(workspace, number), None if again is None else again[at],
        )
        for at, (number, group) in enumerate(groups)
    ]  # fmt: skip
    results = workspace.runner.map("nominate", nominate_group, tasks, name=name)
    lists = [
        Nominees(Extent(f"{name}/{at}", 0, len(r["items"])), groups[at][0], r["items"], r["scores"])
        for at, r in enumerate(results)
    ]
    return lists, results


def _represented_groups(workspace: Workspace, number: int) -> list[Group]:
    """For each separate side, its rows on the same route as this ground group."""
    route = workspace.ground_groups[number].route if number >= 0 else -1
    return [
        tuple(p for r in workspace.groups.get(id(side), []) if r.route == route for p in r.group)
        for _, side in workspace.context.others
    ]


def _ask_for_more(
    workspace: Workspace,
    name: str,
    orders: Orders,
    groups: Sequence[tuple[int, Group]],
    results: Sequence[Arrays],
) -> list[Nominees]:
    """Shares go by size, but value may not: extend the clusters that were cut off while ahead."""
    scores = np.concatenate([result["scores"] for result in results])
    if not len(scores):
        return []
    rank = min(3 * orders.n_picks // 2, len(scores) - 1)
    threshold = -np.partition(-scores, rank)[rank]
    ahead = [np.flatnonzero(result["cut_at"] > threshold) for result in results]
    asked = [at for at, clusters in enumerate(ahead) if len(clusters)]
    more = replace(orders, threshold=float(threshold))
    again = [(f"{name}/first/{at}", ahead[at]) for at in asked]
    return _run(workspace, f"{name}/more", more, [groups[at] for at in asked], again)[0]

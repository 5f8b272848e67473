"""Step 2: greedy on each cluster, on the workers, nominates the candidates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsubmod import core
from dsubmod.functions.problem import Problem
from dsubmod.functions.quotas import Quotas
from dsubmod.functions.scope import Scope
from dsubmod.functions.similarity import Vectors
from dsubmod.functions.solve import run_greedy
from dsubmod.kernels import kmeans
from dsubmod.kernels.partition import Group, Part, Piece, batches, contains, gather
from dsubmod.runtime import Arrays, heartbeat
from dsubmod.scale.context import Context, Samples, TaskScope, slot_of
from dsubmod.scale.layout import COST, EXCLUDED, FREE, GROUP, HELD, STATE, Layout, lead_vectors
from dsubmod.scale.planning import CANDIDATES_PER_PICK, THIN_ROWS, linked_coverages
from dsubmod.scale.pool import Batch, Nominees, Pool

_SAMPLE_ROWS = 1024
_ITEMS_PER_NOMINEE, _FEWEST_ITEMS = 16, 256  # represented items sampled within a cluster
_FINITE = -1e300  # a singular item ends a cluster's nominations, not the job


@dataclass(frozen=True)
class Orders:
    """What every cluster is asked for."""

    share: float  # of its items
    n_picks: int
    most: int  # per cluster
    part_rows: int
    by_kmeans: bool
    options_slot: int
    labels_slot: int
    costed: bool
    submodular: bool
    quota_rates: np.ndarray | None  # nominees per item, at least and at most, for each label
    common: Batch | None  # items that take part in every cluster
    threshold: float = math.inf  # go on past the share while scores are above this


def nominate(layout: Layout, problem: Problem, n_picks: int, name: str) -> Pool:
    """Candidates for `n_picks` picks, with every item that the problem cannot do without."""
    sizes, function = layout.sizes, layout.context.function
    anchors = np.unique(np.concatenate([np.empty(0, np.int64), *function._anchors()]))
    # A held item matters to coverage only nearby, but to any other function everywhere.
    common = anchors if sizes.linked else np.union1d(anchors, problem.initial)
    needed = np.unique(np.concatenate([anchors, problem.initial, essentials(problem)]))
    store = layout.context.ground.store
    kept = gather(layout.runner, "nominate", store, f"{name}/needed", layout.sources, needed)
    orders = Orders(
        sizes.nominees_per_part(n_picks, max(problem.n_allowed, 1)), n_picks, sizes.most_per_part(n_picks), sizes.part_rows,
        layout.space is not None, layout.options_slot, layout.labels_slot,
        problem.costs is not None, problem.submodular, _quota_rates(problem, n_picks),
        Batch(common, tuple(piece for piece, _ in kept)) if len(common) else None,
    )  # fmt: skip

    groups = [(number, routed.group) for number, routed in enumerate(layout.ground_groups)]
    lists, results = _run(layout, f"{name}/first", orders, groups)
    if sizes.linked or layout.space is not None or layout.labels_slot >= 0:
        lists += _ask_for_more(layout, f"{name}/more", orders, groups, results)
    for round_ in range(8):
        count = sum(len(nominees.items) for nominees in lists)
        if not sizes.needs_thinning(n_picks, count):
            break
        runs = batches([len(nominees.items) for nominees in lists], 4 * sizes.part_rows)
        groups = [(-1, tuple(lists[at].piece for at in run)) for run in runs]
        share = sizes.nominees_per_part(n_picks, count)
        rates = None if orders.quota_rates is None else orders.quota_rates * problem.n_items / count
        again = replace(orders, share=share, by_kmeans=False, labels_slot=-1, quota_rates=rates)
        lists, _ = _run(layout, f"{name}/round-{round_}", again, groups)
        if sum(len(nominees.items) for nominees in lists) > 0.7 * count:
            break
    lists += [Nominees(piece, -1, items, np.full(len(items), -np.inf)) for piece, items in kept]
    return Pool.of(lists)


def essentials(problem: Problem) -> np.ndarray:
    """Items with which the quotas and the budget can be met, whatever else is nominated."""
    if problem.quotas is None or problem.costs is not None or problem.target is not None:
        return problem.reserve.items
    indifferent = core.Modular(np.zeros(problem.n_items))
    return core.Greedy(indifferent, problem.limits(), lazy=True).run()[0]


def _quota_rates(problem: Problem, n_picks: int) -> np.ndarray | None:
    quotas = problem.quotas
    if quotas is None:
        return None
    minimums = quotas.minimums
    if quotas.maximums.sum() <= problem.budget and problem.costs is None:
        minimums = quotas.maximums
    sizes = np.maximum(quotas.sizes(problem.allowed()), 1)
    return CANDIDATES_PER_PICK * np.stack([minimums, quotas.maximums]) / sizes


def _run(
    layout: Layout,
    name: str,
    orders: Orders,
    groups: Sequence[tuple[int, Group]],
    only: Sequence[np.ndarray] | None = None,
) -> tuple[list[Nominees], list[Arrays]]:
    tasks = [
        (
            layout.shared, orders, f"{name}/{at}", max(number, at * (number < 0)), group,
            _represented_groups(layout, number), None if only is None else only[at],
        )
        for at, (number, group) in enumerate(groups)
    ]  # fmt: skip
    results = layout.runner.map("nominate", _nominate_group, tasks, name=name)
    lists = [
        Nominees(Piece(f"{name}/{at}", 0, len(r["items"])), groups[at][0], r["items"], r["scores"])
        for at, r in enumerate(results)
    ]
    return lists, results


def _represented_groups(layout: Layout, number: int) -> list[Group]:
    """For each separate side, its rows on the same route as this ground group."""
    route = layout.ground_groups[number].route if number >= 0 else -1
    return [
        tuple(p for r in layout.groups.get(id(side), []) if r.route == route for p in r.group)
        for _, side in layout.context.others
    ]


def _ask_for_more(
    layout: Layout,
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
    return _run(layout, name, more, [groups[at] for at in asked], [ahead[at] for at in asked])[0]


def _nominate_group(
    context: Context,
    orders: Orders,
    name: str,
    number: int,
    group: Group,
    represented: list[Group],
    only: np.ndarray | None,
) -> Arrays:
    store = context.ground.store
    part = store.read(group).sorted()
    rng = np.random.default_rng([context.seed, number])
    clusters, nearby = _form_clusters(context, orders, part, represented, rng)
    common = None if orders.common is None else orders.common.read(store)
    samples = Samples(context, _SAMPLE_ROWS, whole_up_to=THIN_ROWS)
    picks, scores, cut_at = [np.empty(0, np.int64)], [np.empty(0)], np.full(len(clusters), -np.inf)
    for at in range(len(clusters)) if only is None else only:
        heartbeat()
        rng = np.random.default_rng([context.seed, number, at])
        chosen, chosen_scores, cut_at[at] = _nominate_cluster(
            context, orders, samples, part.at(clusters[at]), common, nearby[at], rng
        )
        picks.append(chosen)
        scores.append(chosen_scores)
    items = np.concatenate(picks)
    store.write(name, part.at(np.searchsorted(part.items, items)))
    return {"items": items, "scores": np.concatenate(scores), "cut_at": cut_at}


def _form_clusters(
    context: Context, orders: Orders, part: Part, represented: list[Group], rng: np.random.Generator
) -> tuple[list[np.ndarray], list[dict[int, Part]]]:
    """Each cluster's positions, and its share of each separate represented set, by id."""
    space = lead_vectors(context.function)
    clusters = [np.arange(len(part.items))]
    if orders.labels_slot >= 0:
        labels = np.unique(part.rows[orders.labels_slot][:, 0], return_inverse=True)[1]
        clusters = kmeans.members_by_label(labels)
    by_kmeans = space is not None and (orders.by_kmeans or orders.labels_slot >= 0)
    if space is not None and by_kmeans:
        geometry, points = kmeans.geometry(space.metric), _points(space, part, False)
        clusters = [
            members[own]
            for members in clusters
            for own in kmeans.split(
                geometry, points if len(clusters) == 1 else points[members], orders.part_rows, rng
            )
        ]
    else:
        clusters = [
            np.sort(own)
            for members in clusters
            for own in np.array_split(
                rng.permutation(members), max(1, round(len(members) / orders.part_rows))
            )
        ]
    nearby: list[dict[int, Part]] = [{} for _ in clusters]
    for (similarity, side), group in zip(context.others, represented, strict=True):
        rows = side.store.read(group or [piece._replace(stop=0) for piece in side.sample[:1]])
        labels = rng.integers(len(clusters), size=len(rows.items))
        if similarity is space and space is not None and by_kmeans:
            members = kmeans.labels_by_member(clusters)
            centres = kmeans.centres_of(geometry, points, members, len(clusters))
            labels = kmeans.assign(geometry, _points(space, rows, True), centres)
        for shares, own in zip(nearby, kmeans.members_by_label(labels, len(clusters)), strict=True):
            shares[id(similarity)] = rows.at(own)
    return clusters, nearby


def _points(space: Vectors, part: Part, represented: bool) -> np.ndarray:
    rows = part.rows[slot_of(space.others if represented else space.ground)]
    return kmeans.points(space.metric, space.metric.prepare(rows))


def _nominate_cluster(
    context: Context,
    orders: Orders,
    samples: Samples,
    own: Part,
    common: Part | None,
    separate: dict[int, Part],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The nominees, their scores, and the last score if the cluster had more to give."""
    part = own if common is None else Part.join([own, common]).sorted()
    problem, count = _local_problem(orders, part, own.items, rng)
    if not count:
        return np.empty(0, np.int64), np.empty(0), -math.inf
    nearby: dict[int, Scope | None] = {}
    n_chosen = count + len(problem.initial) if orders.threshold == math.inf else len(own.items)
    for coverage in linked_coverages(context.function):
        items = separate.get(id(coverage._similarity), own)
        # A sample could miss the few items that hold most of the weight.
        size = max(_FEWEST_ITEMS, _ITEMS_PER_NOMINEE * n_chosen)
        if coverage._weights is None and len(items.items) > 1.5 * size:
            weights = np.full(size, len(items.items) / size, np.float32)
            items = items.at(np.sort(rng.choice(len(items.items), size, replace=False)))
            nearby[id(coverage._similarity)] = Scope(items.items, items.rows, weights)
        else:
            nearby[id(coverage._similarity)] = None if items is part else Scope(*items)
    objective = context.function._objective(TaskScope(samples, *part, nearby=nearby))

    # When all are wanted, only the first need ranking: they are the coarse levels' candidates.
    everyone = count >= problem.n_allowed and problem.quotas is None
    n_ranked = math.ceil(count / 4) if everyone else count
    twice = bool(nearby) and not everyone and problem.quotas is None and count >= 4
    n_first = n_ranked - n_ranked // 2 * twice
    picks, gains, _, _ = run_greedy(objective, problem, max_picks=n_first, min_score=_FINITE)
    n_leading = len(picks)
    if twice:
        # One long run would go on to outliers. A second one finds rivals to the first's picks,
        # and those are what the merge needs. It keeps the slow first steps.
        rivals = replace(problem.after(picks[: 1 + len(picks) // 16]), excluded=np.union1d(problem.excluded, picks))
        more = run_greedy(objective, rivals, max_picks=count - len(picks), min_score=_FINITE)
        picks, gains = np.append(picks, more.picks), np.append(gains, more.gains)
    if orders.threshold < math.inf:
        rest = replace(problem, quotas=None, budget=math.inf).after(picks)
        most = orders.most - len(picks)
        more = run_greedy(objective, rest, max_picks=most, min_score=orders.threshold)
        picks, gains = np.append(picks, more.picks), np.append(gains, more.gains)
    scores = gains if problem.costs is None else gains / problem.costs[picks]
    cut_off = len(picks) == count < min(problem.n_allowed, orders.most)
    cut_at = float(scores[n_leading - 1]) if cut_off else -math.inf

    extra = np.empty(0, np.int64)
    if everyone:
        extra = np.flatnonzero(problem.allowed())
    elif problem.costs is not None:  # knapsack's guarantee needs the best single item
        objective.start_from(problem.initial)
        free = np.flatnonzero(problem.allowed())
        extra = free[objective.gains(free).argmax(keepdims=True)]
    if len(picks) < count:
        extra = np.append(extra, np.flatnonzero(problem.allowed())[:count])
    extra = np.setdiff1d(extra, picks)
    scores = np.append(scores, np.full(len(extra), -math.inf))
    return part.items[np.append(picks, extra)], scores, cut_at


def _local_problem(
    orders: Orders, part: Part, own: np.ndarray, rng: np.random.Generator
) -> tuple[Problem, int]:
    """A cluster's problem, and how many of its items to nominate."""
    n = len(part.items)
    options = part.rows.get(orders.options_slot)
    state = np.full(n, FREE) if options is None else options[:, STATE].astype(np.int64)
    if len(own) < n:
        state[~contains(own, part.items) & (state == FREE)] = EXCLUDED
    n_free = int((state == FREE).sum())
    count = min(math.ceil(orders.share * n_free), orders.most)
    costs = options[:, COST].astype(np.float64) if orders.costed and options is not None else None
    quotas = None
    if orders.quota_rates is not None and options is not None:
        labels, groups = np.unique(options[:, GROUP].astype(np.int64), return_inverse=True)
        sizes = np.bincount(groups[state == FREE], minlength=len(labels))
        low, high = np.minimum(orders.quota_rates[:, labels] * sizes, sizes)
        # Rounding up would nominate everything when there are many labels.
        minimums = np.minimum(np.floor(low + rng.random(len(low))), sizes).astype(np.int64)
        maximums = np.ceil(high).astype(np.int64)
        count = min(max(count, int(minimums.sum())), int(maximums.sum()))
        # The nominees are limited by number, so the spare ones must be few enough as well.
        maximums = np.minimum(maximums, minimums + count - minimums.sum())
        quotas = Quotas(labels.tolist(), groups.astype(np.int32), minimums, maximums)
        count = int(minimums.sum()) + count * (count > minimums.sum())
    initial, excluded = np.flatnonzero(state == HELD), np.flatnonzero(state == EXCLUDED)
    budget = count if costs is None else math.inf
    problem = Problem(n, budget, initial, excluded, costs, quotas, submodular=orders.submodular)
    return problem, count

"""A worker's part of step 2: split a group into clusters, and run greedy on each."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dsubmod import core
from dsubmod.kernels import kmeans
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.quotas import Quotas
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.similarity import Vectors
from dsubmod.optimize.solve import run_greedy
from dsubmod.optimize.values import from_digits
from dsubmod.runtime import Arrays, heartbeat
from dsubmod.scale.context import Context, Samples, TaskScope, slot_of
from dsubmod.scale.linked.sizes import THIN_ROWS, linked_coverages
from dsubmod.scale.pool import Batch
from dsubmod.scale.workspace import COST, EXCLUDED, FREE, GROUP, HELD, STATE, lead_vectors
from dsubmod.shuffle.items import contains, labels_by_member, members_by_label
from dsubmod.shuffle.parts import Group, Part

_SAMPLE_ROWS = 1024
_ITEMS_PER_NOMINEE, _FEWEST_ITEMS = 16, 256  # represented items sampled within a cluster
FINITE = -1e300  # as a least score: a singular item ends a cluster's picks, not the job


@dataclass(frozen=True)
class Orders:
    """What every cluster is asked for."""

    share: float  # of its items
    n_picks: int
    most: int  # per cluster
    fewest: int
    part_rows: int
    sample_rows: int  # the most represented items to use in one cluster
    by_kmeans: bool
    options_slot: int
    labels_slot: int
    costed: bool
    submodular: bool
    quota_rates: np.ndarray | None  # nominees per item, at least and at most, for each label
    common: Batch | None  # items that take part in every cluster
    threshold: float = math.inf  # go on past the share while scores are above this


def nominate_group(
    context: Context,
    orders: Orders,
    name: str,
    number: int,
    group: Group,
    represented: list[Group],
    again: tuple[str, np.ndarray] | None,
) -> Arrays:
    """Write the nominees' rows. `again` names an earlier call and its clusters to redo."""
    store = context.ground.store
    part = store.read(group).sorted()
    rng = np.random.default_rng([context.seed, number])
    if again is None:
        clusters = _form_clusters(context, orders, part, rng)
        store.scratch.write(f"{name}-clusters", {"labels": labels_by_member(clusters)})
    else:
        clusters = members_by_label(store.scratch.read(f"{again[0]}-clusters")["labels"])
    separate = _share_out(context, orders, part, clusters, represented, rng)
    common = None if orders.common is None else orders.common.read(store)
    samples = Samples(context, _SAMPLE_ROWS, whole_up_to=THIN_ROWS)
    picks, scores, cut_at = [np.empty(0, np.int64)], [np.empty(0)], np.full(len(clusters), -np.inf)
    for at in range(len(clusters)) if again is None else again[1]:
        heartbeat()
        own = part.at(clusters[at])
        whole = own if common is None else Part.join([own, common]).sorted()
        problem, count = _local_problem(orders, whole, own.items, rng)
        if count:
            nearby = _nearby(
                context, orders, own, whole, separate[at], count + len(problem.initial), rng
            )
            objective = context.function._objective(TaskScope(samples, *whole, nearby=nearby))
            chosen, own_scores, cut_at[at] = _choose(
                objective, problem, orders, count, bool(nearby)
            )
            picks.append(whole.items[chosen])
            scores.append(own_scores)
    items = np.concatenate(picks)
    store.write(name, part.at(np.searchsorted(part.items, items)))
    starts = np.cumsum(list(map(len, picks)))
    return {"items": items, "scores": np.concatenate(scores), "starts": starts, "cut_at": cut_at}


def _space(context: Context, orders: Orders) -> Vectors | None:
    """What k-means clusters, if it is used: also to split a user's cluster that is too large."""
    return lead_vectors(context.function) if orders.by_kmeans or orders.labels_slot >= 0 else None


def _points(space: Vectors, part: Part, represented: bool = False) -> np.ndarray:
    rows = part.rows[slot_of(space.others if represented else space.ground)]
    return kmeans.points(space.metric, space.metric.prepare(rows))


def _form_clusters(
    context: Context, orders: Orders, part: Part, rng: np.random.Generator
) -> list[np.ndarray]:
    space, size = _space(context, orders), orders.part_rows

    def split(own: Part) -> list[np.ndarray]:
        if space is not None:
            return kmeans.split(kmeans.geometry(space.metric), _points(space, own), size, rng)
        n = len(own.items)
        return list(map(np.sort, np.array_split(rng.permutation(n), max(1, round(n / size)))))

    if orders.labels_slot < 0:
        return split(part)
    labels = np.unique(part.rows[orders.labels_slot][:, 0], return_inverse=True)[1]
    given = members_by_label(labels)
    return [members[own] for members in given for own in split(part.at(members))]


def _share_out(
    context: Context,
    orders: Orders,
    part: Part,
    clusters: list[np.ndarray],
    represented: list[Group],
    rng: np.random.Generator,
) -> list[dict[int, Part]]:
    """Each cluster's share of each separate represented set, by the id of its similarity."""
    space = _space(context, orders)
    shares: list[dict[int, Part]] = [{} for _ in clusters]
    for (similarity, side), group in zip(context.others, represented, strict=True):
        rows = side.store.read(group or [side.sample[0]._replace(stop=0)])
        labels = rng.integers(len(clusters), size=len(rows.items))
        if space is not None and similarity is space:
            geometry, members = kmeans.geometry(space.metric), labels_by_member(clusters)
            centres = kmeans.centres_of(geometry, _points(space, part), members, len(clusters))
            labels = kmeans.assign(geometry, _points(space, rows, True), centres)
        for share, own in zip(shares, members_by_label(labels, len(clusters)), strict=True):
            share[id(similarity)] = rows.at(own)
    return shares


def _nearby(
    context: Context,
    orders: Orders,
    own: Part,
    whole: Part,
    separate: dict[int, Part],
    n_chosen: int,
    rng: np.random.Generator,
) -> dict[int, Scope | None]:
    """The items that the cluster represents, for each linked term; None for the candidates."""
    size = min(_ITEMS_PER_NOMINEE * n_chosen, max(orders.sample_rows, 8 * n_chosen))
    size = max(size, _FEWEST_ITEMS) * (1 if orders.threshold == math.inf else 4)
    nearby: dict[int, Scope | None] = {}
    for coverage in linked_coverages(context.function):
        key = id(coverage._similarity)
        part = separate.get(key, own)
        # With weights, a sample could miss the few items that hold most of them.
        if coverage._weights is None and len(part.items) > 1.5 * size:
            sample = part.at(np.sort(rng.choice(len(part.items), size, replace=False)))
            nearby[key] = Scope(*sample, np.full(size, len(part.items) / size, np.float32))
        else:
            nearby[key] = None if part is whole else Scope(*part)
    return nearby


def _choose(
    objective: core.Objective, problem: Problem, orders: Orders, count: int, linked: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """The nominees, their scores, and the score at which the cluster was cut off, if it was."""

    def run(own: Problem, most: int, least: float = FINITE) -> tuple[np.ndarray, np.ndarray]:
        picks, gains, _, _ = run_greedy(objective, own, max_picks=most, min_score=least)
        return picks, gains if problem.costs is None else gains / problem.costs[picks]

    if orders.threshold < math.inf:
        free = replace(problem, budget=math.inf, quotas=None)
        return *run(free, orders.most, max(orders.threshold, FINITE)), -math.inf

    plain = problem.quotas is None
    everyone = plain and count >= problem.n_allowed
    twice = plain and linked and not everyone and count >= 4
    # When all are wanted, only the first need ranking: they are the coarse levels' candidates.
    n_first = max(math.ceil(count / (6 if everyone else 2 if twice else 1)), orders.fewest)
    picks, scores = run(problem, n_first)
    cut_off = len(picks) == n_first and count < min(problem.n_allowed, orders.most)
    cut_at = float(scores[-1]) if cut_off else -math.inf
    if twice:
        # One long run would go on to outliers. A second one finds rivals to the first's picks,
        # and those are what the merge needs. It starts after the slow first steps.
        held = np.concatenate([problem.initial, picks[: 1 + len(picks) // 16]])
        barred = np.concatenate([problem.excluded, picks])
        rivals = run(replace(problem, initial=held, excluded=barred), count - len(picks))
        picks, scores = np.append(picks, rivals[0]), np.append(scores, rivals[1])

    spare = problem.allowed()
    if problem.costs is not None:  # knapsack's guarantee needs the best single item
        objective.start_from(problem.initial)
        free_items = np.flatnonzero(spare)
        single = free_items[objective.gains(free_items).argmax()]
        if single not in picks:
            picks, scores, count = np.append(picks, single), np.append(scores, -math.inf), count + 1
    spare[picks] = False
    filler = np.flatnonzero(spare)[: max(count - len(picks), 0)]
    return np.append(picks, filler), np.append(scores, np.full(len(filler), -math.inf)), cut_at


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
    count = max(min(math.ceil(orders.share * n_free), orders.most), min(orders.fewest, n_free))
    costs = from_digits(options[:, COST]) if orders.costed and options is not None else None
    quotas = None
    if orders.quota_rates is not None and options is not None:
        labels, groups = np.unique(from_digits(options[:, GROUP]).astype(int), return_inverse=True)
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

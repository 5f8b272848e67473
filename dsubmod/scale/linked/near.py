"""The items near each pick, as further candidates for the search.

A cluster nominates for its own items only, but a pick's items lie on both sides of such borders. So
they are brought together, and those nearest to their centre are nominated.
"""

from __future__ import annotations

import math

import numpy as np

from dsubmod.kernels import kmeans
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.similarity import Vectors
from dsubmod.runtime import Arrays
from dsubmod.scale.context import Context
from dsubmod.scale.linked.link import Linker, Lookup
from dsubmod.scale.nominator import FREE, STATE, points
from dsubmod.scale.pool import Nominees, Pool
from dsubmod.scale.sizes import Level
from dsubmod.shuffle.items import SAMPLE_STREAM, contains, uniform
from dsubmod.shuffle.parts import Extent, Group, Part, PartStore
from dsubmod.shuffle.regroup import ByLabel, cut_oversized, regroup_stored
from dsubmod.sources import union

_RECALL = 0.9  # an item that goes to its second nearest pick hardly moves a centre
_OWNER = -3  # the slot in which a row carries its nearest pick, as a position among them


def nominate_near(
    linker: Linker,
    pool: Pool,
    name: str,
    level: Level,
    *,
    held: np.ndarray,
    picks: np.ndarray,
    n_each: int,
) -> list[Nominees]:
    """Up to `n_each` items for each pick, from as many items as the level links."""
    workspace, n_items = linker.workspace, linker.side.n_items
    runner, owners, n_sampled = workspace.runner, union(held, picks), min(level.n_items, n_items)
    lookup = linker.index(
        "search", pool, f"{name}/picks", owners, k=1, recall=_RECALL, n_searches=n_sampled
    )
    ascending, rate = runner.share(np.sort(picks)), n_sampled / n_items
    files = [f"{name}/owned/{at}" for at in range(len(workspace.ground_groups))]
    calls = [
        (workspace.shared, linker.number, lookup, ascending, rate, routed.group, file)
        for routed, file in zip(workspace.ground_groups, files, strict=True)
    ]
    results = runner.map("search", _find_owners, calls, name=f"{name}/owned")
    counts = [int(result["count"][0]) for result in results]
    owned = tuple(Extent(file, 0, n) for file, n in zip(files, counts, strict=True) if n)
    if not owned:  # the held items are nearest to all
        return []

    # Picks of one neighbourhood share a route.
    n_routes = min(math.ceil(n_sampled / workspace.group_rows), len(picks))
    homes = pool.groups[pool.places(np.sort(picks))]
    routes = np.argsort(np.argsort(homes, kind="stable")) * n_routes // len(picks)
    store, router = _with_owners(workspace.context), ByLabel(_OWNER, routes)
    groups = regroup_stored(runner, store, f"{name}/sorted", owned, router, n_routes)
    _discard(store, [owned])
    route_homes = homes[np.unique(routes, return_index=True)[1]].tolist()
    tasks: list[tuple[str, int, Group]] = []
    for home, whole in zip(route_homes, groups, strict=True):
        for group in cut_oversized(whole, workspace.group_rows):
            tasks.append((f"{name}/central/{len(tasks)}", home, group))
    central = [
        (workspace.shared, linker.number, workspace.options_slot, n_each, group, file)
        for file, _, group in tasks
    ]
    results = runner.map("search", _most_central, central, name=f"{name}/central")
    _discard(store, groups)
    return [
        Nominees(Extent(file, 0, len(items)), home, items, np.full(len(items), -np.inf))
        for (file, home, _), items in zip(tasks, (of["items"] for of in results), strict=True)
    ]


def _space(context: Context, number: int) -> Vectors:
    space = context.linked[number].similarity
    assert isinstance(space, Vectors)
    return space


def _with_owners(context: Context) -> PartStore:
    store = context.ground.store
    return PartStore(store.scratch, {**store.widths, _OWNER: 1})


def _discard(store: PartStore, groups: list[Group]) -> None:
    for file in {extent.name for group in groups for extent in group}:
        store.scratch.discard(file)


def _find_owners(
    context: Context,
    number: int,
    lookup: Lookup,
    picks: np.ndarray,
    rate: float,
    group: Group,
    name: str,
) -> Arrays:
    """Write a sample of the group's rows with their owners, but for those nearest a held item."""

    def drawn(part: Part) -> np.ndarray:
        return uniform(part.items, context.seed, SAMPLE_STREAM) < rate

    part = context.ground.store.read(group, drawn)
    queries = _space(context, number).prepared(Scope(*part))
    nearest = lookup.search(queries).in_query_order()[0][:, 0]
    owners = np.searchsorted(picks, nearest).astype(np.int32)[:, None]
    part = Part(part.items, {**part.rows, _OWNER: owners})
    if not (owned := contains(picks, nearest)).all():
        part = part.at(np.flatnonzero(owned))
    _with_owners(context).write(name, part)
    return {"count": np.array([len(part.items)])}


def _most_central(
    context: Context, number: int, options_slot: int, n_each: int, group: Group, name: str
) -> Arrays:
    part, space = _with_owners(context).read(group), _space(context, number)
    known, labels = np.unique(part.rows.pop(_OWNER)[:, 0], return_inverse=True)
    rows = points(space, part)
    centres = kmeans.centres_of(kmeans.geometry(space.metric), rows, labels, len(known))
    offsets = rows - centres[labels]
    distances = np.einsum("ij,ij->i", offsets, offsets)

    order = np.lexsort((part.items, distances, labels))
    if options_slot >= 0:
        order = order[part.rows[options_slot][order, STATE] == FREE]
    order = order[np.diff(distances[order], prepend=-1) != 0]  # of copies, one is enough
    ranks = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    chosen = part.at(order[ranks < n_each])
    context.ground.store.write(name, chosen)
    return {"items": chosen.items}

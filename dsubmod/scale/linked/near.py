"""The items near each pick, as further candidates for the search.

A cluster nominates for its own items only, but a pick's items lie on both sides of such borders. So
they are brought together, and those nearest to their centre are nominated.
"""

from __future__ import annotations

import math
from typing import NamedTuple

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
from dsubmod.shuffle.items import SAMPLE_STREAM, members_by_label, uniform
from dsubmod.shuffle.parts import Extent, Group, Part
from dsubmod.shuffle.regroup import cut_oversized
from dsubmod.sources import union

_RECALL = 0.9  # an item that goes to its second nearest pick hardly moves a centre


class _Routes(NamedTuple):
    """Where the items of each of the ascending `owners` go; those of held items go nowhere."""

    owners: np.ndarray
    routes: np.ndarray
    n_routes: int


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
    n_routes = min(math.ceil(n_sampled / workspace.group_rows), len(picks))
    by_group = picks[np.argsort(pool.groups[pool.places(picks)], kind="stable")]
    routes = np.full(len(owners), n_routes)
    routes[np.searchsorted(owners, by_group)] = np.arange(len(picks)) * n_routes // len(picks)
    shared = runner.share(_Routes(owners, routes, n_routes))

    files = [f"{name}/sorted/{at}" for at in range(len(workspace.ground_groups))]
    calls = [
        (workspace.shared, linker.number, lookup, shared, n_sampled / n_items, routed.group, file)
        for routed, file in zip(workspace.ground_groups, files, strict=True)
    ]
    results = runner.map("search", _sort_by_owner, calls, name=f"{name}/sorted")
    starts = [result["starts"].tolist() for result in results]
    tasks: list[tuple[str, int, Group]] = []
    for route in range(n_routes):
        extents = (Extent(of, *at[route : route + 2]) for of, at in zip(files, starts, strict=True))
        home = pool.groups[pool.places(by_group[-(-route * len(picks) // n_routes)])]
        for group in cut_oversized(tuple(extents), workspace.group_rows):
            tasks.append((f"{name}/central/{len(tasks)}", int(home), group))
    central = [
        (workspace.shared, linker.number, workspace.options_slot, n_each, group, file)
        for file, _, group in tasks
    ]
    results = runner.map("search", _most_central, central, name=f"{name}/central")
    return [
        Nominees(Extent(file, 0, len(items)), home, items, np.full(len(items), -np.inf))
        for (file, home, _), items in zip(tasks, (of["items"] for of in results), strict=True)
    ]


def _space(context: Context, number: int) -> Vectors:
    space = context.linked[number].similarity
    assert isinstance(space, Vectors)
    return space


def _sort_by_owner(
    context: Context,
    number: int,
    lookup: Lookup,
    routes: _Routes,
    rate: float,
    group: Group,
    name: str,
) -> Arrays:
    """Write a sample of the group's rows in order of route, and beside them their nearest picks."""

    def drawn(part: Part) -> np.ndarray:
        return uniform(part.items, context.seed, SAMPLE_STREAM) < rate

    store = context.ground.store
    part = store.read(group, drawn)
    queries = _space(context, number).prepared(Scope(*part))
    owners = lookup.search(queries).in_query_order()[0][:, 0]
    own_routes = routes.routes[np.searchsorted(routes.owners, owners)]
    members = members_by_label(own_routes, routes.n_routes)[: routes.n_routes]
    order = np.concatenate(members)
    store.write(name, part.at(order))
    store.scratch.write(f"{name}-owners", {"owners": owners[order]})
    return {"starts": np.cumsum([0, *map(len, members)])}


def _most_central(
    context: Context, number: int, options_slot: int, n_each: int, group: Group, name: str
) -> Arrays:
    store, space = context.ground.store, _space(context, number)
    part = store.read(group)
    owners = [
        store.scratch.read(f"{file}-owners", {"owners": (start, stop)})
        for file, start, stop in group
    ]
    known, labels = np.unique(np.concatenate([of["owners"] for of in owners]), return_inverse=True)
    rows = points(space, part)
    offsets = (
        rows - kmeans.centres_of(kmeans.geometry(space.metric), rows, labels, len(known))[labels]
    )
    distances = np.einsum("ij,ij->i", offsets, offsets)

    order = np.lexsort((part.items, distances, labels))
    if options_slot >= 0:
        order = order[part.rows[options_slot][order, STATE] == FREE]
    order = order[np.diff(distances[order], prepend=-1) != 0]  # of copies, one is enough
    ranks = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    chosen = part.at(order[ranks < n_each])
    store.write(name, chosen)
    return {"items": chosen.items}

"""The distinct rows, numbered in the order in which they have a claim to stay: the nodes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from hashlib import sha256
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dsubmod.curate.matching import EUCLIDEAN, LABELS, ROWS, even_centres
from dsubmod.kernels import kmeans
from dsubmod.kernels.metric import Metric, squared_norms
from dsubmod.kernels.search import nearest
from dsubmod.runtime import Runner, heartbeat
from dsubmod.shuffle.blocks import block_bytes, block_spans
from dsubmod.shuffle.items import members_by_label
from dsubmod.shuffle.parts import Extent, Group, Part, PartStore
from dsubmod.stores import GroundSet, Rows


class Side(NamedTuple):
    """A ground set's share of the nodes."""

    ground: GroundSet
    first: int  # its first node
    rows: np.ndarray  # of each of its nodes
    labels: np.ndarray  # likewise
    node_of: np.ndarray  # for each row its node, which copies share; -1 for a row of zeros

    @property
    def nodes(self) -> np.ndarray:
        return np.arange(self.first, self.first + len(self.rows))


def collapse_copies(
    runner: Runner, ground: GroundSet, order: np.ndarray, labels: np.ndarray, first: int
) -> Side:
    """Give a node to each row that no row before it in `order` equals, label and all."""
    tasks = [(ground, *span) for span in block_spans({0: ground}, runner.task_memory)]
    digests = np.concatenate(runner.map("copies", _digests, tasks))[order]
    present = digests.any(axis=1)
    order, digests = order[present], digests[present]
    digests[:, 0] += labels[order].astype(np.uint64)
    alike = np.lexsort(digests.T)  # stable, so each run of copies begins with the one that stays
    begins = np.ones(len(order), bool)
    begins[1:] = (np.diff(digests[alike], axis=0) != 0).any(axis=1)
    leads = np.zeros(len(order), bool)
    leads[alike[begins]] = True
    node_of = np.full(ground.n_items, -1)
    node_of[order[alike]] = (first + np.cumsum(leads) - 1)[alike[begins]][np.cumsum(begins) - 1]
    return Side(ground, first, order[leads], labels[order[leads]], node_of)


def _digests(ground: GroundSet, start: int, stop: int) -> np.ndarray:
    """128 bits for each row, all zero for a row of zeros."""
    blocks = []
    for first in range(start, stop, ground.block_rows):
        heartbeat()
        rows = ground.read(first, min(first + ground.block_rows, stop))
        if ground.sparse:
            entries = np.stack([rows.indices.astype(np.uint32), rows.data.view(np.uint32)], axis=1)
            contents: Any = (entries[a:b] for a, b in pairwise(rows.indptr.tolist()))
            present = squared_norms(rows) > 0
        else:
            contents, present = rows, rows.any(axis=1)
        joined = b"".join([sha256(content).digest() for content in contents])
        blocks.append(np.frombuffer(joined, np.uint64).reshape(-1, 4)[:, :2] * present[:, None])
    return np.concatenate(blocks)


class Centres(NamedTuple):
    """Sends each row to the groups of its nearest centres."""

    name: str  # in scratch
    n_centres: int
    n_nearest: int


@dataclass(frozen=True)
class Mover:
    """Copies the unit rows of some nodes to scratch, in groups that a task can read."""

    runner: Runner
    store: PartStore
    metric: Metric

    @classmethod
    @contextmanager
    def open(
        cls, runner: Runner, sides: Sequence[Side], location: Any, n_rows: int
    ) -> Iterator[Mover]:
        """With scratch of its own for `n_rows`, which is freed at the end of the block."""
        ground = max((side.ground for side in sides), key=lambda g: g.nbytes / g.n_items)
        sparse = all(side.ground.sparse for side in sides)
        n_bytes = n_rows * (12 + ground.nbytes // ground.n_items)
        with runner.scratch(location, n_bytes=n_bytes, near=sides[-1].ground.url) as scratch:
            widths = {ROWS: ground.n_features * (-1 if sparse else 1), LABELS: 1}
            yield cls(runner, PartStore(scratch, widths), Metric("cosine", sparse))

    def in_runs(self, name: str, side: Side, nodes: np.ndarray, size: int) -> list[Group]:
        """Each `size` successive ones of `nodes` as a group. Read it with `read`."""
        routes = np.arange(len(nodes)) // size
        return self._move(name, side, nodes, routes, -(-len(nodes) // size))

    def by_centre(self, name: str, side: Side, nodes: np.ndarray, centres: Centres) -> list[Group]:
        return self._move(name, side, nodes, centres, centres.n_centres)

    def fit(self, side: Side, sample: np.ndarray, centres: Centres, seed: int) -> None:
        (group,) = self.in_runs("sample", side, sample, len(sample))
        self.runner.map("partition", _fit, [(self.store, self.metric, group, centres, seed)])

    def _move(
        self, name: str, side: Side, nodes: np.ndarray, routes: np.ndarray | Centres, count: int
    ) -> list[Group]:
        sources = {0: side.ground}
        spans = block_spans(sources, self.runner.task_memory)
        rows, labels = side.rows[nodes - side.first], side.labels[nodes - side.first]
        by_row = np.argsort(rows, kind="stable")
        blocks = np.split(by_row, np.searchsorted(rows[by_row], [stop for _, stop in spans]))
        tasks = [
            (
                self.store, self.metric, f"{name}/{number}", side.ground, rows[at], nodes[at],
                labels[at], routes if isinstance(routes, Centres) else routes[at], count,
            )
            for number, at in enumerate(blocks)
            if len(at)
        ]  # fmt: skip
        n_bytes = block_bytes(sources, spans) * 5 // 3
        moved = self.runner.map("partition", _move_block, tasks, n_bytes=n_bytes)
        groups: list[list[Extent]] = [[] for _ in range(count)]
        for extents in moved:
            for route, extent in extents:
                groups[route].append(extent)
        return list(map(tuple, groups))


def read(store: PartStore, group: Group) -> Part:
    """A group in the order of its nodes."""
    return store.read(group).sorted()


def _fit(store: PartStore, metric: Metric, sample: Group, centres: Centres, seed: int) -> None:
    points = kmeans.points(metric, read(store, sample).rows[ROWS])
    found = even_centres(points, centres.n_centres, np.random.default_rng(seed), 3)
    store.scratch.write(centres.name, {"centres": found})


def _move_block(
    store: PartStore,
    metric: Metric,
    name: str,
    ground: GroundSet,
    rows: np.ndarray,
    nodes: np.ndarray,
    labels: np.ndarray,
    routes: np.ndarray | Centres,
    count: int,
) -> list[tuple[int, Extent]]:
    """Write the rows sorted by route, once for each of their routes. Returns each one's extent."""
    unit = metric.prepare(ground.take(rows))
    heartbeat()
    table = (
        _nearest(store, metric, unit, routes) if isinstance(routes, Centres) else routes[:, None]
    )
    members = members_by_label(table.ravel(), count)
    part = Part(nodes, {ROWS: unit, LABELS: labels[:, None]})
    store.write(name, part.at(np.concatenate(members) // table.shape[1]))
    spans = pairwise(np.cumsum([0, *map(len, members)]).tolist())
    return [(route, Extent(name, a, b)) for route, (a, b) in enumerate(spans) if a < b]


def _nearest(store: PartStore, metric: Metric, rows: Rows, centres: Centres) -> np.ndarray:
    points = store.scratch.read(centres.name)["centres"]
    k = min(centres.n_nearest, len(points))
    return nearest(EUCLIDEAN, kmeans.points(metric, rows), points, k)

"""Searching in rounds, until a sample shows that few duplicates are left.

Each round looks for pairs among the nodes that are kept so far, and the sweep then decides anew by
all the pairs that are known. So every drop is justified at every stage, and once no two kept nodes
match, the result is exactly that of comparing all pairs. Rounds divide the space differently, and
a pair that one of them parts is unlikely to be parted by the next.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from itertools import pairwise
from typing import Any

import numpy as np

from dsubmod.curate import audit, pairs
from dsubmod.curate.matching import CELL_ROWS, Probing
from dsubmod.curate.nodes import Mover, Side
from dsubmod.curate.pairs import Found, Nodes
from dsubmod.curate.sweep import Edges, Sweep
from dsubmod.runtime import Runner

logger = logging.getLogger("dsubmod")

_SHARE_OF_MISSES = 0.5  # of those allowed: recall is a promise, and their number an estimate
_PRODUCTS_TO_ROUTE = 800  # what moving a row and finding its cells costs, in scanned products
_MOST_PROBES = 256
_ROUNDS_AHEAD = 4  # comparing all pairs is chosen once it costs less than so many rounds


class Rounds:
    """The state of one deduplication of `data`: among itself, or against `reference`."""

    def __init__(
        self,
        runner: Runner,
        data: Side,
        reference: Side | None,
        threshold: float,
        seed: int,
        scratch: Any,
    ) -> None:
        self.runner, self.data, self.reference = runner, data, reference
        self.threshold, self.scratch = threshold, scratch
        self.rng = np.random.default_rng(seed)
        self.k = pairs.LIST_LENGTH if reference is None else 1
        self.n_nodes = data.first + len(data.rows)
        self.edges = self.drops = Edges.join()
        self.kept = np.ones(self.n_nodes, bool)
        self.cleared = np.arange(self.n_nodes) < data.first  # kept, and known not to match
        self.finds: list[int] = []  # how many nodes each round among nearby rows has dropped

    def run(self, recall: float, lower: Sequence[float]) -> tuple[float, np.ndarray]:
        """Returns the recall reached, and how many more would go at each `lower` threshold."""
        while True:
            expected = self._round(exact=recall == 1)
            n_dropped = len(self.drops.later)
            allowed = (1 - recall) / recall * n_dropped
            logger.info("dedup: %d dropped, about %.1f left", n_dropped, expected)
            if expected > _SHARE_OF_MISSES * allowed:
                continue
            kept, columns = self._sets()
            with self._mover(len(columns.numbers)) as mover:
                thresholds = [self.threshold, *lower]
                left = audit.count_left(mover, kept, columns, thresholds, self._seed())
            if left[0] <= allowed or not self._uncleared().size:
                missed = max(left[0], expected)
                return n_dropped / (n_dropped + missed) if missed else 1.0, left[1:]

    def count_closer(self, higher: Sequence[float]) -> np.ndarray:
        """How many of the dropped nodes would go at each `higher` threshold too."""
        if not higher or not len(self.drops.later):
            return np.zeros(len(higher))
        side = self.reference or self.data
        dropped, columns = Nodes(self.data, self.drops.later), Nodes(side, side.nodes)
        with self._mover(len(side.rows)) as mover:
            return audit.count_closer(mover, dropped, columns, higher, self._seed())

    def _round(self, exact: bool) -> float:
        """Search once and decide again. Returns how many duplicates are likely to be left."""
        kept, columns = self._sets()
        uncleared = Nodes(self.data, self._uncleared())
        n_groups_each, n_probes = self._effort()
        n_rows = len(kept.numbers) + (0 if kept is columns else len(columns.numbers))
        cost = n_groups_each * (
            n_rows * _PRODUCTS_TO_ROUTE + len(kept.numbers) * n_probes * CELL_ROWS
        )
        n_pairs = _count_pairs(uncleared, columns)
        if kept is columns and len(uncleared.numbers) == len(kept.numbers):
            uncleared, n_pairs = kept, n_pairs / 2
        exact = exact or n_pairs <= cost * _ROUNDS_AHEAD * (1 + len(self.finds) // 8)
        with self._mover(n_rows * (n_groups_each + 1)) as mover:
            if exact:
                found = self._compare_all(mover, uncleared, columns)
            else:
                probing = Probing(n_probes, self._seed())
                tasks = pairs.nearby_tasks(mover, kept, columns, n_groups_each, probing)
                found = pairs.search(mover, tasks, self.threshold, self.k)
            self.edges = Edges.join(self.edges, found.edges)
            if len(found.crowded):
                crowded, sweep = Nodes(self.data, found.crowded), Sweep(self.n_nodes, self.edges)
                more = pairs.sweep_crowded(mover, crowded, self.threshold, sweep)
                self.edges = Edges.join(self.edges, more)
        before, sweep = self.kept, Sweep(self.n_nodes, self.edges)
        self.drops, self.kept = sweep.advance(self.n_nodes), sweep.kept
        self.cleared = (before if exact else self.cleared) & self.kept
        # A node comes back when its keeper goes, and may match others that it has not met.
        n_revived = int(np.count_nonzero(self.kept & ~before))
        if exact:
            return n_revived
        self.finds.append(int(np.count_nonzero(before & ~self.kept)))
        return n_revived + _still_to_find(self.finds)

    def _compare_all(self, mover: Mover, queries: Nodes, columns: Nodes) -> Found:
        tasks = pairs.exhaustive_tasks(mover, "all", queries, columns)
        found = pairs.search(mover, tasks, self.threshold, self.k)
        if not len(found.crowded):
            return found
        # A crowded query listed nothing, so its pairs must be found from their other ends.
        others = Nodes(self.data, np.setdiff1d(columns.numbers, found.crowded, assume_unique=True))
        tasks = pairs.exhaustive_tasks(mover, "back", others, Nodes(self.data, found.crowded))
        back = pairs.search(mover, tasks, self.threshold, self.k)
        return Found(Edges.join(found.edges, back.edges), np.union1d(found.crowded, back.crowded))

    def _effort(self) -> tuple[int, int]:
        """The groups that a row joins, and the cells that it visits in each."""
        # A round that finds nearly as many as the one before shows that rounds miss many.
        slow = [later > earlier / 2 + 10 for earlier, later in pairwise(self.finds)]
        n_doublings = sum(slow) + max(len(self.finds) - 3, 0)
        n_probes = min(math.ceil(2 + 29 * (1 - self.threshold)) << n_doublings, _MOST_PROBES)
        return 2 if n_probes < 32 else 3, n_probes

    def _sets(self) -> tuple[Nodes, Nodes]:
        """The data's kept nodes, and those that they must not match."""
        kept = Nodes(self.data, self.data.nodes[self.kept[self.data.first :]])
        return kept, kept if self.reference is None else Nodes(self.reference, self.reference.nodes)

    def _uncleared(self) -> np.ndarray:
        return np.flatnonzero(self.kept & ~self.cleared)

    def _mover(self, n_rows: int) -> AbstractContextManager[Mover]:
        sides = [self.data] if self.reference is None else [self.reference, self.data]
        return Mover.open(self.runner, sides, self.scratch, n_rows)

    def _seed(self) -> int:
        return int(self.rng.integers(1 << 62))


def _count_pairs(queries: Nodes, columns: Nodes) -> float:
    sizes = np.bincount(columns.labels, minlength=queries.labels.max(initial=0) + 1)
    return float(sizes[queries.labels].sum(dtype=np.float64))


def _still_to_find(finds: list[int]) -> float:
    """The rest of the series, if each round's finds go on shrinking as they did."""
    if len(finds) < 2:
        return math.inf
    if len(finds) > 2 and finds[-2:] == [0, 0]:
        return 0
    # The first round takes the easy pairs, so the series shrinks more slowly than it begins.
    ratio = float(np.clip((finds[-1] + 1) / (finds[-2] + 1), 1 / 3, 0.75))
    return (finds[-1] + 1) * ratio / (1 - ratio)

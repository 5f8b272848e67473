"""Who stays: in the order of the nodes, each one that no kept node before it is joined to."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsubmod.curate.matching import Matches


class Edges(NamedTuple):
    """Pairs of nodes that reach the threshold."""

    earlier: np.ndarray
    later: np.ndarray
    cosines: np.ndarray

    @classmethod
    def join(cls, *parts: Edges) -> Edges:
        """Each pair once, sorted by its later node."""
        empty = cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, np.float32))
        edges = cls(*map(np.concatenate, zip(empty, *parts, strict=True)))
        keys = edges.later.astype(np.uint64) << np.uint64(32) | edges.earlier.astype(np.uint64)
        return edges.at(np.unique(keys, return_index=True)[1])

    @classmethod
    def of(cls, queries: np.ndarray, matches: Matches) -> Edges:
        rows, places = np.nonzero(matches.nodes >= 0)
        ends = queries[rows], matches.nodes[rows, places]
        return cls(np.minimum(*ends), np.maximum(*ends), matches.cosines[rows, places])

    def at(self, which: np.ndarray | slice) -> Edges:
        return Edges(*(values[which] for values in self))


class Sweep:
    """Decides the nodes in order, by the `known` edges and those that turn up on the way."""

    def __init__(self, n_nodes: int, known: Edges) -> None:
        self.kept = np.ones(n_nodes, bool)
        self._known, self._n_used = known, 0

    def advance(self, stop: int, *more: Edges) -> Edges:
        """Decide the nodes before `stop`. Returns for each that it drops the edge to its keeper."""
        start, self._n_used = self._n_used, int(np.searchsorted(self._known.later, stop))
        edges, kept = self._known.at(slice(start, self._n_used)), self.kept
        edges = Edges.join(edges, *more) if more else edges
        # Most drops are for a node that nothing can drop. Only chains need a loop.
        at_risk = np.isin(edges.earlier, edges.later)
        kept[edges.later[kept[edges.earlier] & ~at_risk]] = False
        chained = edges.at(kept[edges.earlier] & kept[edges.later])
        flags = kept.data
        for earlier, later in zip(chained.earlier.data, chained.later.data, strict=True):
            if flags[earlier]:
                flags[later] = False
        edges = edges.at(kept[edges.earlier])
        edges = edges.at(np.lexsort((-edges.cosines, edges.later)))
        return edges.at(np.diff(edges.later, prepend=-1) > 0)

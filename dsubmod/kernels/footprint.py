"""The most scratch and memory that an index takes, from shapes alone.

Whether it gets a graph depends on the data, so these allow for one wherever it could pay.
"""

from __future__ import annotations

from dataclasses import dataclass

from dsubmod.kernels import graph
from dsubmod.kernels.precision import shortlist_size

MOST_TASK_EDGES = 6_000_000  # that one task of a link finds, which takes about 200 MB
_PADDING = 1.25  # of cells, which are filled up to whole panels; with their centres
_SHARDS_IN_MEMORY = 4  # to build one: its rows as read, prepared, by cell and packed
_QUERY_COPIES = 3  # as read, joined and prepared
_NEIGHBOR_BYTES = 36  # in a search: shortlisted, scored, put in order and stored
_TRIAL_BYTES = 600 * 8  # per shard and neighbour: the cell and score for each trial query
# Per row of a graph: its starting cells and list, and its fewest best.
_PROBE_BYTES, _LIST_BYTES, _FEWEST_BEST = 128, 96, 40
_TURNS = 3  # the first lists and two mendings, all of which a checkpoint keeps


@dataclass(frozen=True, kw_only=True)
class Footprint:
    n_rows: int
    n_features: int
    row_bytes: int  # less than four per feature if the rows are sparse
    shard_rows: int  # at most
    k: int
    n_queries: int
    exact: bool = False
    rough: bool = False  # as in `Goal`

    @property
    def _may_have_graph(self) -> bool:
        if self.exact or self.row_bytes < 4 * self.n_features:
            return False
        rows_per_query = self.n_rows / max(self.n_queries, 1)
        return graph.expected_cost(self.n_features, self.k, 0, rows_per_query) < self.n_rows

    @property
    def _code_bytes(self) -> int:
        fine = self.rough and graph.has_room_for_fine_codes(self.n_rows, self.n_features)
        return graph.coded_bytes(self.n_features, fine)

    def scratch(self) -> int:
        """The rows, and beside them either their cells or a graph with all its drafts."""
        each = _PADDING * self.row_bytes
        if self._may_have_graph:
            turn = 4 * max(_FEWEST_BEST, shortlist_size(self.k)) + _LIST_BYTES + graph.EDGE_BYTES
            in_bytes = _PADDING * (self.n_features + 8)
            each = max(each, in_bytes + 2 * self._code_bytes + _PROBE_BYTES + _TURNS * turn)
        n_shards = 1 + self.n_rows // self.shard_rows
        trials = n_shards * _TRIAL_BYTES * shortlist_size(self.k)
        return int(self.n_rows * (self.row_bytes + each)) + trials

    def _segment(self) -> int:
        if not self._may_have_graph:
            return 0
        each = self._code_bytes + graph.EDGE_BYTES
        return min(self.n_rows * each, graph.SEGMENT_BYTES + self.shard_rows * each)

    def memory_to_build(self) -> int:
        """The most of a task that builds a shard, joins a segment, or mends lists."""
        n_own = min(self.n_rows, self.shard_rows)
        needs = [_SHARDS_IN_MEMORY * n_own * self.row_bytes]
        if segment := self._segment():
            joining = max(2 * self._code_bytes, 2 * _LIST_BYTES + graph.EDGE_BYTES)
            needs.append(segment * joining // (self._code_bytes + graph.EDGE_BYTES))
            needs.append(self.memory_to_search(n_own, n_own * max(self.k, _FEWEST_BEST)))
        return max(needs)

    def memory_to_search(self, n_queries: int, n_neighbors: int) -> int:
        """Of a task that finds `n_neighbors` in all. It holds a segment or two shards at a time."""
        shards = min(self.n_rows, 2 * self.shard_rows) * self.row_bytes
        own = _QUERY_COPIES * n_queries * self.row_bytes + _NEIGHBOR_BYTES * n_neighbors
        return own + max(self._segment(), shards)

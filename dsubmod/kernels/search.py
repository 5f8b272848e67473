"""Nearest-neighbour search: exhaustive, in the nearest cells, or from those along a graph."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dsubmod import core
from dsubmod.core import PANEL, products
from dsubmod.kernels.dense import pack, padded
from dsubmod.kernels.metric import Metric, squared_norms
from dsubmod.kernels.precision import FLOAT32, Precision, shortlist_size
from dsubmod.runtime import Arrays, heartbeat
from dsubmod.stores import Rows

_SEEDS_PER_CELL = 24  # a walk starts from a cell's most central rows; more add little


def make_shard(
    metric: Metric,
    rows: Rows,
    labels: np.ndarray,
    cells: Sequence[np.ndarray] | None = None,
    precision: Precision = FLOAT32,
) -> Arrays:
    """Pack prepared rows for searching, cell by cell. A search reports them by their labels."""
    if cells is None:
        cells = [np.arange(rows.shape[0])]
    runs = [padded(cell, -1) for cell in cells]
    slots = np.concatenate(runs)
    shard = {
        "labels": np.append(labels, -1).astype(np.int32)[slots],
        "cell_starts": np.cumsum([0, *map(len, runs)]) // PANEL,
    }
    if precision.centre is not None:
        coded = products.Bytes(rows, precision.centre, metric.kind(), precision.scale)
        rows, bias = coded.words, coded.terms
    elif metric.sparse and metric.euclidean:  # no direct differences mend these, so float64 must
        bias = -0.5 * squared_norms(rows)
    else:
        bias = metric.bias(rows)
        if precision.scale:
            rows = products.narrow(rows, np.full(len(rows), precision.scale, np.float32))
    shard["bias"] = np.append(bias, bias.dtype.type(-np.inf))[slots]
    if not metric.sparse:
        return {**shard, "panels": products.pack(rows, slots)}
    columns = rows[np.maximum(slots, 0)].T.tocsr()
    return {**shard, "data": columns.data, "indices": columns.indices, "indptr": columns.indptr}


class Neighbors(NamedTuple):
    """k results per query. Row r answers query order[r]; label -1 is none."""

    order: np.ndarray
    labels: np.ndarray
    similarities: np.ndarray

    def in_query_order(self) -> tuple[np.ndarray, np.ndarray]:
        rows = np.empty_like(self.order)
        rows[self.order] = np.arange(len(rows))
        return self.labels[rows], self.similarities[rows]


class Originals(NamedTuple):
    """The float32 "rows" of each shard, with their "labels", to score what a search finds.

    The shards then label a row by its position among all of them. A pair's score is the same, bit
    for bit, from any index that has originals.
    """

    load: Callable[[int], Arrays]
    first_rows: np.ndarray  # of each shard, and one past the last

    def rescore(
        self, metric: Metric, queries: np.ndarray, order: np.ndarray, found: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        labels, scores = np.full_like(found, -1), np.full(found.shape, -np.inf, np.float32)
        for number, which in _by_shard(found, self.first_rows):
            shard = self.load(number)
            products.rescore(
                queries, order, which, found, self.first_rows[number], shard["rows"],
                metric.kind(), shard["labels"], labels, scores,
            )  # fmt: skip
        return labels, scores


class Start(NamedTuple):
    """Where some queries' walks begin. Row r is for query order[r]; like queries come together."""

    order: np.ndarray
    probes: np.ndarray  # cells
    earlier: np.ndarray | None = None  # the best rows of a search that saw all of those cells


@dataclass
class Graph:
    """Coded rows and their neighbours, in segments that load on demand (see `core/_graph.pyx`)."""

    load: Callable[[int], Arrays]
    first_rows: np.ndarray  # of each segment, and one past the last
    first_cells: np.ndarray  # likewise
    centre: np.ndarray
    depth: int  # a search ends once it has seen the neighbours of its best so many rows
    n_products: int = 0  # so far

    def shortlist(
        self, queries: np.ndarray, start: Start, count: int, refined: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each of queries[start.order], the `count` rows whose codes are nearest, and scores.

        Those only rank the rows, unless they are `refined` to products by fine codes.
        """
        order, probes, earlier = start
        shape = (len(order), count)
        found, scores = np.full(shape, -1, np.int32), np.full(shape, -np.inf, np.float32)
        for number, which in _by_shard(probes, self.first_cells):
            firsts = self.first_rows[number], self.first_cells[number]
            walk = core.graph.Walk(self.load(number), self.centre, *firsts, _beat)
            walk.search(
                queries, order, which, probes, _SEEDS_PER_CELL, self.depth, found, scores, earlier,
                refined,
            )  # fmt: skip
            self.n_products += walk.n_products
        return found, scores


@dataclass
class Index:
    """Shards that load on demand. With a router, a query visits its `n_probes` nearest cells.

    With a graph, it walks on from there, and the shards are not used.
    """

    metric: Metric
    load: Callable[[int], Arrays]
    first_cells: np.ndarray  # of each shard, and one past the last
    router: Index | None = None  # an index of the cells' centres, labelled by cell
    n_probes: int = 0
    precision: Precision = FLOAT32  # as given to `make_shard`
    originals: Originals | None = None
    graph: Graph | None = None
    rough_labels: Callable[[int], np.ndarray] | None = None  # by shard, if rough scores will do

    @classmethod
    def of_shard(
        cls,
        metric: Metric,
        shard: Arrays,
        router: Index | None = None,
        n_probes: int = 0,
        precision: Precision = FLOAT32,
    ) -> Index:
        first_cells = np.array([0, len(shard["cell_starts"]) - 1])
        return cls(metric, lambda _: shard, first_cells, router, n_probes, precision)

    @classmethod
    def exhaustive(cls, metric: Metric, rows: Rows, precision: Precision = FLOAT32) -> Index:
        """Labelled by row, with ties going to the lowest. Exact in float32."""
        shard = make_shard(metric, rows, np.arange(rows.shape[0]), precision=precision)
        return cls.of_shard(metric, shard, precision=precision)

    def scores(
        self, queries: Rows, k: int, floors: np.ndarray | None = None, start: Start | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(order, labels, scores) of all queries or those in `start`, at least above `floors`."""
        if self.originals is None:
            return self._scan(queries, start, k, floors)
        rough = self.rough_labels is not None
        shortlisted = not rough and (self.graph is not None or self.precision.centre is not None)
        count = shortlist_size(k) if shortlisted else k
        if self.graph is not None:
            start = start or self.route(queries)
            order, (found, scores) = start.order, self.graph.shortlist(queries, start, count, rough)
            if rough and self.metric.name == "cosine":
                scores -= 1
        elif shortlisted and floors is not None:
            lowered = floors - 3 * self.precision.errors(queries)
            order, found, scores = self._scan(queries, start, count, lowered)
        else:
            order, found, scores = self._scan(queries, start, count, floors)
        if self.rough_labels is not None:
            return order, _labels_at(found, self.originals.first_rows, self.rough_labels), scores
        labels, scores = self.originals.rescore(self.metric, queries, order, found)
        if not shortlisted:
            return order, labels, scores
        floors = None if floors is None else floors[order].astype(np.float32)
        return order, *core.graph.keep_best(labels, scores, k, floors)

    def _scan(
        self,
        queries: Rows,
        start: Start | None,
        k: int,
        floors: np.ndarray | None = None,
        like: products.TopK | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        dense, n_queries = not self.metric.sparse, queries.shape[0]
        scanning = queries if dense else np.zeros((n_queries, 1), np.float32)
        top = products.TopK(scanning, self.metric.kind(), k, _beat, floors, *self.precision, like)
        if start is None and self.router is not None:
            start = self.route(queries, top)
        order, probes = (np.arange(n_queries), None) if start is None else start[:2]
        if probes is None:
            for shard in map(self.load, range(len(self.first_cells) - 1)):
                if dense:
                    top.scan(_aligned(shard["panels"]), shard["bias"], shard["labels"])
                else:
                    _scan_sparse(self.metric, top, queries, shard)
        else:
            # The nearest cell goes first: it sets a threshold that few later scores pass.
            for some in (probes[:, :1], probes[:, 1:]):
                for number, which in _by_shard(some, self.first_cells):
                    shard = self.load(number)
                    top.scan_cells(
                        _aligned(shard["panels"]), shard["bias"], shard["labels"],
                        shard["cell_starts"], some, self.first_cells[number], order, which,
                    )  # fmt: skip
        return order, *top.result(order)

    def route(self, queries: Rows, like: products.TopK | None = None) -> Start:
        """The cells that each query visits, with the queries sorted by their nearest."""
        assert self.router is not None
        order, probes, _ = self.router._scan(queries, None, self.n_probes, like=like)
        by_cell = np.argsort(probes[:, 0], kind="stable")
        return Start(order[by_cell], probes[by_cell])

    def search(
        self, queries: Rows, k: int, above: np.ndarray | None = None, start: Start | None = None
    ) -> Neighbors:
        """The k nearest; with `above`, at least those more similar than the query's entry in it."""
        floors = None if above is None else self.metric.to_scores(above)
        order, labels, scores = self.scores(queries, k, floors, start)
        similarities = self.metric.from_scores(scores)
        short = np.flatnonzero(labels[:, -1] < 0)
        if len(short) and above is None and self.router is not None and self.graph is None:
            again = self._widened().search(queries[order[short]], k)
            labels[short], similarities[short] = again.in_query_order()
        elif len(short):
            np.putmask(similarities, labels < 0, 0)
        return Neighbors(order, labels, similarities)

    def _widened(self) -> Index:
        """For queries whose cells held too few rows."""
        if 4 * self.n_probes >= self.first_cells[-1]:
            return replace(self, router=None)
        return replace(self, n_probes=4 * self.n_probes)


def _by_shard(entries: np.ndarray, firsts: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each shard that some of the entries lie in, and the rows of `entries` that may hold those."""
    if len(firsts) == 2:
        yield 0, np.arange(len(entries))
        return
    visited, masks = products.mark_shards(entries, firsts)
    for number in np.flatnonzero(visited).tolist():
        yield number, np.flatnonzero(masks & np.uint64(1 << number % 64))


def _labels_at(
    found: np.ndarray, firsts: np.ndarray, load: Callable[[int], np.ndarray]
) -> np.ndarray:
    """The labels of the rows that were found. A large index has many shards that hold none."""
    table = np.empty(firsts[-1], np.int32)
    for number in np.flatnonzero(products.mark_shards(found, firsts)[0]).tolist():
        table[firsts[number] : firsts[number + 1]] = load(number)
    return np.where(found < 0, found, table.take(found))


def nearest(metric: Metric, queries: np.ndarray, rows: np.ndarray, k: int = 1) -> np.ndarray:
    """The positions of each query's k nearest rows, the nearest first. Both are dense."""
    top = products.TopK(queries, metric.kind(), k, _beat)
    labels = np.arange(len(rows), dtype=np.int32)
    top.scan(pack(rows), padded(metric.bias(rows), -np.inf), padded(labels, -1))
    return top.result()[0]


def _beat(_: int) -> None:
    heartbeat()


def _aligned(panels: np.ndarray) -> np.ndarray:
    if panels.ctypes.data % 64 == 0:
        return panels
    copy = products.aligned_floats(panels.shape)
    copy[...] = panels
    return copy


def _scan_sparse(metric: Metric, top: products.TopK, queries: Rows, shard: Arrays) -> None:
    width, bias = len(shard["labels"]), shard["bias"]
    arrays = (shard["data"].astype(bias.dtype, copy=False), shard["indices"], shard["indptr"])
    columns = type(queries)(arrays, shape=(queries.shape[1], width))
    if metric.name == "cosine":
        bias = bias - 1
    step = max(1, (1 << 21) // max(width, 1))
    for start in range(0, queries.shape[0] if width else 0, step):
        heartbeat()
        block = queries[start : start + step]
        scores = (block @ columns).toarray()
        scores += bias
        if metric.euclidean:
            scores -= 0.5 * squared_norms(block)[:, None]
        top.offer(start, scores.astype(np.float32, copy=False), shard["labels"])

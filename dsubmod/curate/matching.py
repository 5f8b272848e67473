"""Within one task: the columns whose cosine with each query reaches a threshold."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dsubmod.core import COSINE, PANEL, products
from dsubmod.kernels import kmeans
from dsubmod.kernels.metric import Metric, squared_norms, unit_rows
from dsubmod.kernels.precision import FLOAT32, Precision
from dsubmod.kernels.search import Index, make_shard
from dsubmod.runtime import heartbeat
from dsubmod.shuffle.items import batches, members_by_label
from dsubmod.shuffle.parts import Part
from dsubmod.stores import Rows

ROWS, LABELS = 0, 1  # the slots of a part: unit rows, and a column of label codes
DENSE, EUCLIDEAN = Metric("cosine"), Metric("euclidean")
CELL_ROWS = 96
_FEWEST_FOR_BYTES = 48  # rows or features: for fewer, coding costs more than it saves
_FLOAT32_ERROR = 1e-5  # between two ways to add up one product
_SPARE = 3  # places on a list for columns that only rounding lifts above the threshold
_MOST_SLOTS = 1 << 17  # packed at once: a label of one row still takes a whole panel
_SPARSE_PAIRS = 8192  # whose differences are held at once


class Probing(NamedTuple):
    """Compare a query only with the columns in its nearest cells."""

    n_probes: int
    seed: int


class Matches(NamedTuple):
    """For each query k nodes and their cosines, the highest first; -1 and -inf where none is."""

    nodes: np.ndarray
    cosines: np.ndarray

    @classmethod
    def none(cls, n_queries: int, k: int) -> Matches:
        shape = (n_queries, k)
        return cls(np.full(shape, -1, np.int64), np.full(shape, -np.inf, np.float32))

    def offer(self, queries: np.ndarray, nodes: np.ndarray, cosines: np.ndarray) -> None:
        nodes = np.hstack([self.nodes[queries], nodes])
        cosines = np.hstack([self.cosines[queries], cosines])
        best = np.argsort(-cosines, axis=1, kind="stable")[:, : self.nodes.shape[1]]
        self.nodes[queries] = np.take_along_axis(nodes, best, 1)
        self.cosines[queries] = np.take_along_axis(cosines, best, 1)


def match(
    queries: Part, columns: Part, threshold: float, into: Matches, probing: Probing | None = None
) -> None:
    """Offer to each query's list the other nodes of its label that reach the threshold."""
    dense = isinstance(columns.rows[ROWS], np.ndarray)
    labels, codes = np.unique(columns.rows[LABELS][:, 0], return_inverse=True)
    if not len(labels):
        return
    wanted = queries.rows[LABELS][:, 0]
    places = np.minimum(np.searchsorted(labels, wanted), len(labels) - 1)
    places[labels[places] != wanted] = len(labels)
    members, visitors = members_by_label(codes), members_by_label(places, len(labels))
    whole = []
    for label, own in enumerate(members):
        if not len(visitors[label]):
            continue
        if dense and probing and len(own) > 4 * probing.n_probes * CELL_ROWS:
            cells, probes = _cells(queries, visitors[label], columns, own, probing)
            _scan(queries, visitors[label], probes, columns, cells, threshold, into)
        else:
            whole.append(label)
    # Small labels are the cells of one scan, so that each costs little.
    sizes = [len(members[label]) + PANEL for label in whole]
    for run in batches(sizes, _MOST_SLOTS if dense else 0):
        asking = [visitors[whole[at]] for at in run]
        probes = np.repeat(np.arange(len(run), dtype=np.int32), list(map(len, asking)))[:, None]
        cells = [members[whole[at]] for at in run]
        _scan(queries, np.concatenate(asking), probes, columns, cells, threshold, into)


def _some(part: Part, positions: np.ndarray) -> Rows:
    rows = part.rows[ROWS]
    is_all = len(positions) == rows.shape[0] and (np.diff(positions) > 0).all()
    return rows if is_all else rows[positions]


def even_centres(
    sample: np.ndarray, k: int, rng: np.random.Generator, n_iterations: int
) -> np.ndarray:
    """At most k centres on a sphere around the mean, to be compared by `EUCLIDEAN`.

    In a narrow cone, those of plain k-means that lie nearest its axis would draw most rows.
    """
    mean = sample.mean(axis=0, dtype=np.float64).astype(np.float32)
    offsets = sample - mean
    directions = kmeans.kmeans(DENSE, unit_rows(offsets), k, rng, n_iterations)
    return mean + np.sqrt(squared_norms(offsets).mean()) * directions


def _cells(
    queries: Part, asking: np.ndarray, columns: Part, own: np.ndarray, probing: Probing
) -> tuple[list[np.ndarray], np.ndarray]:
    """The columns `own` in cells, and the cells that each of the queries `asking` visits."""
    rng, rows = np.random.default_rng(probing.seed), _some(columns, own)
    # Rough centres do: a pair that they part gets another chance, with other centres.
    n_cells = len(rows) // CELL_ROWS
    sample = rows[rng.choice(len(rows), 12 * n_cells, replace=False)]
    centres = even_centres(sample, n_cells, rng, 1)
    router = Index.exhaustive(EUCLIDEAN, centres, _in_bytes(centres, centres)[0])
    probes = router.scores(_some(queries, asking), probing.n_probes)[1]
    homes = (probes if queries is columns else router.scores(rows, 1)[1])[:, 0]
    return [own[cell] for cell in members_by_label(homes, len(centres))], probes


def _scan(
    queries: Part,
    asking: np.ndarray,
    probes: np.ndarray,
    columns: Part,
    cells: list[np.ndarray],
    threshold: float,
    into: Matches,
    rough: bool = True,
) -> None:
    """Shortlist, if `rough` in bytes, and let each pair's own float32 product decide."""
    k, rows = into.nodes.shape[1], _some(queries, asking)
    columns, cells = _visited(columns, cells, probes)
    if not len(columns.items):
        return
    others = columns.rows[ROWS]
    precision, error = _in_bytes(rows, others) if rough else (FLOAT32, 0)
    if error > threshold / 3:  # too many would pass
        precision, error = FLOAT32, 0
    floors = np.full(len(asking), threshold - 1 - error - _FLOAT32_ERROR, np.float32)
    found, scores = _shortlist(rows, probes, others, cells, k + 1 + _SPARE, floors, precision)
    listed = np.flatnonzero(found[:, 0] >= 0)
    found, scores = found[listed], scores[listed] + np.float32(1)
    found[columns.items[found] == queries.items[asking[listed], None]] = -1
    cosines = _cosines(rows, listed, others, found)
    passed = cosines >= np.float64(threshold)
    # On a full list, columns just short of the threshold may have displaced some that reach it.
    blur = np.abs(scores[found >= 0] - cosines[found >= 0]).max(initial=0)
    unsure = (scores.min(axis=1) + 2 * blur >= threshold) & (passed.sum(axis=1) < k) & bool(error)
    sure = passed.any(axis=1) & ~unsure
    nodes = np.where(passed[sure], columns.items[found[sure]], -1)
    into.offer(asking[listed[sure]], nodes, np.where(passed[sure], cosines[sure], -np.inf))
    if unsure.any():
        again = listed[unsure]
        _scan(queries, asking[again], probes[again], columns, cells, threshold, into, rough=False)


def _visited(
    columns: Part, cells: list[np.ndarray], probes: np.ndarray
) -> tuple[Part, list[np.ndarray]]:
    """Without the columns that no query visits, if that is most of them."""
    is_visited = np.bincount(probes.ravel(), minlength=len(cells)) > 0
    own = [cell if flag else cell[:0] for cell, flag in zip(cells, is_visited, strict=True)]
    ends = np.cumsum(list(map(len, own)))
    if 2 * ends[-1] > len(columns.items):
        return columns, own
    return columns.at(np.concatenate(own)), np.split(np.arange(ends[-1]), ends[:-1])


def _in_bytes(rows: Rows, others: Rows) -> tuple[Precision, float]:
    """Bytes where they save time, and a bound on the error of any product of a row and another."""
    if not _is_dense(rows) or min(*rows.shape, len(others)) < _FEWEST_FOR_BYTES:
        return FLOAT32, 0
    centre = others[:: len(others) // _FEWEST_FOR_BYTES].mean(axis=0)
    sets = [others] if rows is others else [others, rows]
    steps = [products.byte_step(own, centre) for own in sets]
    spans = [products.distances_to(own, centre[None], np.zeros(len(own), np.int32)) for own in sets]
    length = math.sqrt(max(map(np.max, spans)))
    rounding = max(steps) * math.sqrt(rows.shape[1]) / 2  # how far it can move a row
    return Precision(steps[0], centre), rounding * (2 * length + rounding)


def _is_dense(rows: Rows) -> bool:
    return isinstance(rows, np.ndarray)


def _shortlist(
    rows: Rows,
    probes: np.ndarray,
    others: Rows,
    cells: list[np.ndarray],
    k: int,
    floors: np.ndarray,
    precision: Precision,
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the positions and scores of up to k others in its cells above its floor."""
    if not _is_dense(rows):
        (cell,) = cells
        index = Index.exhaustive(Metric("cosine", sparse=True), others[cell])
        _, found, scores = index.scores(rows, k, floors)
        return np.where(found < 0, -1, cell[found]), scores
    shard = make_shard(DENSE, others, np.arange(len(others)), cells, precision)
    top = products.TopK(rows, COSINE, k, lambda _: heartbeat(), floors, *precision)
    order = np.argsort(probes[:, 0], kind="stable")
    top.scan_cells(
        shard["panels"], shard["bias"], shard["labels"], shard["cell_starts"], probes[order], 0,
        order, np.arange(len(rows)),
    )  # fmt: skip
    return top.result()


def _cosines(rows: Rows, listed: np.ndarray, others: Rows, found: np.ndarray) -> np.ndarray:
    """Of rows[listed] with the others found for them: the same bits whichever is the query."""
    scores = np.full(found.shape, -np.inf, np.float32)
    if _is_dense(rows):
        products.rescore(
            rows, listed, np.arange(len(listed)), found, 0, others, COSINE,
            np.zeros(len(others), np.int32), np.empty_like(found), scores,
        )  # fmt: skip
        return scores + np.float32(1)
    places = np.argwhere(found >= 0)
    for start in range(0, len(places), _SPARSE_PAIRS):
        at, place = places[start : start + _SPARSE_PAIRS].T
        scores[at, place] = 1 - squared_norms(rows[listed[at]] - others[found[at, place]]) / 2
    return scores

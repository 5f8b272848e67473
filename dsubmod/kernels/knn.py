"""The sparse kernel of each item's nearest neighbours."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsubmod import __version__
from dsubmod.kernels import kmeans, nndescent
from dsubmod.kernels.centres import NearestCentre
from dsubmod.kernels.checks import check_choice, check_count, check_number, check_seed
from dsubmod.kernels.dense import require_memory
from dsubmod.kernels.footprint import Footprint
from dsubmod.kernels.index import build_index
from dsubmod.kernels.lists import (
    Lists,
    StoredLists,
    finish_lists,
    gather_lists,
    list_bytes,
    store_lists,
)
from dsubmod.kernels.metric import METRICS, Metric, check_metric
from dsubmod.kernels.recall import PROBES, compare, measure_in_parts, share_found, true_distances
from dsubmod.kernels.search import Index
from dsubmod.kernels.stored_index import StoredIndex
from dsubmod.kernels.tuning import Goal
from dsubmod.runtime import Arrays, Runner, in_threads
from dsubmod.runtime.fingerprints import digest
from dsubmod.runtime.resume import job_folder
from dsubmod.shuffle.blocks import row_bytes
from dsubmod.shuffle.items import uniform
from dsubmod.shuffle.parts import Extent, Group, Part, PartStore, group_size
from dsubmod.shuffle.regroup import LARGEST_GROUP, cut_oversized, group_rows, n_levels, regroup
from dsubmod.shuffle.survey import read_sample, survey
from dsubmod.sources import open_ground_set
from dsubmod.stores import GroundSet, Rows
from dsubmod.stores.kernel_store import KernelWriter, csr_from_neighbors

METHODS = ("auto", "exact", "blocked", "nndescent")
_DIRECT_PRODUCTS = 2e10  # multiply-adds: so few are done sooner than a plan could be made
_EXACT_SPARSE_ITEMS = 100_000  # about where pynndescent has made up for compiling itself
_TRIAL_QUERIES = 600
_SHARE_OF_MISSES = 0.87  # of those allowed: recall is a promise, and the trial only a sample


def knn_kernel(
    data: Any,
    n_neighbors: int = 32,
    *,
    metric: str = "cosine",
    gamma: float | None = None,
    method: str = "auto",
    recall: float = 0.95,
    seed: int = 0,
    out: str | os.PathLike | None = None,
    overwrite: bool = False,
    client: Any = None,
    scratch: str | os.PathLike | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Any:
    """Build the kernel whose row i holds item i's similarities to its neighbours, itself included.

    Parameters
    ----------
    data : array, DataFrame, tensor, sparse matrix, Dask or Zarr array, path or URL
        One row per item.
    n_neighbors : int
        Entries per row.
    metric, gamma
        As for `FacilityLocation`. "manhattan", "chebyshev", "canberra", "braycurtis",
        "correlation", "hamming" and "jaccard" give ``exp(-gamma * distance)``, by "nndescent".
    method : {"auto", "exact", "blocked", "nndescent"}
        "blocked" searches nearby cells, or a graph from there, as far as `recall` needs.
        "nndescent" runs pynndescent on overlapping partitions.
    recall : float
        The share of the true neighbours that "blocked" must find.
    out : path or URL, optional
        Store the kernel there, in Zarr, without gathering it in this process.
    overwrite : bool
        Whether `out` may replace a stored kernel.
    seed, client, scratch, checkpoint, progress
        As for `select`.

    Returns
    -------
    scipy.sparse.csr_array or str
        The matrix, with the attributes ``recall``, measured on a sample, and ``method``. With
        `out`, its path.

    Examples
    --------
    >>> import dsubmod as ds
    >>> kernel = ds.knn_kernel([[1, 0], [1, 0], [0, 1], [0, 1]], n_neighbors=2)
    >>> kernel.toarray()[0].tolist()
    [1.0, 1.0, 0.0, 0.0]
    >>> ds.FacilityLocation(kernel=kernel).maximize(2).indices.tolist()
    [0, 2]
    """
    check_choice("metric", metric, (*METRICS, *nndescent.FURTHER_METRICS))
    check_metric(metric if metric in METRICS else "euclidean", gamma)
    if check_number("recall", recall, 0, above=True) > 1:
        raise ValueError(f"recall is a share, so it must be at most 1, not {recall}")
    ground, k, seed = (
        open_ground_set(data),
        check_count("n_neighbors", n_neighbors, 1),
        check_seed(seed),
    )
    n, k = ground.n_items, min(k, ground.n_items)
    method = _choose_method(ground, k, metric, check_choice("method", method, METHODS), recall)
    if out is None:
        require_memory(20 * n * k, f"without out=, a kernel of {n:,} x {k:,} neighbours")
    fitted = Metric.fit(metric, gamma, ground) if metric in METRICS else None
    if fitted is None:
        gamma = gamma or nndescent.fit_gamma(ground, metric)
    elif fitted.euclidean:
        gamma = fitted.gamma
    attrs = {"metric": metric, "gamma": gamma and float(gamma), "seed": seed}
    writer = None if out is None else KernelWriter(out, n, k, attrs, overwrite)
    try:
        if method == "exact" and fitted is not None and _is_small(ground):
            lists, found = _search_directly(ground, fitted, k, seed)
            if writer is not None:
                writer.write(0, *lists)
        else:
            with Runner(client, progress) as runner:
                job = _Job(runner, ground, k, seed, writer)
                if method == "nndescent" or fitted is None:
                    build = partial(nndescent.build, metric=fitted or metric, gamma=gamma)
                    n_bytes = nndescent.scratch_bytes(ground, k)
                else:
                    aim = 1 if method == "exact" else recall
                    build = partial(_search, metric=fitted, recall=aim)
                    n_bytes = _search_scratch_bytes(ground, k, aim)
                if checkpoint is not None:
                    settings = (k, metric, attrs["gamma"], method, float(recall), seed)
                    key = digest(__version__, ground.fingerprint(), *settings, job.borders)
                    scratch = job_folder(checkpoint, key)
                lists, found = job.run(build, n_bytes, scratch, keep=checkpoint is not None)
        if writer is not None:
            writer.finish(recall=found, method=method)
            return writer.url
    except BaseException:
        if writer is not None:
            writer.abort()
        raise
    kernel = csr_from_neighbors(*lists, n)
    kernel.recall, kernel.method = found, method
    return kernel


def _is_small(ground: GroundSet) -> bool:
    return ground.n_items * max(ground.nbytes / 4, 32 * ground.n_items) <= _DIRECT_PRODUCTS


def _choose_method(ground: GroundSet, k: int, metric: str, method: str, recall: float) -> str:
    if metric not in METRICS:
        if method not in ("auto", "nndescent"):
            raise ValueError(f"metric={metric!r} needs method='nndescent', not {method!r}")
        return "nndescent"
    if method == "nndescent" and metric == "dot":
        raise ValueError("method='nndescent' needs a distance, not 'dot'; use method='blocked'")
    if method == "blocked" and ground.sparse:
        raise ValueError("method='blocked' needs dense rows; use 'exact' or 'nndescent'")
    if method != "auto":
        return method
    if ground.sparse:
        large = ground.n_items > _EXACT_SPARSE_ITEMS
        return "nndescent" if large and metric != "dot" and recall < 1 else "exact"
    return "exact" if _is_small(ground) or recall == 1 else "blocked"


def _search_directly(ground: GroundSet, metric: Metric, k: int, seed: int) -> tuple[Lists, float]:
    given = ground.read(0, ground.n_items)
    rows = metric.prepare(given)
    index, items = Index.exhaustive(metric, rows), np.arange(ground.n_items)

    def search(start: int) -> Lists:
        block = slice(start, start + 1024)
        found = index.search(rows[block], k)
        return finish_lists(metric, items[block], rows[block], *found[1:], lambda at: rows[at])

    found = in_threads(search, range(0, ground.n_items, 1024))
    lists = Lists(*map(np.concatenate, zip(*found, strict=True)))
    probes = np.argsort(uniform(items, seed))[:PROBES]
    distances, listed = partial(true_distances, metric.name), lists.neighbors[probes]
    truth = compare(distances, given[probes], listed, Part(items, {0: given}))
    return lists, share_found(probes, listed, [truth])


@dataclass
class _Job:
    """What the builders share: staging before them, and putting the rows in order after."""

    runner: Runner
    ground: GroundSet
    k: int
    seed: int
    writer: KernelWriter | None

    @property
    def borders(self) -> np.ndarray:
        """The first row of each block of the kernel that a task puts in order, and the end."""
        n_items = self.ground.n_items
        step = 131072 if self.writer is None else self.writer.block_rows
        step *= max(1, min(n_items // 16, (8 << 20) // self.k) // step)
        return np.array([*range(0, n_items, step), n_items])

    def run(
        self, build: Callable[..., Any], n_bytes: int, location: Any, keep: bool
    ) -> tuple[Any, float]:
        runner, ground, writer, borders = self.runner, self.ground, self.writer, self.borders
        if runner.distributed and ground.url is None:
            n_bytes += ground.nbytes  # staged
        with runner.scratch(location, n_bytes=n_bytes, near=ground.url, keep=keep) as scratch:
            sources = {0: ground.staged(runner, scratch)}
            runner.check_workers([sources[0].url, None if writer is None else writer.draft_url])
            store = PartStore.of(scratch, sources)
            stored, recall = build(runner, store, sources, self.k, self.seed, borders)
            blocks = [
                (scratch, stored.block(n), *borders[n : n + 2]) for n in range(len(borders) - 1)
            ]
            if writer is not None:
                runner.map("write", _write_block, [(writer, *block) for block in blocks])
                return None, recall
            with runner.phase("write"):
                shape = (ground.n_items, self.k)
                lists = Lists(np.empty(shape, np.int32), np.empty(shape, np.float32))

                def fill(block: tuple) -> None:
                    _, extents, start, stop = block
                    found = gather_lists(scratch, extents, np.arange(start, stop))
                    for whole, part in zip(lists, found, strict=True):
                        whole[start:stop] = part

                in_threads(fill, blocks)
                return lists, recall


def _write_block(
    writer: KernelWriter, scratch: Any, extents: list[Extent], start: int, stop: int
) -> None:
    writer.write(int(start), *gather_lists(scratch, extents, np.arange(start, stop)))


def _group_rows(ground: GroundSet, k: int) -> int:
    return min(group_rows({0: ground}), max(1024, (1 << 21) // k))


def _footprint(ground: GroundSet, k: int, recall: float) -> Footprint:
    return Footprint(
        n_rows=ground.n_items,
        n_features=ground.n_features,
        row_bytes=row_bytes({0: ground}),
        shard_rows=LARGEST_GROUP * _group_rows(ground, k),
        k=k,
        n_queries=ground.n_items,
        exact=recall == 1,
    )


def _search_scratch_bytes(ground: GroundSet, k: int, recall: float) -> int:
    """The regrouped rows, their index, and their lists."""
    index, n_groups = _footprint(ground, k, recall), -(-ground.n_items // _group_rows(ground, k))
    each = n_levels(n_groups) * index.row_bytes + list_bytes(k)
    return ground.n_items * each + index.scratch()


def _search(
    runner: Runner,
    store: PartStore,
    sources: dict[int, GroundSet],
    k: int,
    seed: int,
    borders: np.ndarray,
    *,
    metric: Metric,
    recall: float,
) -> tuple[StoredLists, float]:
    """The "blocked" and "exact" builders: every group searches an index of all groups."""
    n_items, size = sources[0].n_items, _group_rows(sources[0], k)
    n_groups = max(2, -(-n_items // size))
    n_samples = max(kmeans.SAMPLE_PER_CENTRE * n_groups, PROBES + _TRIAL_QUERIES)
    sample = survey(runner, store, "sample", sources, n_samples, seed).sample
    router = NearestCentre.fit(runner, store, "centres", sample, 0, metric, n_groups, seed)
    routes = regroup(runner, store, "rows", sources, router, n_groups)
    groups = [part for route in routes for part in cut_oversized(route, size)]
    largest = max(map(group_size, groups))
    footprint = replace(_footprint(sources[0], k, recall), shard_rows=largest)
    runner.phase_bytes["index"] = footprint.memory_to_build()
    runner.phase_bytes["search"] = footprint.memory_to_search(largest, largest * k)
    queries = partial(_read_queries, store, sample, seed)
    aim = 1 - _SHARE_OF_MISSES * (1 - recall)
    goal = Goal(n_queries=n_items, k=k, recall=aim, graph_recall=aim, sample=queries)
    shards = [partial(_read, store, group) for group in groups]
    index = StoredIndex(store.scratch, "index", metric, len(shards), own_queries=True)
    index = build_index(runner, "index", index, shards, n_items, goal, seed)
    names = [f"lists/{number}" for number in range(len(groups))]
    search = partial(_search_group, store=store, index=index, k=k, borders=borders)
    tasks = zip(names, range(len(names)), groups, strict=True)
    results = runner.map("search", search, tasks, name="lists")
    stored = StoredLists([(n, r["starts"].tolist()) for n, r in zip(names, results, strict=True)])
    distances = partial(true_distances, metric.name)
    return stored, measure_in_parts(runner, store, sample, groups, stored, distances, seed)


def _read(store: PartStore, group: Group) -> tuple[np.ndarray, Rows]:
    part = store.read(group)
    return part.items, part.rows[0]


def _read_queries(store: PartStore, sample: Group, seed: int) -> tuple[np.ndarray, Rows]:
    """The first of the sample are kept from the tuning, as they measure its outcome."""
    probes = read_sample(store.only(), sample, PROBES, seed).items
    part = read_sample(store, sample, PROBES + _TRIAL_QUERIES, seed)
    if len(part.items) > 2 * PROBES:
        part = part.at(np.flatnonzero(~np.isin(part.items, probes)))
    return part.items, part.rows[0]


def _search_group(
    name: str,
    shard: int,
    group: Group,
    *,
    store: PartStore,
    index: StoredIndex,
    k: int,
    borders: np.ndarray,
) -> Arrays:
    metric, (items, rows) = index.metric, _read(store, group)
    rows = metric.prepare(rows)
    labels, similarities = index.search(items, [shard], rows, k).in_query_order()
    lists = finish_lists(metric, items, rows, labels, similarities)
    return {"starts": store_lists(store.scratch, name, items, lists, borders)}

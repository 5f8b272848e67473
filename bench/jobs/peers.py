"""pynndescent, apricot, faiss and SuperKMeans, with their code loaded before the clock starts."""

from functools import cache
from math import isqrt
from typing import Any

import numpy as np

from bench import judge
from bench.jobs import Record
from bench.jobs.ours import cosine_kernel

_N_WARM_UP_ROWS = 5_000
_TARGET_RECALL = 0.95
_SEARCHED_SHARE = 0.1


def pynndescent_kernel(record: Record, data: str) -> None:
    from pynndescent import NNDescent

    def search(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return NNDescent(rows, metric="cosine", n_neighbors=judge.N_NEIGHBORS).neighbor_graph

    rows = np.load(data)
    search(rows[:_N_WARM_UP_ROWS])
    with record.timed():
        graph, distances = search(rows)
    record.save(graph=graph, distances=distances, neighbors=graph[judge.recall_rows(len(rows))])


def apricot_on_graph(record: Record, folder: str, budget: int) -> None:
    """Run lazy greedy on the graph that `pynndescent_kernel` left in `folder`."""
    from scipy.sparse import csr_matrix

    graph, distances = np.load(f"{folder}/graph.npy"), np.load(f"{folder}/distances.npy")
    greedy = _warm_apricot(csr_matrix(np.eye(8)))
    with record.timed():
        items, slots = np.nonzero(graph >= 0)
        similarities = 1 - distances[items, slots].astype(np.float64) / 2
        # apricot's rows are the candidates. Each item is covered by its own neighbours.
        kernel = csr_matrix((similarities, (graph[items, slots], items)), (len(graph), len(graph)))
        picks = greedy(kernel, budget)
    record.save(picks=picks)


def apricot_given_kernel(record: Record, data: str, budget: int) -> None:
    kernel = cosine_kernel(data).astype(np.float64)
    greedy = _warm_apricot(np.eye(8))
    with record.timed():
        picks = greedy(kernel, budget)
    record.save(picks=picks)


def _warm_apricot(example: Any) -> Any:
    from apricot.functions import facilityLocation as module

    # apricot compiles these on every fit; keep the result so that compiling is not timed.
    for name in ("calculate_gains", "calculate_gains_sparse", "calculate_gains_sieve"):
        setattr(module, name, cache(getattr(module, name)))

    def greedy(kernel: Any, budget: int) -> np.ndarray:
        selector = module.FacilityLocationSelection(budget, metric="precomputed", optimizer="lazy")
        return selector.fit(kernel).ranking

    greedy(example, 2)
    return greedy


def faiss_kmeans(record: Record, data: str, budget: int) -> None:
    """Time k-means alone; finding the items nearest to its centres is not counted."""
    import faiss

    rows = np.load(data)
    with record.timed():
        kmeans = faiss.Kmeans(rows.shape[1], budget, niter=10, spherical=True)
        kmeans.train(rows)
    _, nearest = faiss.knn(kmeans.centroids, rows, 1, faiss.METRIC_INNER_PRODUCT)
    record.save(picks=np.unique(nearest))


def superkmeans(record: Record, data: str, budget: int) -> None:
    """Run hierarchical k-means, and pick each cluster's item nearest to its centre.

    Random items stand in for empty clusters, so that the picks are judged at the full budget.
    """
    from superkmeans import SuperKMeans

    rows = np.load(data)
    with record.timed():
        kmeans = SuperKMeans(budget, rows.shape[1], hierarchical=True)
        centres = kmeans.train(rows)
    training = record.facts["seconds"]
    with record.timed():
        picks = nearest_members(rows, centres, kmeans.assign_training_points(rows, centres))
    record.facts["phases"] = {"k-means": training, "picks": record.facts["seconds"] - training}
    others = np.setdiff1d(np.arange(len(rows)), picks)
    stand_ins = np.random.default_rng(0).choice(others, budget - len(picks), replace=False)
    record.save(picks=np.concatenate([picks, stand_ins]))


def nearest_members(rows: np.ndarray, centres: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return, for each cluster that has unit rows, the one nearest to its centre."""
    closeness = np.empty(len(rows), np.float32)
    for start in range(0, len(rows), 1_024):
        block = slice(start, start + 1_024)
        closeness[block] = np.vecdot(rows[block], centres[labels[block]])
    nearest_first = np.argsort(-closeness)
    _, firsts = np.unique(labels[nearest_first], return_index=True)
    return nearest_first[firsts]


def faiss_kernel(record: Record, data: str, kind: str, thresholds: str) -> None:
    """Build an index and search it with the least effort that reaches the recall.

    Tuning is not timed. A tenth of the rows is searched, and that time counted ten times.
    """
    import faiss

    rows = np.load(data)
    if kind == "ivf":
        layout, knob, effort = f"IVF{2 * isqrt(len(rows))},Flat", "nprobe", 1
    else:
        layout, knob, effort = "HNSW16", "efSearch", 8
    with record.timed():
        index = faiss.index_factory(rows.shape[1], layout, faiss.METRIC_INNER_PRODUCT)
        if kind == "ivf":
            faiss.downcast_index(index).cp.max_points_per_centroid = 64
        index.train(rows)
        index.add(rows)
    judged, needed = rows[judge.recall_rows(len(rows))], np.load(thresholds)
    while True:
        faiss.ParameterSpace().set_index_parameter(index, knob, effort)
        _, neighbors = index.search(judged, judge.N_NEIGHBORS)
        if judge.recall(rows, neighbors, needed) >= _TARGET_RECALL or effort >= len(rows):
            break
        effort += max(1, effort // 8)
    searched = rows[: max(1, int(len(rows) * _SEARCHED_SHARE))]
    with record.timed(times=len(rows) / len(searched)):
        index.search(searched, judge.N_NEIGHBORS)
    record.facts.update({"index": layout, knob: effort, "search": "a tenth of the rows, times 10"})
    record.save(neighbors=neighbors)

"""dsubmod's facility location and kernels."""

import os
import timeit
from importlib import import_module
from pkgutil import walk_packages
from typing import Any

import numpy as np

import dsubmod
from bench import judge
from bench.jobs import Record


def import_everything() -> None:
    """Load what dsubmod imports on first use, as the peers' imports are not timed either."""
    for module in ("dask.threaded", "scipy.linalg", "scipy.sparse", "scipy.sparse.linalg"):
        import_module(module)
    for package in ("dsubmod.functions", "dsubmod.kernels", "dsubmod.scale"):
        for found in walk_packages(import_module(package).__path__, f"{package}."):
            import_module(found.name)
    dsubmod.FacilityLocation(np.eye(4)).maximize(2)


def record_selection(record: Record, selection: Any) -> None:
    record.save(picks=selection.indices)
    record.facts["phases"] = dict(selection.timings)


def select(record: Record, data: str, budget: int, **options: Any) -> None:
    """Select with threads, from memory if `data` is a .npy file."""
    import_everything()
    source = np.load(data) if data.endswith(".npy") else data
    with record.timed():
        selection = dsubmod.select(source, budget, **options)
    record_selection(record, selection)


def select_on_workers(record: Record, data: str, budget: int, n_workers: int) -> None:
    """Select on a running cluster of workers limited to 2 GB each."""
    from dsubmod.runtime import local_client

    with local_client(n_workers, memory_limit="2GB") as client:
        first_pids = set(client.run(os.getpid).values())
        with record.timed():
            selection = dsubmod.select(data, budget, client=client)
        record.facts["restarts"] = len(first_pids - set(client.run(os.getpid).values()))
    record_selection(record, selection)


def merge_by_gain(record: Record, data: str, budget: int, n_clusters: int) -> None:
    """Run greedy in each cluster alone: what the link and merge steps have to beat."""
    function = dsubmod.Clustered(dsubmod.FacilityLocation(data), n_clusters=n_clusters)
    with record.timed():
        selection = dsubmod.select(function, budget)
    record_selection(record, selection)


def knn_kernel(record: Record, data: str) -> None:
    import_everything()
    rows = np.load(data)
    with record.timed():
        kernel = dsubmod.knn_kernel(rows, judge.N_NEIGHBORS)
    record.facts["method"] = kernel.method
    judged = judge.recall_rows(len(rows))
    neighbors = np.full((len(judged), judge.N_NEIGHBORS), -1)
    for place, row in enumerate(judged):
        found = kernel.indices[kernel.indptr[row] : kernel.indptr[row + 1]]
        neighbors[place, : len(found)] = found
    record.save(neighbors=neighbors)


def cosine_kernel(data: str) -> np.ndarray:
    """Return the float32 kernel (1 + cosine) / 2 that every library is given."""
    rows = np.load(data)
    kernel = rows @ rows.T
    kernel += 1
    kernel /= 2
    return kernel


def given_kernel(record: Record, data: str, budget: int) -> None:
    import_everything()
    kernel = cosine_kernel(data)
    with record.timed():
        selection = dsubmod.FacilityLocation(kernel=kernel).maximize(budget)
    record_selection(record, selection)


def count_products(record: Record, data: str, budget: int) -> None:
    """Count the multiplications and additions of the similarity products in a selection."""
    from dsubmod.core import PANEL, graph, products

    multiply_adds: list[int] = []  # appended to from several threads
    fill_kernel = products.fill_kernel

    def counting_fill(rows: np.ndarray, columns: np.ndarray, *others: Any) -> None:
        multiply_adds.append(rows.size * len(columns))
        fill_kernel(rows, columns, *others)

    class CountingTopK(products.TopK):
        def __init__(self, queries: np.ndarray, *others: Any) -> None:
            super().__init__(queries, *others)
            self.per_panel = PANEL * queries.shape[1]
            self.n_queries = len(queries)

        def scan(self, panels: np.ndarray, *others: Any) -> None:
            multiply_adds.append(self.n_queries * len(panels) * self.per_panel)
            super().scan(panels, *others)

        def scan_cells(self, panels: np.ndarray, *others: Any) -> None:
            _, _, cell_starts, probes, first_cell, *_ = others
            sizes, cells = np.diff(cell_starts), probes - first_cell
            n_panels = sizes[cells[(cells >= 0) & (cells < len(sizes))]].sum()
            multiply_adds.append(int(n_panels) * self.per_panel)
            super().scan_cells(panels, *others)

    class CountingWalk(graph.Walk):
        def search(self, queries: np.ndarray, *others: Any) -> None:
            before = self.n_products
            super().search(queries, *others)
            multiply_adds.append((self.n_products - before) * queries.shape[1])

    products.fill_kernel, products.TopK = counting_fill, CountingTopK
    graph.Walk = CountingWalk
    with record.timed():
        dsubmod.select(data, budget)
    record.facts["gflop"] = 2 * sum(multiply_adds) / 1e9


def matrix_product(record: Record, size: int) -> None:
    """Measure the best float32 rate of NumPy's BLAS."""
    left, right = np.random.default_rng(0).random((2, size, size), np.float32)
    seconds = min(timeit.repeat(lambda: left @ right, number=1, repeat=4))
    record.facts.update(seconds=seconds, gflops=2 * size**3 / seconds / 1e9)

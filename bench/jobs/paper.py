"""Submodlib programs. `library` is ``submodlib`` or ``dsubmod.compat``."""

import timeit
from importlib import import_module
from typing import Any

import numpy as np

from bench.jobs import Record
from bench.jobs.ours import cosine_kernel, import_everything


def load_library(library: str) -> Any:
    if library != "submodlib":
        import_everything()
    return import_module(library)


def record_picks(record: Record, picks: list[tuple[int, float]]) -> None:
    record.save(picks=[index for index, _ in picks])
    record.facts["value"] = sum(gain for _, gain in picks)


def optimizer(record: Record, library: str, name: str) -> None:
    """The paper's first table: 10 of 500 points in 10 clusters, the best of five calls."""
    random = np.random.default_rng(0)
    points = random.normal(np.repeat(random.uniform(-100, 100, (10, 2)), 50, axis=0), 4)
    function = load_library(library).FacilityLocationFunction(
        n=len(points), mode="dense", data=points, metric="euclidean"
    )

    def maximize() -> list[tuple[int, float]]:
        return function.maximize(budget=10, optimizer=name, show_progress=False)

    record_picks(record, maximize())
    record.facts["seconds"] = min(timeit.repeat(maximize, number=1, repeat=5))


def kernel_and_greedy(record: Record, library: str, n_items: int) -> None:
    """The paper's second table: a tenth of random 1,024-dimensional points, kernel included."""
    submodlib = load_library(library)

    def run(points: np.ndarray) -> list[tuple[int, float]]:
        kernel = submodlib.helper.create_kernel(points, "euclidean", "dense", method="other")
        return _lazy_facility_location(submodlib, kernel, max(1, len(points) // 10))

    points = np.random.default_rng(0).random((n_items, 1_024))
    run(points[:20])
    with record.timed():
        picks = run(points)
    record_picks(record, picks)


def given_kernel(record: Record, library: str, data: str, budget: int) -> None:
    submodlib, kernel = load_library(library), cosine_kernel(data)
    with record.timed():
        picks = _lazy_facility_location(submodlib, kernel, budget)
    record_picks(record, picks)


def _lazy_facility_location(submodlib: Any, kernel: np.ndarray, budget: int) -> Any:
    function = submodlib.FacilityLocationFunction(
        n=len(kernel), mode="dense", sijs=kernel, separate_rep=False, pybind_mode="array"
    )
    return function.maximize(budget=budget, optimizer="LazyGreedy", show_progress=False)

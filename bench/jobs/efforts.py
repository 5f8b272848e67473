"""High effort on every function, and against FasterPAM on vectors and p-median problems."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import dsubmod
from bench.jobs import Record
from bench.jobs.functions import CASES, Inputs
from bench.jobs.ours import import_everything


def high_share(record: Record, name: str, data: str, budget: int) -> None:
    """Find how far high effort gets on the way from a random subset's value to greedy's."""
    import_everything()
    inputs, random = Inputs(data), np.random.default_rng(0)
    function = CASES[name].build(inputs)
    with record.timed():
        picks = dsubmod.select(function, budget, effort="high").indices
    subsets = [random.choice(inputs.n_items, budget, replace=False) for _ in range(5)]
    floor = np.mean([function.evaluate(subset) for subset in subsets])
    greedy = function.evaluate(function.maximize(budget).indices)
    record.facts["share"] = (function.evaluate(picks) - floor) / (greedy - floor)


def fasterpam(record: Record, data: str, budget: int) -> None:
    """Time the cosine distances too, as dsubmod's time includes its kernel."""
    import kmedoids

    rows = np.load(data)
    with record.timed():
        distances = rows @ rows.T
        np.subtract(1, distances, out=distances)
        picks = kmedoids.fasterpam(distances, budget, random_state=0).medoids
    record.save(picks=picks.astype(np.int64))


def fasterpam_on_graphs(record: Record, folder: str) -> None:
    import kmedoids

    _solve_graphs(record, folder, lambda of, p: kmedoids.fasterpam(of, p, random_state=0).medoids)


def select_on_graphs(record: Record, folder: str, effort: str) -> None:
    def solve(distances: np.ndarray, n_medians: int) -> np.ndarray:
        function = dsubmod.FacilityLocation(kernel=distances.max() - distances)
        return dsubmod.select(function, n_medians, effort=effort).indices

    import_everything()
    _solve_graphs(record, folder, solve)


def certify_on_graphs(record: Record, folder: str) -> None:
    """Find by how much of the optimal cost each bound errs on the safe side."""
    gaps = []
    for distances, n_medians, optimum in _problems(folder):
        function = dsubmod.FacilityLocation(kernel=distances.max() - distances)
        picks = function.maximize(n_medians)
        with record.timed():
            bound = dsubmod.certify(function, picks).upper_bound
        gaps.append(100 * (1 - (distances.max() * len(distances) - bound) / optimum))
    record.facts.update(least_percent=float(min(gaps)), mean_percent=float(np.mean(gaps)))


def _problems(folder: str) -> Iterator[tuple[np.ndarray, int, float]]:
    for line in Path(folder, "optima.txt").read_text().splitlines():
        name, optimum = line.split()
        yield *read_graph(Path(folder, f"{name}.txt")), float(optimum)


def read_graph(path: Path) -> tuple[np.ndarray, int]:
    """Return a problem's shortest paths and its number of medians."""
    from scipy.sparse.csgraph import shortest_path

    (n_vertices, _, n_medians), *edges = np.array(path.read_text().split(), int).reshape(-1, 3)
    lengths = np.zeros((n_vertices, n_vertices))
    for one, other, length in edges:  # a repeated edge takes its last length
        lengths[one - 1, other - 1] = lengths[other - 1, one - 1] = length
    return shortest_path(lengths), int(n_medians)


def _solve_graphs(
    record: Record, folder: str, solve: Callable[[np.ndarray, int], np.ndarray]
) -> None:
    excesses = []
    for distances, n_medians, optimum in _problems(folder):
        with record.timed():
            picks = solve(distances, n_medians)
        excesses.append(100 * (distances[picks].min(axis=0).sum() / optimum - 1))
    record.facts.update(
        percent_above=float(np.mean(excesses)), optimal=excesses.count(0), problems=len(excesses)
    )

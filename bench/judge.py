"""Quality of selections and kernels under cosine, in plain NumPy.

The *cost* of a selection is the mean over items of 1 - cosine to the nearest pick. Its *score*
is 0 at a random subset's cost and 1 at the reference cost.
"""

import hashlib
import heapq
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bench.datasets import Dataset, cached

N_NEIGHBORS = 32
_MAX_JUDGED_ITEMS = 50_000
_MAX_EXACT_ITEMS = 50_000  # a dense float32 kernel of 10 GB
_N_RECALL_ROWS = 1_000

# By budget. For fashion-40k, exact greedy's cost. Exact greedy cannot run on fashion-1m; there,
# the lowest cost that k-means, greedy on a 32-NN kernel or a prototype of dsubmod reached.
_REFERENCE_COSTS = {
    "fashion-40k": {40: 0.20044, 400: 0.12728, 4_000: 0.07791},
    "fashion-1m": {100: 0.20746, 1_000: 0.13406, 10_000: 0.09204, 100_000: 0.05501},
}
# By budget, how far dsubmod 0.1.0 with default settings lowers a random subset's cost. Unlike a
# cost, this hardly moves when Debian updates the text.
_REFERENCE_LEADS = {
    "text-1m": {1_000: 0.1089, 10_000: 0.0997, 100_000: 0.0664},
    "text-1m-768": {10_000: 0.01029},
    "text-200k": {2_000: 0.0631, 20_000: 0.0496},
}


def cost(data: Dataset, picks: np.ndarray) -> float:
    """Return the cost of `picks`, judged on a fixed sample of a large set."""
    if len(np.unique(picks)) != len(picks):
        raise ValueError("an item was picked twice")
    digest = hashlib.sha256(np.sort(picks).astype(np.int64).tobytes()).hexdigest()[:16]
    return float(_remember(f"{data.key}-cost-{digest}", lambda: _cost(data, picks)))


def score(data: Dataset, picks: np.ndarray) -> float | None:
    """Return the score of `picks`, or None where there is no reference."""
    anchors = baselines(data, len(picks))
    if anchors is None:
        return None
    random_cost, reference_cost = anchors
    return (random_cost - cost(data, picks)) / (random_cost - reference_cost)


def baselines(data: Dataset, budget: int) -> tuple[float, float] | None:
    """Return the costs that score 0 and 1."""
    if lead := _REFERENCE_LEADS.get(data.key, {}).get(budget):
        random_cost = _random_cost(data, budget)
        return random_cost, random_cost - lead
    reference = _REFERENCE_COSTS.get(data.key, {}).get(budget)
    if reference is None:
        if data.n_items > _MAX_EXACT_ITEMS:
            return None
        # Greedy's first picks do not depend on its budget, so one run serves all budgets.
        longest = max(budget, data.n_items // 10)
        order = _remember(f"{data.key}-greedy-{longest}", lambda: _exact_greedy(data, longest))
        reference = cost(data, order[:budget])
    return _random_cost(data, budget), reference


def recall_rows(n_items: int) -> np.ndarray:
    """Return the rows on which every kernel's recall is judged."""
    return np.random.default_rng(2).choice(n_items, min(n_items, _N_RECALL_ROWS), replace=False)


def neighbor_thresholds(data: Dataset) -> np.ndarray:
    """Return, for each of `recall_rows`, the cosine of its last true neighbour."""

    def search() -> np.ndarray:
        rows = np.load(data.npy(), mmap_mode="r")
        parts = np.array_split(rows[recall_rows(len(rows))], 10)
        return np.concatenate(
            [np.partition(part @ rows.T, -N_NEIGHBORS)[:, -N_NEIGHBORS].copy() for part in parts]
        )

    return _remember(f"{data.key}-neighbors-{N_NEIGHBORS}", search)


def recall(rows: np.ndarray, neighbors: np.ndarray, thresholds: np.ndarray) -> float:
    """Return the share of true neighbours (or their ties) in `neighbors` of `recall_rows`."""
    neighbors = np.sort(neighbors, axis=1)
    cosines = np.einsum("id,ikd->ik", rows[recall_rows(len(rows))], rows[neighbors])
    distinct = np.diff(neighbors, axis=1, prepend=-1) > 0  # also drops the padding, -1
    return float(np.mean(distinct & (cosines >= thresholds[:, None] - 1e-6)))


def _remember(name: str, compute: Callable[[], np.ndarray | float]) -> np.ndarray:
    def save(path: Path) -> None:
        np.save(path, compute())

    return np.load(cached(f"{name}.npy", save))


def _sample(data: Dataset, size: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).choice(data.n_items, size, replace=False)


def _random_cost(data: Dataset, budget: int) -> float:
    def mean_cost() -> float:
        seeds = range(100, 120 if budget <= 1_000 else 101)
        return float(np.mean([_cost(data, _sample(data, budget, seed)) for seed in seeds]))

    return float(_remember(f"{data.key}-random-{budget}", mean_cost))


def _cost(data: Dataset, picks: np.ndarray) -> float:
    n_judged = min(data.n_items, _MAX_JUDGED_ITEMS)
    judged = _remember(f"{data.key}-judged", lambda: data.take(_sample(data, n_judged, seed=1)))
    picked = data.take(picks)
    nearest = np.full(n_judged, -1, np.float32)
    for start in range(0, len(picked), 512):
        np.maximum(nearest, (picked[start : start + 512] @ judged.T).max(axis=0), out=nearest)
    return float(1 - nearest.mean(dtype=np.float64))


def _exact_greedy(data: Dataset, budget: int) -> np.ndarray:
    rows = np.load(data.npy())
    # The copy avoids BLAS's symmetric product, which some builds get wrong at this size.
    cosines = rows @ rows.T.copy()
    covered = np.full(len(rows), -1, np.float32)
    queue = [(-np.inf, item) for item in range(len(rows))]
    order: list[int] = []
    while len(order) < budget:
        _, item = heapq.heappop(queue)
        entry = (-float((cosines[item] - covered).clip(min=0).sum()), item)
        if queue and entry > queue[0]:
            heapq.heappush(queue, entry)
        else:
            order.append(item)
            covered = np.maximum(covered, cosines[item])
    return np.array(order)

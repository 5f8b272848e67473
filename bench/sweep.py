"""Facility location in parts against exact greedy, over many shapes of data and options.

The judge is plain NumPy in float64 and shares no code with dsubmod. A *score* is 0 at the value of
random picks that keep the same rules, and 1 at exact greedy's.
"""

import argparse
import heapq
import sys
import time
from collections import Counter
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

import dsubmod as ds
from bench.datasets import cached

MIN_SCORE, MAX_VALUE_ERROR, MAX_RECALL_ERROR = 0.98, 0.005, 0.03

CELLS_BY_SIZE = {300: 35, 1_000: 35, 3_000: 25, 6_000: 12, 10_000: 8, 20_000: 5}
FACTORS: dict[str, tuple] = {
    "shape": ("blobs", "far-apart", "duplicates", "cone", "text"),
    "n_features": (2, 16, 128, 768),
    "metric": ("cosine", "euclidean"),
    "budget": ("1", "3", "10", "40", "1%", "10%", "50%"),
    "options": (
        "plain", "labels", "classes", "held", "costs", "weights", "held+weights", "labels+costs",
        "classes+held+costs+weights",
    ),
}  # fmt: skip
_TEXT_BLOCK, _TEXT_FEATURES = 1_000, 384
_N_NEIGHBORS, _N_RANDOM_SETS = 10, 20


@dataclass(frozen=True)
class Cell:
    n_items: int
    shape: str
    n_features: int  # text has its model's
    metric: str
    budget: str
    options: str
    seed: int = 0

    def __str__(self) -> str:
        width = _TEXT_FEATURES if self.shape == "text" else self.n_features
        return f"{self.n_items}x{width}-{self.shape}-{self.metric}-{self.budget}-{self.options}"


class Verdict(NamedTuple):
    score: float
    value_error: float  # of the reported value, as a share
    recall_error: float  # of the recall that `knn_kernel` reports on the same rows
    seconds: float  # of CPU, in `select`

    @property
    def met(self) -> bool:
        return (
            self.score >= MIN_SCORE
            and self.value_error <= MAX_VALUE_ERROR
            and self.recall_error <= MAX_RECALL_ERROR
        )


def design(seed: int = 0) -> list[Cell]:
    """A covering design: each cell is chosen to hold the pairs of levels seen least so far."""
    rng, seen, cells = np.random.default_rng(seed), Counter[tuple](), []

    def pairs(levels: tuple) -> list[tuple]:
        return list(combinations(enumerate(levels), 2))

    for n_items, count in CELLS_BY_SIZE.items():
        for _ in range(count):
            drawn = [
                (n_items, *(levels[rng.integers(len(levels))] for levels in FACTORS.values()))
                for _ in range(40)
            ]
            best = max(drawn, key=lambda levels: sum(4.0 ** -seen[p] for p in pairs(levels)))
            seen.update(pairs(best))
            cells.append(Cell(*best, seed=1_000 * seed + len(cells)))  # type: ignore[misc]
    return cells


def text_rows(n_items: int) -> np.ndarray:
    """Embeddings of WordNet's definitions in a fixed random order, cached block by block."""

    def block(start: int) -> np.ndarray:
        def build(path: Any) -> None:
            from examples import wordnet

            texts = np.random.default_rng(0).permutation(wordnet.read_definitions()[0])
            np.save(path, wordnet.embed(texts[start : start + _TEXT_BLOCK])[0])

        return np.load(cached(f"wordnet-from-{start}.npy", build))

    return np.concatenate([block(start) for start in range(0, n_items, _TEXT_BLOCK)])[:n_items]


def make_rows(cell: Cell, rng: np.random.Generator) -> np.ndarray:
    n, width = cell.n_items, cell.n_features
    if cell.shape == "text":
        return text_rows(n)
    sizes = rng.dirichlet(np.ones(20))
    rows = rng.normal(size=(20, width))[rng.choice(20, n, p=sizes)]
    rows += 0.4 * rng.normal(size=(n, width))
    if cell.shape == "far-apart":
        offsets = rng.normal(size=(3, width)) * (1e4 if cell.metric == "euclidean" else 30)
        rows += offsets[rng.integers(3, size=n)]
    elif cell.shape == "duplicates":  # a fifth are distinct, and a few of those are most rows
        rows = rows[(n // 5 * rng.random(n) ** 4).astype(int)]
    elif cell.shape == "cone":
        rows += 20
    return rows.astype(np.float32)


def similarities(rows: np.ndarray, metric: str, gamma: float) -> np.ndarray:
    points = rows.astype(np.float64)
    if metric == "cosine":
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    else:
        points -= points.mean(axis=0)
    squares, kernel = np.square(points).sum(axis=1), np.empty((len(rows), len(rows)))
    for start in range(0, len(rows), 128):  # in place, as the kernel can be gigabytes
        own = slice(start, start + 128)
        block = np.matmul(points[own], points.T, out=kernel[own])
        if metric == "cosine":
            block += 1
            block /= 2
            continue
        block *= -2
        block += squares
        block += squares[own, None]
        np.fill_diagonal(block[:, own], 0)
        np.sqrt(np.maximum(block, 0, out=block), out=block)
        block *= -gamma
        np.exp(block, out=block)
    return kernel


class Job:
    """A cell's data and rules, with their value by the formula."""

    def __init__(self, cell: Cell) -> None:
        self.rng = rng = np.random.default_rng(cell.seed)
        self.rows, self.metric, n = make_rows(cell, rng), cell.metric, cell.n_items
        options, width = cell.options.split("+"), self.rows.shape[1]
        self.gamma = width**-0.5 if cell.metric == "euclidean" and cell.shape != "text" else 1.0
        self.kernel = similarities(self.rows, self.metric, self.gamma)
        share = cell.budget.endswith("%")
        n_picks = n * int(cell.budget[:-1]) // 100 if share else int(cell.budget)
        self.weights = rng.lognormal(0, 2, n) if "weights" in options else None
        self.costs = rng.lognormal(0, 0.7, n) if "costs" in options else None
        self.budget = n_picks if self.costs is None else 0.5 * n_picks + 0.5
        # Held items lean to one side, as a labelled set does.
        lean = self.rows[:, 0].argsort().argsort() / n + rng.random(n)
        self.held = np.sort(lean.argsort()[: n // 4 * ("held" in options)])

        self.groups, self.room = None, np.array([n])
        if "labels" in options:  # up to 500, unrelated to the rows
            self.groups = rng.permutation(n) % min(500, n_picks)
        elif "classes" in options:  # neighbourhoods of very unequal sizes
            centres = rng.choice(n, min(50, n_picks), replace=False)
            nearest = self.kernel[centres].argmax(axis=0)
            self.groups = np.unique(nearest, return_inverse=True)[1]
        if self.groups is not None:
            sizes = np.bincount(np.delete(self.groups, self.held), minlength=self.groups.max() + 1)
            self.room = np.minimum(sizes, -(-n_picks // len(sizes)))
            if self.costs is None:
                self.budget = min(n_picks, int(self.room.sum()))

    def select(self) -> ds.Selection:
        gamma = self.gamma if self.metric == "euclidean" else None
        function = ds.FacilityLocation(
            self.rows, metric=self.metric, gamma=gamma, weights=self.weights
        )
        quotas = {label: (0, int(most)) for label, most in enumerate(self.room)}
        return ds.select(
            function, self.budget, strategy="partitioned", costs=self.costs, initial=self.held,
            groups=self.groups, quotas=None if self.groups is None else quotas,
        )  # fmt: skip

    def cover(self, items: Any, start: np.ndarray | None = None) -> np.ndarray:
        cover = np.zeros(len(self.rows)) if start is None else start.copy()
        for item in items:
            np.maximum(cover, self.kernel[item], out=cover)
        return cover

    def worth(self, cover: np.ndarray) -> np.ndarray:
        return cover.sum(axis=-1) if self.weights is None else cover @ self.weights


class Rules:
    """What is left of a job's budget and quotas."""

    def __init__(self, job: Job) -> None:
        n = len(job.rows)
        self.costs = np.ones(n) if job.costs is None else job.costs
        self.groups = np.zeros(n, int) if job.groups is None else job.groups
        self.left, self.room, self.free = job.budget + 1e-9, job.room.copy(), np.ones(n, bool)
        self.free[job.held] = False

    def admits(self, items: Any) -> Any:
        fits = self.costs[items] <= self.left
        return self.free[items] & fits & (self.room[self.groups[items]] > 0)

    def take(self, item: int) -> bool:
        if not self.admits(item):
            return False
        self.free[item] = False
        self.left -= self.costs[item]
        self.room[self.groups[item]] -= 1
        return True


def exact_greedy(job: Job, held_cover: np.ndarray, first: int | None = None) -> list[int]:
    """Lazy greedy by gain per cost; from the best single item, if that beats all its picks."""
    rules, picks = Rules(job), []
    if first is not None and rules.take(first):
        picks.append(first)
    cover = job.cover(picks, held_cover)
    value = job.worth(cover)

    def gain(item: int) -> float:
        return job.worth(np.maximum(job.kernel[item], cover)) - value

    allowed = np.flatnonzero(rules.admits(np.arange(len(cover)))).tolist()
    singles = {item: gain(item) for item in allowed}
    queue = sorted((-singles[item] / rules.costs[item], item, len(picks)) for item in allowed)
    cheapest = rules.costs.min()
    while queue and rules.left >= cheapest:
        _, item, n_picks_then = heapq.heappop(queue)
        if n_picks_then == len(picks) and rules.take(item):
            picks.append(item)
            value = job.worth(np.maximum(cover, job.kernel[item], out=cover))
        elif rules.admits(item):
            score = gain(item) / rules.costs[item]
            # Rounding would have every spent item looked at again after each pick.
            spent = score < 1e-13 * value
            if spent and (not queue or -queue[0][0] < 1e-13 * value):
                break
            heapq.heappush(queue, (-score, item, len(picks)))
    if first is None and max(singles.values()) > value - job.worth(held_cover):
        return exact_greedy(job, held_cover, max(singles, key=singles.__getitem__))
    return picks


def random_picks(job: Job) -> list[int]:
    rules, order, picks = Rules(job), job.rng.permutation(len(job.rows)), []
    for run in np.array_split(order, 50):
        picks += [item for item in run[rules.admits(run)] if rules.take(item)]
    return picks


def recall_error(job: Job) -> float:
    gamma = job.gamma if job.metric == "euclidean" else None
    kernel = ds.knn_kernel(job.rows, _N_NEIGHBORS, metric=job.metric, gamma=gamma, method="blocked")
    probes = job.rng.choice(len(job.rows), min(len(job.rows), 2_000), replace=False)
    n_found = 0
    for probe in probes:
        row, found = job.kernel[probe], kernel.indices[slice(*kernel.indptr[probe : probe + 2])]
        last = np.partition(row, -_N_NEIGHBORS)[-_N_NEIGHBORS]
        n_found += np.sum(row[found] >= last - 1e-7)  # a tie, in the float32 that is stored
    return abs(kernel.recall - n_found / (_N_NEIGHBORS * len(probes)))


def judge(cell: Cell) -> Verdict:
    job = Job(cell)
    started = time.process_time()
    selection = job.select()
    seconds = time.process_time() - started
    rules, held_cover = Rules(job), job.cover(job.held)
    if not all(map(rules.take, selection.indices)):
        raise ValueError(f"{cell}: the picks break the budget or a quota, or repeat an item")

    def value(picks: Any) -> float:
        return float(job.worth(job.cover(picks, held_cover)))

    ours, best = value(selection.indices), value(exact_greedy(job, held_cover))
    n_sets = _N_RANDOM_SETS if len(selection) < 500 else 2
    chance = float(np.mean([value(random_picks(job)) for _ in range(n_sets)]))
    # Similarities are float32, so a difference below their last digit is none.
    score = 1.0 if abs(ours - best) < 3e-8 * best else (ours - chance) / abs(best - chance)
    return Verdict(score, abs(selection.value / ours - 1), recall_error(job), seconds)


def main(argv: list[str]) -> int:
    """Judge the cells. Return 1 if one misses a target."""
    parser = argparse.ArgumentParser(prog="python -m bench.sweep", description=__doc__)
    parser.add_argument("words", nargs="*", help="only the cells whose names hold all of these")
    parser.add_argument("--seed", type=int, default=0, help="of the design and its data (0)")
    args = parser.parse_args(argv)
    cells = [cell for cell in design(args.seed) if all(word in str(cell) for word in args.words)]
    if not cells:
        parser.error(f"no cell's name holds {' and '.join(args.words)}")
    print(f"{'cell':<66} score  value error  recall error  CPU seconds")
    verdicts = []
    for cell in cells:
        verdicts.append(verdict := judge(cell))
        figures = "{:6.3f}{:13.3%}{:14.3f}{:13.2f}".format(*verdict)
        print(f"{cell!s:<66}{figures}{'' if verdict.met else '  MISSED'}", flush=True)
    scores, value_errors, recall_errors, _ = zip(*verdicts, strict=True)
    n_missed = sum(not verdict.met for verdict in verdicts)
    print(
        f"\n{len(cells)} cells, {n_missed} missed. Score: worst {min(scores):.3f}, median "
        f"{np.median(scores):.3f}. Largest error: value {max(value_errors):.3%}, recall "
        f"{max(recall_errors):.3f}."
    )
    return 1 if n_missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

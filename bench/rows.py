"""What the suites build their rows from: the data of a run, and jobs with their judgement."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bench import judge
from bench.datasets import Dataset
from bench.measure import Bench, Run
from bench.results import Result

_MIN_RECALL = 0.95

Row = Callable[[Bench, Result], None]


@dataclass(frozen=True)
class Sets:
    """The data of a run. Every size and budget is divided by `shrink`."""

    small: list[Dataset]
    large: Dataset
    wide: Dataset
    huge: Dataset
    text: Dataset
    text_wide: Dataset
    text_transformer: Dataset
    shrink: int = 1
    p_median: Path | None = None  # a folder of problems with known optima

    def size(self, count: int) -> int:
        return max(2, count // self.shrink)


def budgets(data: Dataset) -> list[int]:
    """Return 0.1%, 1% and 10% of the items."""
    return [max(1, data.n_items // divisor) for divisor in (1_000, 100, 10)]


def judged(run: Run, data: Dataset) -> Run:
    if run.timed_out:
        return run
    picks = run.load()
    return run.noting(cost=judge.cost(data, picks), score=judge.score(data, picks))


def add_selection(result: Result, run: Run, data: Dataset, min_score: float = 0.99) -> Run:
    run = judged(run, data)
    result.runs.append(run)
    result.check(f"score of {run.label}", run.facts.get("score"), ">=", min_score)
    return run


def with_recall(run: Run, data: Dataset) -> Run:
    rows, thresholds = np.load(data.npy(), mmap_mode="r"), judge.neighbor_thresholds(data)
    return run.noting(recall=judge.recall(rows, run.load("neighbors"), thresholds))


def select_command(bench: Bench, data: str, budget: int, *flags: object, label: str) -> Run:
    output = ("--output", "{folder}/picks.csv")
    run = bench.command("select", data, "--budget", budget, *output, *flags, label=label)
    table = np.genfromtxt(run.folder / "picks.csv", delimiter=",", names=True, ndmin=1)
    np.save(run.folder / "picks.npy", table["index"].astype(np.int64))
    return run


def pynndescent(bench: Bench, data: Dataset) -> Run | None:
    return bench.peer("pynndescent", "peers.pynndescent_kernel", data=data.npy())


def kernel_recall(data: Dataset, bench: Bench, result: Result, once: bool = True) -> None:
    result.job = f"{judge.N_NEIGHBORS}-NN kernel of {data.name}"
    run = with_recall(bench.ours("ours.knn_kernel", once=once, data=data.npy()), data)
    result.runs.append(run)
    result.check("recall", run.facts["recall"], ">=", _MIN_RECALL)


def kernel_against_pynndescent(data: Dataset, target: float, bench: Bench, result: Result) -> None:
    kernel_recall(data, bench, result, once=False)
    peer = pynndescent(bench, data)
    result.compare(result.runs[0], peer and with_recall(peer, data), target)

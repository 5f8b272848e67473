"""The rows of the suite `text`: sentence embeddings, whose neighbours are hard to find."""

from functools import partial

from bench import judge
from bench.datasets import Dataset
from bench.measure import Bench, Run
from bench.results import Result
from bench.rows import (
    Row,
    Sets,
    add_selection,
    budgets,
    judged,
    kernel_against_pynndescent,
    pynndescent,
    select_command,
)

_MIN_SCORE = 0.995
_MAX_GROWTH = 5  # in time, for four times the items


def text_rows(sets: Sets) -> dict[str, Row]:
    text, transformed = sets.text, sets.text_transformer
    return {
        "text/select": partial(_against_kmeans, text, 3),
        "text/workers": partial(_on_workers, text),
        "text/wide": partial(_against_kmeans, sets.text_wide, 2.5),
        "text/large-budget": partial(_large_budget, text),
        "text/kernel": partial(kernel_against_pynndescent, _quarter(text), 2),
        "text/kernel-transformer": partial(kernel_against_pynndescent, transformed, 1.6),
        "text/growth-1%": partial(_growth, text, 100),
        "text/growth-10%": partial(_growth, text, 10),
        "text/scores": partial(_other_scores, text, transformed),
    }


def prepare_text(sets: Sets) -> None:
    """Build the suite's data and the judge's anchors."""
    for data in (sets.text, sets.text_wide, sets.text_transformer):
        data.npy()
        for budget in budgets(data):
            judge.baselines(data, budget)
    sets.text.zarr()
    for data in (_quarter(sets.text), sets.text_transformer):
        judge.neighbor_thresholds(data)


def _quarter(data: Dataset) -> Dataset:
    return data.head(max(2, data.n_items // 4))


def _select(
    data: Dataset, budget: int, bench: Bench, result: Result, label: str = "dsubmod", **how: bool
) -> Run:
    run = bench.ours("ours.select", label=label, data=data.npy(), budget=budget, **how)
    return add_selection(result, run, data, _MIN_SCORE)


def _against_kmeans(data: Dataset, over_baseline: float, bench: Bench, result: Result) -> None:
    budget = budgets(data)[1]
    result.job = f"{budget:,} of {data.name}, from memory"
    ours = _select(data, budget, bench, result)
    options = {"data": data.npy(), "budget": budget}
    baseline = bench.baseline("ours.select", **options)
    result.compare(ours, baseline and judged(baseline, data), over_baseline)
    kmeans = bench.peer("superkmeans", "peers.superkmeans", label="SuperKMeans", **options)
    result.compare(ours, kmeans and judged(kmeans, data), 1)


def _on_workers(data: Dataset, bench: Bench, result: Result) -> None:
    budget = budgets(data)[1]
    result.job = f"{budget:,} of {data.name}, from Zarr, whole command"
    data.npy()  # the judge reads its rows faster from there
    command = partial(select_command, bench, data.zarr(), budget)
    threads, workers = (
        command(label="dsubmod"),
        command("--workers", 2, label="dsubmod --workers 2"),
    )
    for run in (threads, workers):
        add_selection(result, run, data, _MIN_SCORE)
    result.check("time as a multiple of the threads'", workers.seconds / threads.seconds, "<=", 1.3)


def _large_budget(data: Dataset, bench: Bench, result: Result) -> None:
    budget = budgets(data)[2]
    result.job = f"{budget:,} of {data.name}, from memory, against the peer's kernel alone"
    ours = _select(data, budget, bench, result)
    prefix = ours.load()[: budgets(data)[1]]
    result.check(f"score of the first {len(prefix):,} picks", judge.score(data, prefix), ">=", 0.9)
    result.compare(ours, pynndescent(bench, data), 1.5)


def _growth(data: Dataset, divisor: int, bench: Bench, result: Result) -> None:
    result.job = f"{1 / divisor:.0%} of {data.name} and of its first quarter, from memory"
    whole, quarter = (
        _select(part, max(1, part.n_items // divisor), bench, result, part.name)
        for part in (data, _quarter(data))
    )
    ratio = whole.seconds / quarter.seconds
    result.check("time as a multiple of the quarter's", ratio, "<=", _MAX_GROWTH)


def _other_scores(text: Dataset, transformed: Dataset, bench: Bench, result: Result) -> None:
    result.job = "the budgets that have a reference and no timed target"
    cases = [(text, budgets(text)[0]), *((transformed, size) for size in budgets(transformed)[1:])]
    for data, budget in cases:
        _select(data, budget, bench, result, f"{budget:,} of {data.name}", once=True)

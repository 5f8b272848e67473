"""The rows of the suites `certify` and `weights`: exact passes over the items after a selection."""

from functools import partial
from pathlib import Path

import numpy as np

from bench.datasets import Dataset
from bench.measure import Bench, Run
from bench.results import Result
from bench.rows import Row, Sets, budgets


def certify_rows(sets: Sets) -> dict[str, Row]:
    transformed, images = sets.text_transformer, sets.small[0]
    head = transformed.head(sets.size(20_000))
    rows: dict[str, Row] = {
        "certify/text-small-1%": partial(_certify, head, budgets(head)[1], 0.93),
        "certify/text-small-10%": partial(_certify, head, budgets(head)[2], 0.93),
        "certify/images-0.1%": partial(_certify, images, budgets(images)[0], None),
        "certify/images-1%": partial(_certify, images, budgets(images)[1], None),
        "certify/text": partial(_certify, transformed, budgets(transformed)[1], None),
        "weights/images": partial(_weights, sets.large, 1, None),
        "weights/text": partial(_weights, sets.text, None, 2),
    }
    if sets.p_median is not None:
        rows["certify/p-median"] = partial(_known_optima, sets.p_median)
    return rows


def _known_optima(folder: Path, bench: Bench, result: Result) -> None:
    result.job = "bounds on OR-Library's p-median problems, against their known optima"
    run = bench.ours("efforts.certify_on_graphs", once=True, folder=str(folder.resolve()))
    result.runs.append(run)
    result.check("least gap, in percent", run.facts["least_percent"], ">=", 0)


def _after(selected: Run, data: Dataset) -> dict[str, object]:
    return {"data": data.npy(), "picks": str(selected.folder / "picks.npy")}


def _certify(data: Dataset, budget: int, share: float | None, bench: Bench, result: Result) -> None:
    result.job = f'the proof for {budget:,} of {data.name}, selected with effort="high"'
    options = {"data": data.npy(), "budget": budget}
    selected = bench.ours("proofs.select_well", label="select", once=True, **options)
    proved = bench.ours("proofs.certify", label="certify", once=True, **_after(selected, data))
    result.runs += [selected, proved]
    result.check("certified share", proved.facts["share"], ">=", share)


def _weights(
    data: Dataset,
    over_selection: float | None,
    over_baseline: float | None,
    bench: Bench,
    result: Result,
) -> None:
    budget = budgets(data)[1]
    result.job = f"weights() of {budget:,} of {data.name}, from memory"
    selected = bench.ours("ours.select", label="select", data=data.npy(), budget=budget)
    weighed = bench.ours("proofs.weights", label="weights", **_after(selected, data))
    result.runs.append(weighed)
    result.compare(weighed, selected, over_selection)
    if baseline := bench.baseline("proofs.weights", **_after(selected, data)):
        result.compare(weighed, baseline, over_baseline)
        moved = np.abs(weighed.load("weights") - baseline.load("weights")).sum() / 2
        # Rounding decides between picks that are equally near to seven digits.
        result.check("share of the weight that differs", moved / data.n_items, "<=", 1e-4)

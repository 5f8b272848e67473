"""The rows of the suite `effort`: what each effort buys, with a plot of score against time."""

from functools import partial
from pathlib import Path

from bench.datasets import Dataset
from bench.jobs.functions import CASES
from bench.measure import Bench
from bench.results import Result
from bench.rows import Row, Sets, add_selection, budgets, judged

_EFFORTS = {"low": 0.93, "medium": 0.995, "high": 1.03}  # the least score of each, on the text
_SPEED_UPS = {"low": 7, "high": 1 / 1.4}  # over the baseline
_PLOTTED = "effort/text"


def effort_rows(sets: Sets) -> dict[str, Row]:
    rows: dict[str, Row] = {}
    if sets.p_median is not None:
        rows["effort/p-median"] = partial(_known_optima, sets.p_median)
    for data in sets.small:
        first = data.head(sets.size(8_000))
        for budget in budgets(first)[1:]:
            rows[f"effort/{data.stem}-{budget}"] = partial(_against_fasterpam, first, budget)
    for name in CASES:
        rows[f"effort/functions/{name}"] = partial(_function, sets, name)
    rows[_PLOTTED] = partial(_each_effort, sets.text)
    return rows


def _known_optima(folder: Path, bench: Bench, result: Result) -> None:
    result.job = "OR-Library's p-median problems, against their known optima"
    where = str(folder.resolve())
    for effort in ("medium", "high"):
        job = "efforts.select_on_graphs"
        result.runs.append(bench.ours(job, label=effort, once=True, folder=where, effort=effort))
    excess = result.runs[-1].facts["percent_above"]
    result.check("percent above the optimum", excess, "<=", 0.15)
    if peer := bench.peer(
        "kmedoids", "efforts.fasterpam_on_graphs", label="FasterPAM", folder=where
    ):
        result.runs.append(peer)
        result.check("the same, against FasterPAM's", excess, "<", peer.facts["percent_above"])


def _against_fasterpam(data: Dataset, budget: int, bench: Bench, result: Result) -> None:
    result.job = f"{budget:,} of {data.name}, from memory, distances included"
    options = {"data": data.npy(), "budget": budget}
    peer = bench.peer("kmedoids", "efforts.fasterpam", label="FasterPAM", **options)
    peer = peer and judged(peer, data)
    ours = bench.ours("ours.select", label="high", effort="high", **options)
    result.compare(add_selection(result, ours, data, peer.facts["score"] if peer else 1), peer, 1)


def _function(sets: Sets, name: str, bench: Bench, result: Result) -> None:
    data, budget = sets.small[0].head(sets.size(2_000)), sets.size(100)
    result.job = f"{budget:,} of {data.name}, on the way from random picks (0) to greedy's (1)"
    options = {"name": name, "data": data.npy(), "budget": budget}
    result.runs.append(run := bench.ours("efforts.high_share", label="high", once=True, **options))
    result.check("share", run.facts["share"], ">=", 1)


def _each_effort(data: Dataset, bench: Bench, result: Result) -> None:
    """Its default, baseline and k-means are the jobs of `text/select`, which then run only once."""
    budget = budgets(data)[1]
    result.job = f"{budget:,} of {data.name}, from memory"
    options, ours = {"data": data.npy(), "budget": budget}, {}
    for effort, least in _EFFORTS.items():
        named = {} if effort == "medium" else {"effort": effort}
        run = bench.ours("ours.select", label=effort, **options, **named)
        ours[effort] = add_selection(result, run, data, least)
    baseline = bench.baseline("ours.select", **options)
    baseline = baseline and judged(baseline, data)
    for effort, target in _SPEED_UPS.items():
        result.compare(ours[effort], baseline, target)
    kmeans = bench.peer("superkmeans", "peers.superkmeans", label="SuperKMeans", **options)
    result.compare(ours["low"], kmeans and judged(kmeans, data))


def plot_effort(path: Path, results: list[Result]) -> None:
    """Plot score against time on the text, if that row ran and could be scored."""
    row = next((result for result in results if result.name == _PLOTTED), None)
    if row is None or row.error or not all("score" in run.facts for run in row.runs):
        return
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas(figsize=(6, 3.6), dpi=110, layout="constrained")
    axes = canvas.subplots()
    points = {run.label: (run.seconds, run.facts["score"]) for run in row.runs}
    ours = [point for label, point in points.items() if label in _EFFORTS]
    axes.plot(*zip(*ours, strict=True), "o-", label="dsubmod, by effort")
    if others := [point for label, point in points.items() if label not in _EFFORTS]:
        axes.plot(*zip(*others, strict=True), "s", color="grey", label="others")
    for label, point in points.items():
        name = "dsubmod 0.1.0" if label == "baseline" else label
        offset = (-8, 7) if label in _EFFORTS else (0, -13)
        style = {"textcoords": "offset points", "ha": "center", "size": 8}
        axes.annotate(f"{name}: {point[1]:.3f}", point, offset, **style)
    axes.set(xlabel="seconds", ylabel="score (0 is random)", title=row.job)
    axes.margins(0.12)
    axes.set_xlim(left=0)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    canvas.savefig(path)

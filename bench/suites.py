"""The rows of every suite: which jobs each compares, and against which targets."""

from dataclasses import replace
from functools import partial

import numpy as np

from bench import judge
from bench.certify_suite import certify_rows
from bench.datasets import Dataset, cached
from bench.dedup_suite import dedup_rows
from bench.effort_suite import effort_rows
from bench.jobs.functions import CASES
from bench.measure import Bench, Run
from bench.results import Figure, Result
from bench.rows import (
    Row,
    Sets,
    add_selection,
    budgets,
    judged,
    kernel_against_pynndescent,
    kernel_recall,
    pynndescent,
    select_command,
    with_recall,
)
from bench.size_suite import size_rows
from bench.text_suite import text_rows

SUITES = {
    "startup": "whole processes that do almost nothing",
    "quality": "scores against exact greedy on the small sets",
    "million": "facility location on the large set, against pynndescent, apricot and faiss",
    "kernel": "32-NN kernels, against pynndescent and faiss",
    "text": "selections and kernels on sentences, against SuperKMeans, pynndescent and --baseline",
    "effort": "low and high effort, against known optima, FasterPAM and --baseline, with a plot",
    "certify": "the time and the share of proofs",
    "weights": "weights() against the selection and --baseline",
    "dedup": "near-duplicates and leaks, against brute force and semhash",
    "dense": "facility location on a given kernel, against Submodlib and apricot",
    "paper": "the two timing tables of the Submodlib paper",
    "functions": "every function on 5,000 items, against Submodlib",
    "partitioned": "every function's quality under the partitioned plan (no timed target)",
    "functions-million": "every function on the large set",
    "ingest": "the large set from Parquet shards",
    "scale": "workers limited to 2 GB, one against two, and the huge set",
    "size": "a hundred million items on 61 GB of disk, and the client's memory as items grow",
    "wide": "768 dimensions, and the share of the machine's matrix-product rate",
    "growth": "time against n on images and on text, with a plot",
}

_OPTIMIZERS = ("NaiveGreedy", "StochasticGreedy", "LazyGreedy", "LazierThanLazyGreedy")
_PAPER_SIZES = (50, 100, 200, 500, 1_000, 5_000, 6_000, 7_000, 8_000, 9_000, 10_000)
_COMPAT = "dsubmod.compat"


def all_rows(sets: Sets) -> dict[str, Row]:
    """Return every row by its name, ``suite/row``, in the order in which they run."""
    large, first = sets.large, sets.small[0]
    rows: dict[str, Row] = {
        "startup/help": _help,
        "startup/select": partial(_tiny_selection, first.head(1_000)),
    }
    for data in sets.small:
        for budget in budgets(data):
            rows[f"quality/{data.stem}-{budget}"] = partial(_quality, data, budget)
    rows["million/command"] = partial(_whole_command, large)
    rows["million/small-budget"] = partial(_small_budget, large)
    rows["million/large-budget"] = partial(_large_budget, large)
    rows["kernel/pynndescent"] = partial(kernel_against_pynndescent, large, 4)
    for kind in ("ivf", "hnsw"):
        rows[f"kernel/faiss-{kind}"] = partial(_kernel_against_faiss, large, kind)
    for data in sets.small:
        rows[f"kernel/{data.stem}"] = partial(kernel_recall, data)
    rows |= text_rows(sets)
    rows |= effort_rows(sets)
    rows |= certify_rows(sets)
    rows |= dedup_rows(sets)
    rows["dense/given-kernel"] = partial(_given_kernel, first.head(sets.size(10_000)))
    for optimizer in _OPTIMIZERS:
        rows[f"paper/{optimizer}"] = partial(_paper_optimizer, optimizer)
    for size in _PAPER_SIZES:
        target = 6 if size == _PAPER_SIZES[-1] else 1
        rows[f"paper/{size}"] = partial(_paper_size, sets.size(size), target)
    for name in CASES:
        rows[f"functions/{name}"] = partial(_function, first.head(sets.size(5_000)), name)
    for data in sets.small:
        for name in CASES:
            sample = data.head(sets.size(20_000))
            rows[f"partitioned/{data.stem}/{name}"] = partial(_partitioned, sample, name)
    for name in CASES:
        rows[f"functions-million/{name}"] = partial(_function_at_scale, large, name)
    rows["ingest/parquet"] = partial(_ingest, large)
    rows["scale/two-workers"] = partial(_two_workers, large)
    rows["scale/huge"] = partial(_huge, large, sets.huge)
    rows["scale/huge-merge-by-gain"] = partial(_huge_against_merging, sets.huge)
    rows["scale/huge-two-workers"] = partial(_two_workers, sets.huge)
    rows |= size_rows(sets)
    rows["wide/large"] = partial(_product_rate, large)
    rows["wide/wide"] = partial(_product_rate, sets.wide)
    for kind, data in (("text", sets.text), ("images", large)):
        for percent in (1, 3, 10, 30, 100):
            part = data.head(max(2, data.n_items * percent // 100))
            rows[f"growth/{kind}/{percent}%"] = partial(_growth, part)
    rows["growth/images/huge"] = partial(_growth, sets.huge)
    return rows


def _on_workers(bench: Bench, data: Dataset, n_workers: int, once: bool = False) -> Run:
    label = f"{n_workers} worker{'s' * (n_workers > 1)}, {data.name}"
    options = {"data": data.zarr(), "budget": budgets(data)[1], "n_workers": n_workers}
    return bench.ours("ours.select_on_workers", label=label, once=once, **options)


def _help(bench: Bench, result: Result) -> None:
    result.job = "dsubmod --help"
    result.runs.append(run := bench.command("--help"))
    result.check("seconds", run.seconds, "<", 0.3)


def _tiny_selection(data: Dataset, bench: Bench, result: Result) -> None:
    budget = budgets(data)[2]
    result.job = f"{budget} of {data.name}, whole command"
    result.runs.append(run := select_command(bench, data.npy(), budget, label="dsubmod"))
    result.check("seconds", run.seconds, "<", 1)


def _quality(data: Dataset, budget: int, bench: Bench, result: Result) -> None:
    result.job = f"{budget:,} of {data.name}"
    run = bench.ours("ours.select", once=True, data=data.npy(), budget=budget)
    add_selection(result, run, data)


def _whole_command(data: Dataset, bench: Bench, result: Result) -> None:
    budget = budgets(data)[1]
    result.job = f"{budget:,} of {data.name}, from Zarr, whole command"
    data.npy()  # the judge reads its rows faster from there
    runs = [
        select_command(bench, data.zarr(), budget, "--workers", 2, label="dsubmod --workers 2"),
        select_command(bench, data.zarr(), budget, label="dsubmod"),
    ]
    on_workers, on_threads = (add_selection(result, run, data) for run in runs)
    result.check("GB in the largest process, with workers", on_workers.peak_bytes / 1e9, "<=", 2)
    for length in sorted({max(1, budget // 100), max(1, budget // 10)}):
        prefix_score = judge.score(data, on_workers.load()[:length])
        result.check(f"score of the first {length:,} picks", prefix_score, ">=", 0.9)
    kernel = pynndescent(bench, data) if "apricot" in bench.peers else None
    if kernel is None:
        return
    greedy = bench.peer(
        "apricot", "peers.apricot_on_graph", folder=str(kernel.folder), budget=budget
    )
    assert greedy is not None
    both = replace(
        greedy,
        label="pynndescent + apricot",
        times=[a + b for a, b in zip(kernel.times, greedy.times, strict=True)],
        client_bytes=max(kernel.client_bytes, greedy.client_bytes),
        facts={"phases": {"kernel": kernel.seconds, "greedy": greedy.seconds}},
    )
    result.compare(on_workers, judged(both, data), 3)
    result.compare(on_threads, judged(both, data), 12)


def _small_budget(data: Dataset, bench: Bench, result: Result) -> None:
    budget = budgets(data)[0]
    result.job = f"{budget:,} of {data.name}, from memory"
    ours = add_selection(result, bench.ours("ours.select", data=data.npy(), budget=budget), data)
    kmeans = bench.peer(
        "faiss", "peers.faiss_kmeans", label="faiss k-means", data=data.npy(), budget=budget
    )
    result.compare(ours, kmeans and judged(kmeans, data), 1)


def _large_budget(data: Dataset, bench: Bench, result: Result) -> None:
    budget = budgets(data)[2]
    result.job = f"{budget:,} of {data.name}, from memory, against the peer's kernel alone"
    ours = add_selection(result, bench.ours("ours.select", data=data.npy(), budget=budget), data)
    result.compare(ours, pynndescent(bench, data), 2.5)


def _kernel_against_faiss(data: Dataset, kind: str, bench: Bench, result: Result) -> None:
    kernel_recall(data, bench, result, once=False)
    thresholds = cached(
        f"{data.key}-thresholds.npy", lambda path: np.save(path, judge.neighbor_thresholds(data))
    )
    options = {"data": data.npy(), "kind": kind, "thresholds": thresholds}
    peer = bench.peer("faiss", "peers.faiss_kernel", label=f"faiss {kind.upper()}", **options)
    result.compare(result.runs[0], peer and with_recall(peer, data), 1)


def _given_kernel(data: Dataset, bench: Bench, result: Result) -> None:
    budget = budgets(data)[2]
    result.job = f"{budget:,} of {data.name}, from its dense kernel"
    options = {"data": data.npy(), "budget": budget}
    ours = add_selection(result, bench.ours("ours.given_kernel", **options), data)
    submodlib = bench.peer("submodlib", "paper.given_kernel", library="submodlib", **options)
    result.compare(ours, submodlib and judged(submodlib, data), 25)
    apricot = bench.peer("apricot", "peers.apricot_given_kernel", **options)
    result.compare(ours, apricot and judged(apricot, data), 8)


def _side_by_side(bench: Bench, result: Result, job: str, target: float, **options: object) -> None:
    ours = bench.ours(job, label=_COMPAT, library=_COMPAT, **options)
    result.runs.append(ours)
    result.compare(ours, bench.peer("submodlib", job, library="submodlib", **options), target)


def _paper_optimizer(name: str, bench: Bench, result: Result) -> None:
    result.job = "10 of 500 points, maximize alone"
    _side_by_side(bench, result, "paper.optimizer", 1, name=name)


def _paper_size(n_items: int, target: float, bench: Bench, result: Result) -> None:
    result.job = f"a tenth of {n_items:,} x 1,024, kernel included"
    _side_by_side(bench, result, "paper.kernel_and_greedy", target, n_items=n_items)


def _function(data: Dataset, name: str, bench: Bench, result: Result) -> None:
    budget = budgets(data)[2]
    result.job = f"{budget:,} of {data.name}, from data"
    options = {"name": name, "data": data.npy(), "budget": budget}
    result.runs.append(ours := bench.ours("functions.maximize", **options))
    if CASES[name].submodlib_class is None or "submodlib" not in bench.peers:
        return
    # The adapter has Submodlib's similarities, so the two values can be compared.
    job = "functions.submodlib_program"
    adapter = bench.ours(job, label=_COMPAT, once=True, library=_COMPAT, **options)
    result.runs.append(adapter)
    peer = bench.peer("submodlib", job, library="submodlib", **options)
    result.compare(ours, peer, 10)
    result.compare(adapter, peer, 1)


def _partitioned(data: Dataset, name: str, bench: Bench, result: Result) -> None:
    sizes = [max(2, data.n_items // 200), max(3, data.n_items // 20)]
    result.job = f"{data.name}, share of the way from a random subset's value to maximize's"
    job = "functions.partitioned_share"
    run = bench.ours(job, once=True, name=name, data=data.npy(), budgets=sizes)
    result.runs.append(replace(run, facts={}))
    for label, share in run.facts.items():
        result.check(label, share, ">=", 0.97)


def _function_at_scale(data: Dataset, name: str, bench: Bench, result: Result) -> None:
    budget = budgets(data)[0]
    result.job = f"{budget:,} of {data.name}, from memory"
    run = bench.ours("functions.select", once=True, name=name, data=data.npy(), budget=budget)
    result.runs.append(run)
    result.check("seconds", run.seconds, "<=", 120)


def _ingest(data: Dataset, bench: Bench, result: Result) -> None:
    result.job = f"{data.name} from 20 Parquet shards, whole command"
    run = bench.command("ingest", data.parquet(), "--output", "{folder}/ingested.zarr")
    result.runs.append(run)
    result.check("GB in the largest process", run.peak_bytes / 1e9, "<", 1)
    from_parquet, from_npy = (
        bench.ours("ours.select", once=True, data=source, budget=budgets(data)[0]).load()
        for source in (str(run.folder / "ingested.zarr"), data.npy())
    )
    result.check("picks that differ from the .npy's", np.sum(from_parquet != from_npy), "<=", 0)


def _two_workers(data: Dataset, bench: Bench, result: Result) -> None:
    result.job = f"1% of {data.name}, from Zarr, cluster already started"
    result.runs.append(two := _on_workers(bench, data, 2))
    result.compare(two, _on_workers(bench, data, 1), 1.7)


def _huge(large: Dataset, huge: Dataset, bench: Bench, result: Result) -> None:
    result.job = f"1% of {huge.name}, from Zarr, on workers limited to 2 GB"
    run, base = _on_workers(bench, huge, 2), _on_workers(bench, large, 2)
    result.runs += [run, base]
    result.check("GB in the client", run.client_bytes / 1e9, "<", 1)
    result.check("worker restarts", run.facts["restarts"], "<=", 0)
    result.check(f"time as a multiple of {large.name}'s", run.seconds / base.seconds, "<=", 15)


def _huge_against_merging(data: Dataset, bench: Bench, result: Result) -> None:
    result.job = f"1% of {data.name}, against per-cluster greedy merged by gain"
    ours = judged(_on_workers(bench, data, 2, once=True), data)
    n_clusters, budget, _ = budgets(data)
    options = {"data": data.zarr(), "budget": budget, "n_clusters": n_clusters}
    merged = bench.ours("ours.merge_by_gain", label="merging by gain", once=True, **options)
    result.runs += [ours, merged := judged(merged, data)]
    result.check("cost", ours.facts["cost"], "<", merged.facts["cost"])


def _product_rate(data: Dataset, bench: Bench, result: Result) -> None:
    budget = budgets(data)[1]
    result.job = f"{budget:,} of {data.name} ({data.n_features} dimensions), from Zarr, on threads"
    run = judged(bench.ours("ours.select", data=data.zarr(), budget=budget), data)
    blas = bench.ours("ours.matrix_product", label="NumPy product", once=True, size=3_072)
    counted = bench.ours("ours.count_products", once=True, data=data.zarr(), budget=budget)
    result.runs += [run.noting(**counted.facts), blas]
    share = counted.facts["gflop"] / run.seconds / blas.facts["gflops"]
    result.figures.append(Figure("share of NumPy's product rate, over the whole job", share))


def _growth(data: Dataset, bench: Bench, result: Result) -> None:
    result.job = f"1% of {data.name}, from Zarr, on two workers"
    result.runs.append(_on_workers(bench, data, 2, once=True).noting(n_items=data.n_items))

"""`select` and `plan`: check the job, choose its strategy, and run the steps."""

from __future__ import annotations

import itertools
import os
import time
from dataclasses import replace
from typing import Any

import numpy as np

from dsubmod.functions.base import SetFunction, as_function
from dsubmod.functions.facility_location import FacilityLocation
from dsubmod.kernels.checks import check_choice
from dsubmod.optimize.problem import Problem, make_problem
from dsubmod.optimize.selection import Selection
from dsubmod.optimize.solve import Outcome, with_shares
from dsubmod.optimize.values import label_codes
from dsubmod.runtime import Runner, Scratch, total_memory
from dsubmod.scale import doubts
from dsubmod.scale.linked.sizes import (
    Plan,
    Sizes,
    exact_plan,
    is_small,
    partitioned_plan,
    sparseness,
)
from dsubmod.scale.merge import Merger
from dsubmod.scale.nominate import nominate
from dsubmod.scale.separable.merge import ClusterMerger
from dsubmod.scale.target import reach_target
from dsubmod.scale.workspace import Workspace, lay_out, lead_vectors
from dsubmod.stores import GroundSet

STRATEGIES = ("auto", "exact", "partitioned")
Partition = str | np.ndarray | GroundSet


def select(
    data: Any,
    budget: float | str | None = None,
    *,
    metric: str | None = None,
    strategy: str = "auto",
    partition: Any = "auto",
    client: Any = None,
    scratch: str | os.PathLike | None = None,
    checkpoint: str | os.PathLike | None = None,
    optimizer: str = "auto",
    epsilon: float = 0.01,
    seed: int = 0,
    costs: Any = None,
    target: float | None = None,
    groups: Any = None,
    quotas: Any = None,
    initial: Any = None,
    exclude: Any = None,
    stop: str = "budget",
    progress: bool | None = None,
) -> Selection:
    """Select items at any size: by exact greedy when that is small, and else in parts on Dask.

    The same input and `seed` give the same picks with any client, workers and chunking.

    Parameters
    ----------
    data : SetFunction, or an array, DataFrame, tensor, sparse matrix, Dask or Zarr array or path
        Data stands for ``FacilityLocation(data, metric=metric)``.
    budget, optimizer, epsilon, seed, costs, target, groups, quotas, initial, exclude, stop
        As for `SetFunction.maximize`, and so is `progress`.
    metric : {"cosine", "euclidean", "dot"}, optional
    strategy : {"auto", "exact", "partitioned"}
    partition : "auto", "kmeans", "random", or labels (an array or a column's name)
        How to split the items. "auto" is k-means for facility location, and else random parts
        with short lists of nominees. "random" keeps to the slower scheme that has a guarantee.
    client : distributed.Client, optional
        By default the active client, and without one threads in this process.
    scratch : path or URL, optional
        A place that all workers can reach, for files that are removed at the end.
    checkpoint : path or URL, optional
        Keep those files here instead, so that running the same job again skips finished tasks.

    Returns
    -------
    Selection
        Its ``exact`` is True if the picks, gains and value are those of `maximize`.

    Warns
    -----
    UserWarning
        If the picks are no better than random ones.
    """
    function = _function(data, metric)
    problem = make_problem(
        function, budget, optimizer=optimizer, epsilon=epsilon, seed=seed, costs=costs,
        target=target, groups=groups, quotas=quotas, initial=initial, exclude=exclude, stop=stop,
    )  # fmt: skip
    partition = _partition(function, partition)
    if client is not None and not hasattr(client, "submit"):
        raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}")
    check_choice("strategy", strategy, STRATEGIES)
    started = time.perf_counter()
    function._prepare(client=client, scratch=scratch, progress=progress)
    prepared = time.perf_counter() - started
    if _is_exact(function, problem, strategy):
        selection = function._maximize(problem, progress)
        selection.timings["kernel"] += prepared
        if doubts.is_arbitrary(function, problem, selection):
            doubts.warn(function, selection)
        return selection

    with Runner(client, progress) as runner:
        runner.check_workers()
        sizes = _sizes(function, problem, partition, runner)
        planned = _partitioned_plan(sizes, problem, partition)
        n_bytes = planned.scratch_bytes
        runner.task_bytes = max(runner.task_bytes, planned._group_bytes)
        if checkpoint is not None:
            from dsubmod.scale.checkpoint import checkpoint_folder

            options = {name: vars(problem)[name] for name in problem.__dataclass_fields__}
            scratch = checkpoint_folder(checkpoint, function, options, partition, sizes.merge_bytes)
        near = next((source.url for source in function._inputs() if source.url), None)
        keep = checkpoint is not None
        with runner.scratch(scratch, n_bytes=n_bytes, near=near, keep=keep) as space:
            outcome, lost = _run(runner, space, sizes, problem, partition)
        runner.timings["partition"] += prepared
    selection = function._selection(problem, outcome, runner.timings, "partitioned")
    if lost or (
        function._clusters() is not None and doubts.is_arbitrary(function, problem, selection)
    ):
        doubts.warn(function, selection)
    return selection


def plan(
    data: Any,
    budget: float | str | None = None,
    *,
    metric: str | None = None,
    strategy: str = "auto",
    partition: Any = "auto",
    client: Any = None,
    scratch: str | os.PathLike | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Plan:
    """What `select` would do with the same arguments, without doing it."""
    function = _function(data, metric)
    problem, partition = make_problem(function, budget, **options), _partition(function, partition)
    if _is_exact(function, problem, strategy):
        return exact_plan(function, problem)
    with Runner(client, False) as runner:
        sizes = _sizes(function, problem, partition, runner)
    return _partitioned_plan(sizes, problem, partition)


def _function(data: Any, metric: str | None) -> SetFunction:
    if not isinstance(data, SetFunction) and not hasattr(data, "__dsubmod_function__"):
        return FacilityLocation(data, metric="cosine" if metric is None else metric)
    if metric is not None:
        raise ValueError("metric= applies to data; a function has its own, so leave it out")
    return as_function(data)


def _partition(function: SetFunction, partition: Any) -> Partition:
    ground = function._ground
    if not isinstance(partition, str) or (ground is not None and partition in ground.column_names):
        return label_codes("partition", partition, ground, function.n_items)[1]
    if check_choice("partition", partition, ("auto", "kmeans", "random")) == "auto":
        return "kmeans" if Sizes(function, 0, 0).linked else "quick random"
    if partition == "kmeans" and lead_vectors(function) is None:
        raise ValueError(
            f"partition='kmeans' needs a function of vectors, not {function._name}; use 'random', "
            "or give labels"
        )
    return partition


def _sizes(function: SetFunction, problem: Problem, partition: Partition, runner: Runner) -> Sizes:
    """The guarantee for random parts needs a plain count, and true gains within a part."""
    counted = problem.costs is None and problem.quotas is None and problem.target is None
    sampled = function._coverages() or function._surveyed()
    proved = isinstance(partition, str) and partition == "random" and counted and not sampled
    proved = proved and function.submodular
    return Sizes(function, len(problem.initial), runner.task_memory, proved, sparseness(problem))


def _is_exact(function: SetFunction, problem: Problem, strategy: str) -> bool:
    if check_choice("strategy", strategy, STRATEGIES) != "auto":
        return strategy == "exact"
    if not is_small(function, problem):
        return False
    n_bytes = function._cost(function.n_items, function.n_items, problem.expected_picks()).n_bytes
    return n_bytes < 1 << 28 or n_bytes < 0.75 * total_memory()


def _partitioned_plan(sizes: Sizes, problem: Problem, partition: Partition) -> Plan:
    labels, counts = sizes.function._clusters(), []
    if labels is not None:
        counts = np.bincount(labels.read(0, labels.n_items, np.int64)[:, 0]).tolist()
    name = partition if isinstance(partition, str) and labels is None else "by label"
    return partitioned_plan(sizes, problem, name, counts)


def _run(
    runner: Runner, scratch: Scratch, sizes: Sizes, problem: Problem, partition: Partition
) -> tuple[Outcome, bool]:
    """The outcome, and whether it was found to be no better than random picks."""
    labels = sizes.function._clusters()
    workspace = lay_out(runner, scratch, sizes, problem, partition if labels is None else labels)
    names = (f"run-{number}" for number in itertools.count())
    if labels is None:
        outcome = with_shares(problem, lambda fixed: _solve(workspace, fixed, next(names)))
        return outcome, doubts.loses_to_random(workspace, problem, outcome)

    def approximate(function: SetFunction, own: Problem, count: int, prefix: str) -> Outcome:
        inner = replace(sizes, function=function, n_held=len(own.initial), proved=False)
        part = lay_out(runner, scratch, inner, own, _partition(function, "auto"), prefix)
        return _pick(part, own, count, f"{prefix}run")

    def by_gain(fixed: Problem) -> Outcome:
        return ClusterMerger(workspace, labels, approximate, next(names)).solve(fixed)

    return with_shares(problem, by_gain), False


def _solve(workspace: Workspace, problem: Problem, name: str) -> Outcome:
    if problem.target is not None:
        return reach_target(workspace, problem, name)
    n_picks = problem.expected_picks()
    outcome = _pick(workspace, problem, n_picks, name)
    # With costs that was a guess. One far too low leaves too few candidates to spend the budget.
    while len(outcome.picks) > 2 * n_picks:
        n_picks = min(2 * len(outcome.picks), problem.most_picks())
        outcome = _pick(workspace, problem, n_picks, f"{name}/for-{n_picks}")
    return outcome


def _pick(workspace: Workspace, problem: Problem, n_picks: int, name: str) -> Outcome:
    merger = Merger(workspace, nominate(workspace, problem, n_picks, name), name)
    if not n_picks:
        nothing = Outcome(np.empty(0, np.int64), np.empty(0), np.nan, exact=False)
        return merger.measured(problem, nothing)
    outcome, best = merger.measured(problem, merger.pick(problem, n_picks)), merger.pool.best_part
    if best is not None and (lead := best.scores.sum() - outcome.gains.sum()) > 0:
        return Outcome(best.items, best.scores, outcome.value + lead, exact=False)
    return outcome

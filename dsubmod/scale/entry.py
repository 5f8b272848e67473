"""`select` and `plan`: check the job, choose its strategy, and run the steps."""

from __future__ import annotations

import os
import time
from typing import Any

import numpy as np

from dsubmod.functions.base import SetFunction, as_function
from dsubmod.functions.facility_location import FacilityLocation
from dsubmod.kernels.checks import check_choice
from dsubmod.optimize.large_problem import LargeProblem
from dsubmod.optimize.model import Model, model_of
from dsubmod.optimize.problem import Problem, make_problem
from dsubmod.optimize.search import improved
from dsubmod.optimize.selection import Selection, make_selection
from dsubmod.optimize.solve import Outcome, maximize_exactly
from dsubmod.optimize.values import Labels
from dsubmod.runtime import Runner
from dsubmod.scale import doubts
from dsubmod.scale.checkpoint import checkpoint_folder
from dsubmod.scale.context import lead_vectors
from dsubmod.scale.forecast import Plan, exact_plan, partitioned_plan, reserve
from dsubmod.scale.job import Job, Partition, sparseness
from dsubmod.scale.options import options_input
from dsubmod.scale.strategy import choose, runs_exactly

STRATEGIES = ("auto", "exact", "partitioned")


def select(
    data: Any,
    budget: float | str | None = None,
    *,
    metric: str | None = None,
    effort: str = "medium",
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
    budget : int, float or str
        A count, a share such as "5%", or with `costs` a total cost.
    costs, target, groups, quotas, initial, exclude, stop
        The rules that the picks keep, as for `SetFunction.maximize`.
    optimizer, epsilon, seed
        How greedy runs, as for `SetFunction.maximize`. The seed also sets the parts and samples.
    metric : {"cosine", "euclidean", "dot"}, optional
        For plain data, "cosine" by default. A function has its own.
    effort : {"low", "medium", "high"}
        The dial between time and quality. "low" is a first look at a job that runs in parts.
        "high" goes on from greedy's picks by swaps, and ranks what it finds by gain.
    strategy : {"auto", "exact", "partitioned"}
        Exact greedy in this process, or the job in parts. "auto" goes by the forecast cost.
    partition : "auto", "kmeans", "random", or labels (an array or a column's name)
        How to split the items. "auto" is k-means for facility location, and else random parts
        with short lists of nominees. "random" keeps to the slower scheme that has a guarantee.
    client : distributed.Client, optional
        By default the active client, and without one threads in this process.
    scratch : path or URL, optional
        A place that all workers can reach, for files that are removed at the end.
    checkpoint : path or URL, optional
        Keep those files here instead, so that running the same job again skips finished tasks.
    progress : bool, optional
        By default shown on a terminal or in a notebook.

    Returns
    -------
    Selection
        Its ``exact`` is True if the gains and value are not estimates. Unless `effort` is "high",
        the picks are then those of `maximize`.

    Warns
    -----
    UserWarning
        If the picks are no better than random ones.

    Examples
    --------
    >>> import dsubmod as ds
    >>> rows = [[1, 0], [1, 0.1], [1, -0.1], [0, 1]]
    >>> ds.select(rows, 2).indices.tolist()
    [1, 3]
    >>> ds.select(rows, 1, initial=[3]).indices.tolist()
    [0]
    """
    function = _function(data, metric)
    model = model_of(function)
    problem = make_problem(
        model, budget, submodular=function.submodular, optimizer=optimizer, epsilon=epsilon,
        seed=seed, costs=costs, target=target, groups=groups, quotas=quotas, initial=initial,
        exclude=exclude, stop=stop, effort=effort, kind=LargeProblem,
    )  # fmt: skip
    problem.settings["effort"] = effort
    partition = _partition(model, partition)
    if client is not None and not hasattr(client, "submit"):
        raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}")
    check_choice("strategy", strategy, STRATEGIES)
    started = time.perf_counter()
    model.prepare(client=client, scratch=scratch, checkpoint=checkpoint, progress=progress)
    prepared = time.perf_counter() - started
    _check_kmeans(model, partition)

    where: dict[str, Any] = {}
    if runs_exactly(model, problem, strategy):
        problem = problem.loaded()
        search = improved if effort == "high" else None
        outcome, timings = maximize_exactly(model, problem, progress, search)
        timings["kernel"] += prepared
        strategy, lost = "exact", doubts.is_arbitrary(model, problem, outcome)
    else:
        with Runner(client, progress) as runner:
            runner.check_workers()
            where = {"client": runner.client, "scratch": scratch or checkpoint}
            job = _job(model, problem, partition, runner)
            if checkpoint is not None:
                options = (problem.on(np.empty(0, np.int64)), options_input(problem, forced=False))
                scratch = checkpoint_folder(
                    checkpoint, function, *options, partition, job.merge_bytes
                )
            outcome, lost = _run(job, runner, scratch, keep=checkpoint is not None)
        strategy, timings = "partitioned", runner.timings
        timings["partition"] += prepared
    if lost:
        doubts.warn(model, outcome)
    return make_selection(function, problem, outcome, timings, strategy, **where)


def plan(
    data: Any,
    budget: float | str | None = None,
    *,
    metric: str | None = None,
    effort: str = "medium",
    strategy: str = "auto",
    partition: Any = "auto",
    client: Any = None,
    scratch: str | os.PathLike | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Plan:
    """What `select` would do with the same arguments, without doing it.

    Parameters
    ----------
    data, budget, metric, effort, strategy, partition, client, scratch, checkpoint, progress
        As for `select`.
    **options
        Its other arguments.

    Returns
    -------
    Plan
        A forecast of the tasks, memory and scratch. Print it.

    Examples
    --------
    >>> import dsubmod as ds
    >>> import numpy as np
    >>> rows = np.random.default_rng(0).normal(size=(100_000, 8))
    >>> ds.plan(rows[:1000], 100).strategy, ds.plan(rows, 100).strategy
    ('exact', 'partitioned')
    """
    function = _function(data, metric)
    model = model_of(function)
    problem = make_problem(
        model, budget, submodular=function.submodular, effort=effort, kind=LargeProblem, **options
    )
    partition = _partition(model, partition)
    _check_kmeans(model, partition)
    if runs_exactly(model, problem, check_choice("strategy", strategy, STRATEGIES)):
        return exact_plan(model, problem)
    with Runner(client, False) as runner:
        job = _job(model, problem, partition, runner)
    return partitioned_plan(job, choose(job).forecast())


def _function(data: Any, metric: str | None) -> SetFunction:
    if not isinstance(data, SetFunction) and not hasattr(data, "__dsubmod_function__"):
        return FacilityLocation(data, metric="cosine" if metric is None else metric)
    if metric is not None:
        raise ValueError("metric= applies to data; a function has its own, so leave it out")
    return as_function(data)


def _partition(model: Model, partition: Any) -> Partition:
    ground = model.ground
    if not isinstance(partition, str) or (ground is not None and partition in ground.column_names):
        return Labels.given("partition", partition, ground, model.n_items)
    return check_choice("partition", partition, ("auto", "kmeans", "random"))


def _check_kmeans(model: Model, partition: Partition) -> None:
    if isinstance(partition, str) and partition == "kmeans" and lead_vectors(model) is None:
        raise ValueError(
            f"partition='kmeans' needs a function of vectors, not {model.name}; use 'random', "
            "or give labels"
        )


def _job(model: Model, problem: Problem, partition: Partition, runner: Runner) -> Job:
    return Job(
        model=model,
        problem=problem,
        partition=partition,
        task_memory=runner.task_memory,
        distributed=runner.distributed,
        sparseness=sparseness(problem),
    )


def _run(
    job: Job, runner: Runner, location: str | os.PathLike | None, keep: bool
) -> tuple[Outcome, bool]:
    """Run the job's strategy, with scratch at `location`."""
    strategy = choose(job)
    n_bytes = reserve(runner, job, strategy.forecast()).scratch_bytes
    near = next((source.url for source in job.needs.inputs if source.url), None)
    with runner.scratch(location, n_bytes=n_bytes, near=near, keep=keep) as scratch:
        return strategy.run(runner, scratch)

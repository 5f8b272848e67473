"""What a job is expected to take, and the `Plan` that says so."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from dsubmod.optimize.model import Model
from dsubmod.optimize.problem import Problem
from dsubmod.runtime import format_bytes
from dsubmod.scale.job import Job
from dsubmod.shuffle.blocks import block_spans

Line = tuple[str, str]  # of a printed plan: a label and its text


@dataclass(frozen=True)
class Plan:
    """What `select` would do; ``str(plan)`` describes it. All sizes are forecasts.

    Attributes
    ----------
    strategy : {"exact", "partitioned"}
    n_clusters, n_tasks : int
    task_bytes : int
        The memory that the largest task needs.
    scratch_bytes : int
    """

    strategy: str
    n_clusters: int
    n_tasks: int
    task_bytes: int
    scratch_bytes: int
    _lines: tuple[Line, ...]

    def __str__(self) -> str:
        return "\n".join(f"{label:<11}{text}" for label, text in self._lines)

    __repr__ = __str__


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """What a strategy adds to the partition phase, which all of them share."""

    partition: str  # how it forms clusters
    n_clusters: int
    cluster_bytes: int  # the memory for greedy on one cluster, beside its group's rows
    steps: Sequence[Line]
    n_tasks: int = 0
    merge_bytes: int = 0  # the memory of the largest merge
    scratch_bytes: int = 0


def exact_plan(model: Model, problem: Problem) -> Plan:
    cost = model.cost(model.n_items, model.n_items, problem.expected_picks())
    n_bytes = int(cost.n_bytes + cost.given_bytes)
    lines = (
        _job_line(model, problem),
        ("strategy", "exact: greedy on the whole function, in this process; no tasks or scratch"),
        *([("search", "from greedy's picks, over all items")] if problem.effort == "high" else []),
        ("memory", format_bytes(n_bytes)),
    )
    return Plan(
        strategy="exact", n_clusters=1, n_tasks=0, task_bytes=n_bytes, scratch_bytes=0, _lines=lines
    )


def partitioned_plan(job: Job, forecast: Forecast) -> Plan:
    """The whole plan; an error if a task would not fit a worker."""
    task_bytes = max(job.group_bytes + forecast.cluster_bytes, forecast.merge_bytes)
    if task_bytes > job.task_memory:
        raise ValueError(
            f"a task of this job needs {format_bytes(task_bytes)} of memory, but each has "
            f"{format_bytes(job.task_memory)} (half of a worker's); give the workers more "
            "memory, or lower the budget"
        )
    n_blocks = len(block_spans(job.sources, job.task_memory)) if job.sources else 1
    n_groups = math.ceil(job.n_items / job.group_rows)
    # A survey and a regrouping of each block, one fit of the centres, and a task per group.
    n_tasks = 2 * n_blocks + 1 + n_groups + forecast.n_tasks
    staged_bytes = sum(source.nbytes for source in job.needs.inputs if source.url is None)
    scratch_bytes = staged_bytes + job.n_items * job.row_bytes + forecast.scratch_bytes
    clusters = f"about {forecast.n_clusters:,} clusters in {n_groups:,} groups"
    lines = (
        _job_line(job.model, job.problem),
        ("strategy", "partitioned"),
        ("partition", f"{forecast.partition}: {clusters}"),
        *forecast.steps,
        ("tasks", f"about {n_tasks:,}"),
        ("memory", f"{format_bytes(task_bytes)} per task, of {format_bytes(job.task_memory)}"),
        ("scratch", format_bytes(scratch_bytes)),
    )
    return Plan(
        strategy="partitioned",
        n_clusters=forecast.n_clusters,
        n_tasks=n_tasks,
        task_bytes=task_bytes,
        scratch_bytes=scratch_bytes,
        _lines=lines,
    )


def _job_line(model: Model, problem: Problem) -> Line:
    goal = f"about {problem.expected_picks():,} picks"
    if problem.target is not None:
        goal = f"target {problem.target:g}, at first with {goal}"
    elif problem.costs is None:
        goal = goal.removeprefix("about ")
    if problem.effort != "medium":
        goal += f", with {problem.effort} effort"
    return "job", f"{model.name} on {model.n_items:,} items, {goal}"

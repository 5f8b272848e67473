"""What a job is expected to take, and the `Plan` that says so."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from dsubmod.kernels.footprint import MOST_TASK_EDGES, Footprint
from dsubmod.kernels.index import SHARD_ROWS
from dsubmod.kernels.kmeans import SAMPLE_PER_CENTRE
from dsubmod.optimize.model import Model
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.similarity import Vectors
from dsubmod.runtime import Runner, format_bytes
from dsubmod.scale.context import SAMPLE_ROWS, WHOLE_UP_TO, linked_coverages
from dsubmod.scale.job import Job
from dsubmod.scale.options import options_input
from dsubmod.scale.sizes import Level
from dsubmod.scale.workspace import spare_rates
from dsubmod.shuffle.blocks import block_bytes, block_spans, row_bytes
from dsubmod.shuffle.regroup import LARGEST_GROUP, n_levels

Line = tuple[str, str]  # of a printed plan: a label and its text

_OVERHEAD_BYTES = 16 << 20  # of a task: buffers, and code that it is the first to run
_RECORD_BYTES = 1 << 20  # of a job's small files
_LABEL_BYTES = 12  # that may travel with a row: its cluster, and its route between levels
_MEASURED_ITEM_BYTES = 24  # in a link to the nearest pick


@dataclass(frozen=True)
class Plan:
    """What `select` would do; ``str(plan)`` describes it. All sizes are forecasts.

    Attributes
    ----------
    strategy : str
        "exact" or "partitioned".
    n_clusters, n_tasks : int
        The parts that the items are split into, and the tasks of all phases.
    task_bytes : int
        The most memory that a task needs, beside the interpreter and its libraries.
    scratch_bytes : int
        The most that scratch or a checkpoint holds.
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
    scratch_bytes: int = 0  # less that of the indexes
    levels: Sequence[Level] = ()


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
    # Blocks are cut to fit. A graph may never be built, and has the worker's other half if it is.
    spans = block_spans(job.sources, job.task_memory) if job.sources else []
    reading = block_bytes(job.sources, spans) if spans else 0
    task_bytes = _OVERHEAD_BYTES + max(task_bytes, reading, _link_bytes(job, forecast))
    scratch_bytes = _partition_scratch(job) + forecast.scratch_bytes
    scratch_bytes += sum(link.scratch for link in _links(job, forecast.levels))
    n_blocks = len(spans) or 1
    n_groups = math.ceil(job.n_items / job.group_rows)
    # A survey and a regrouping of each block, one fit of the centres, and a task per group.
    n_tasks = 2 * n_blocks + 1 + n_groups + forecast.n_tasks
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


def reserve(runner: Runner, job: Job, forecast: Forecast) -> Plan:
    """The `partitioned_plan`, once the runner knows how much memory to keep for its tasks."""
    runner.phase_bytes = dict.fromkeys(("link", "measure"), _link_bytes(job, forecast))
    runner.task_bytes = max(runner.task_bytes, job.group_bytes + forecast.cluster_bytes)
    return partitioned_plan(job, forecast)


def represented_bytes(job: Job) -> int:
    """The memory for a group's share of the separate represented sets: read, and by cluster."""
    spaces = [coverage.similarity for coverage in linked_coverages(job.needs)]
    n_bytes = sum(of.others.nbytes for of in spaces if isinstance(of, Vectors) and of.separate)
    return 3 * n_bytes // math.ceil(job.n_items / job.group_rows)


def _link_bytes(job: Job, forecast: Forecast) -> int:
    """The most memory for a task that builds or searches an index."""
    return max((link.memory for link in _links(job, forecast.levels)), default=0)


def _partition_scratch(job: Job) -> int:
    """The rows once for each level of regrouping, the samples, and inputs that only we can read."""
    options = options_input(job.problem, forced=not job.needs.inputs)
    each = job.row_bytes + _LABEL_BYTES + (0 if options is None else 4 * options.n_features)
    n_groups = math.ceil(job.n_items / job.group_rows)
    n_sampled = max(SAMPLE_ROWS, SAMPLE_PER_CENTRE * n_groups)
    n_rows = n_levels(n_groups) * job.n_items + min(job.n_items, WHOLE_UP_TO * n_sampled)
    staged = sum(source.nbytes for source in job.needs.inputs if source.url is None)
    return job.distributed * staged + n_rows * each + _RECORD_BYTES


class _Link(NamedTuple):
    memory: int  # of its largest task
    scratch: int  # of its indexes


def _links(job: Job, levels: Sequence[Level]) -> Iterator[_Link]:
    """For each coverage, the levels' links, and that which measures the picks."""
    linked = [level for level in levels if level.n_neighbors]
    for coverage in linked_coverages(job.needs) if linked else ():
        space = coverage.similarity
        assert isinstance(space, Vectors)
        n_items = space.n_represented
        index = partial(
            Footprint,
            n_features=space.ground.n_features,
            row_bytes=row_bytes({0: space.ground}),
            shard_rows=SHARD_ROWS,
            rough=True,
        )
        n_spare = int(sum(spare_rates(n_items).values()) * n_items)
        yield _Link(0, n_spare * row_bytes({0: space.others}))
        if space.separate:  # its items are regrouped too, and perhaps staged
            yield _Link(0, 3 * n_items * row_bytes({0: space.others}))
        searches = [(linked[-1].n_picks + job.n_held, 1, n_items)]
        n_held = job.n_held
        for level in linked:
            n_linked = min(n_items, WHOLE_UP_TO * level.n_items)
            searches.append((level.n_candidates, level.n_neighbors, n_linked))
            searches.append((n_held, 1, n_linked))
            n_held = job.n_held + level.n_picks
        for n_rows, k, n_linked in searches:
            size = index(n_rows=n_rows, k=k, n_queries=n_linked)
            n_own = min(n_linked, LARGEST_GROUP * job.group_rows)
            searching = size.memory_to_search(n_own, min(n_own * k, MOST_TASK_EDGES))
            per_item = _MEASURED_ITEM_BYTES * n_linked if k == 1 else 0
            yield _Link(max(size.memory_to_build(), searching), size.scratch() + per_item)


def _job_line(model: Model, problem: Problem) -> Line:
    goal = f"about {problem.expected_picks():,} picks"
    if problem.target is not None:
        goal = f"target {problem.target:g}, at first with {goal}"
    elif problem.costs is None:
        goal = goal.removeprefix("about ")
    if problem.effort != "medium":
        goal += f", with {problem.effort} effort"
    return "job", f"{model.name} on {model.n_items:,} items, {goal}"

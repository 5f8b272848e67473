"""A job to run in parts: what was asked, and the sizes that every strategy starts from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsubmod.optimize.model import Model, Needs
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.values import Labels
from dsubmod.shuffle.blocks import row_bytes
from dsubmod.shuffle.parts import Sources
from dsubmod.shuffle.regroup import LARGEST_GROUP, group_rows

# The most for one merge. Fixed, so that picks are the same on all workers of 1.75 GB or more.
MERGE_BYTES = 700e6
_MERGE_SHARE = 0.8  # of a task's memory; the rest is for what the forecasts leave out
QUICK_SECONDS = 10  # of forecast greedy in one process: too short to be worth splitting
_MOST_SPARSENESS = 4  # times; the link's size grows with it

Partition = str | Labels  # "auto", "kmeans", "random", or the user's clusters


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    model: Model  # prepared, and with its data
    problem: Problem
    partition: Partition
    task_memory: int  # in bytes
    distributed: bool  # whether workers run it, which need a copy of what only the client can read
    sparseness: float  # how many times wider than evenly the quotas space the picks

    @cached_property
    def needs(self) -> Needs:
        return self.model.needs()

    @property
    def n_items(self) -> int:
        return self.model.n_items

    @property
    def n_held(self) -> int:
        return len(self.problem.initial)

    @property
    def merge_bytes(self) -> float:
        return min(MERGE_BYTES, _MERGE_SHARE * self.task_memory)

    @property
    def sources(self) -> Sources:
        return dict(enumerate(self.needs.inputs))

    @property
    def row_bytes(self) -> int:
        return row_bytes(self.sources)

    @property
    def group_rows(self) -> int:
        return group_rows(self.sources)

    @property
    def group_bytes(self) -> int:
        """The memory for the largest group's rows: as read, sorted and prepared."""
        return 3 * min(self.n_items, LARGEST_GROUP * self.group_rows) * self.row_bytes

    def partition_is(self, kind: str) -> bool:
        return isinstance(self.partition, str) and self.partition == kind


def sparseness(problem: Problem) -> float:
    """How many times more items share the typical item's pick than without quotas.

    At worst, that is: when every label is a neighbourhood of its own.
    """
    quotas, n_picks = problem.quotas, problem.expected_picks()
    if quotas is None or not n_picks:
        return 1
    if quotas.rule is not None:
        quotas = quotas.shared_out(n_picks, problem.label_sizes, False)
    sizes = problem.label_sizes * (quotas.maximums > 0)
    if not sizes.any():
        return 1
    spacing = np.average(sizes / np.maximum(quotas.maximums, 1), weights=sizes)
    return float(np.clip(spacing * n_picks / sizes.sum(), 1, _MOST_SPARSENESS))

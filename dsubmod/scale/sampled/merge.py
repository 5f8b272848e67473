"""One merge, in which a sample stands for the represented items."""

from __future__ import annotations

import math

import numpy as np

from dsubmod.optimize.problem import Problem
from dsubmod.optimize.solve import Outcome
from dsubmod.runtime import Arrays
from dsubmod.scale.context import Context
from dsubmod.scale.merge import Merger, MergeTask, batch_scope, values_of
from dsubmod.scale.pool import Batch
from dsubmod.scale.sampled.sizes import MERGE_SAMPLE_ROWS
from dsubmod.scale.sizes import Level
from dsubmod.sources import union


class SampledMerger(Merger):
    def merge(
        self, level: Level, candidates: np.ndarray, task: MergeTask, held: np.ndarray
    ) -> Arrays:
        runner, name = self.workspace.runner, f"{self.next_name()}/merge"
        call = (self.workspace.shared, task, level.n_items)
        return runner.map("merge", _merge, [call], name=name, n_bytes=level.n_bytes)[0]

    def measure(
        self, initial: np.ndarray, picks: np.ndarray, whole: bool = False
    ) -> tuple[float, float]:
        workspace, name = self.workspace, f"{self.next_name()}/value"
        items = union(initial, picks, *self.anchors)
        if not len(items):
            return (workspace.context.model.empty_value(),) * 2
        call = (workspace.shared, self.pool.batch(items), initial, picks)
        before, after = workspace.runner.map("measure", _measure, [call], name=name)[0]["values"]
        return float(before), float(after)

    def measured(self, problem: Problem, outcome: Outcome) -> Outcome:
        """A merge's own value stands. RandGreeDi keeps its best cluster's picks if they win."""
        if math.isnan(outcome.value):
            outcome = super().measured(problem, outcome)
        best = self.pool.to_beat
        if best is not None and (lead := best.scores.sum() - outcome.gains.sum()) > 0:
            return Outcome(best.items, best.scores, outcome.value + lead, exact=False)
        return outcome


def _merge(context: Context, task: MergeTask, n_samples: int) -> Arrays:
    model = context.model
    scope = batch_scope(context, task.batch, n_samples, held=task.problem.initial)
    return task.result(task.greedy(model.objective(scope), model.empty_value()))


def _measure(context: Context, batch: Batch, initial: np.ndarray, picks: np.ndarray) -> Arrays:
    scope = batch_scope(context, batch, MERGE_SAMPLE_ROWS)
    return {"values": np.array(values_of(context.model, scope, initial, picks))}

"""The gains of all candidates under any model, given some held items, a block to a task."""

from __future__ import annotations

import numpy as np

from dsubmod.optimize.model import Model
from dsubmod.optimize.scope import Scope
from dsubmod.runtime import Runner, Scratch, format_bytes
from dsubmod.scale.certify.pairs import runs
from dsubmod.sources import union

_BLOCK_BYTES = 1 << 29
_FEWEST_BLOCK_ROWS = 256


def all_gains(
    model: Model, held: np.ndarray, candidates: np.ndarray, runner: Runner, scratch: Scratch
) -> np.ndarray:
    """What each of the ascending candidates would add to `held`."""
    needs = model.needs()
    always = union(held, *needs.anchors)
    size, n_bytes = block_size(model, len(always), len(candidates))
    if size >= len(candidates) or not needs.inputs:
        runner = Runner(False, runner.progress)
    if n_bytes > max(runner.task_memory, _BLOCK_BYTES):
        raise ValueError(
            f"the gains of {model.name} after {len(always):,} items need "
            f"{format_bytes(n_bytes)} in one task, which may use "
            f"{format_bytes(runner.task_memory)}; give the workers more memory"
        )
    staged = model.with_inputs(lambda source: source.staged(runner, scratch), {})
    shared = runner.share((staged, Scope()))
    tasks = [(shared, held, always, candidates[run]) for run in runs(len(candidates), size)]
    return np.concatenate([np.empty(0), *runner.map("gains", _gains, tasks, n_bytes=n_bytes)])


def block_size(model: Model, n_held: int, n_candidates: int) -> tuple[int, int]:
    """The candidates of one task, and its bytes. Every task adds the held items anew."""
    size = max(n_candidates, 1)
    while True:
        cost = model.cost(n_held + size, model.n_items, n_held)
        n_bytes = int(cost.n_bytes + cost.given_bytes)
        if n_bytes <= _BLOCK_BYTES or size <= max(n_held, _FEWEST_BLOCK_ROWS):
            return size, n_bytes
        size = (size + 1) // 2


def _gains(
    shared: tuple[Model, Scope], held: np.ndarray, always: np.ndarray, block: np.ndarray
) -> np.ndarray:
    (model, everyone), items = shared, union(always, block)
    scope = Scope(None if len(items) == model.n_items else items)
    scope.cached("all", lambda: everyone)  # sums over all items are then made once per worker
    objective = model.objective(scope)
    objective.start_from(np.searchsorted(items, held).tolist())
    gains, new = np.zeros(len(block)), ~np.isin(block, held)
    gains[new] = objective.gains(np.searchsorted(items, block[new]))
    if not np.isfinite(gains).all():
        raise ValueError(f"{model.name} gives some item no finite gain, so nothing bounds it")
    return np.maximum(gains, 0)

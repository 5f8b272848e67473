"""One cluster as a job of its own, for when it is too large for a task.

Such a cluster has a group to itself, so its rows and its options are read from scratch.
"""

from __future__ import annotations

from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from dsubmod.optimize.large_problem import LargeProblem
from dsubmod.optimize.model import Model
from dsubmod.optimize.problem import Problem
from dsubmod.runtime import Runner, Scratch
from dsubmod.scale.context import slot_of
from dsubmod.scale.options import EXCLUDED, HELD, STATE, costs_in, groups_in
from dsubmod.scale.separable.gate import Gate
from dsubmod.scale.workspace import Workspace
from dsubmod.shuffle.items import contains
from dsubmod.shuffle.parts import Group, PartStore, group_size
from dsubmod.shuffle.regroup import between
from dsubmod.sources.columns import Column, Mapped
from dsubmod.stores import GroundSet, Rows


class _Stored(Column):
    """A group's rows in one slot, or with None its items."""

    portable = True

    def __init__(self, store: PartStore, group: Group, slot: int | None) -> None:
        self._store = store.only() if slot is None else store.only(slot)
        self._group, self._slot, self.n_items = group, slot, group_size(group)

    def read(self, start: int, stop: int) -> Rows:
        nothing = (self._group[0]._replace(start=0, stop=0),)
        part = self._store.read(between(self._group, start, stop) or nothing)
        return part.items if self._slot is None else part.rows[self._slot]


class _Input(GroundSet):
    def __init__(self, source: GroundSet, rows: _Stored) -> None:
        super().__init__(source.name, (rows.n_items, source.n_features), np.float32)
        self._rows, self.sparse = rows, source.sparse
        self._nbytes = source.nbytes * self.n_items // source.n_items
        self.block_rows = min(self.n_items, 8 * self.block_rows)

    @property
    def nbytes(self) -> int:
        return self._nbytes

    def read_raw(self, start: int, stop: int) -> Rows:
        return self._rows.read(start, stop)

    def staged(self, runner: Runner, scratch: Scratch) -> GroundSet:
        return self


class Subset:
    """A group's items, numbered from 0."""

    def __init__(self, workspace: Workspace, group: Group) -> None:
        self._workspace = workspace
        self._stored = partial(_Stored, workspace.context.ground.store, group)
        self.items: Column = self._stored(None)

    def locate(self, items: np.ndarray) -> np.ndarray:
        """The positions of some ascending items."""
        found = [start + np.flatnonzero(contains(items, of)) for start, of in self.items.blocks()]
        return np.concatenate(found)

    def model(self) -> Model:
        workspace = self._workspace

        def restore(source: GroundSet) -> GroundSet:
            slot = slot_of(source)
            if slot in workspace.sources:
                return _Input(workspace.sources[slot], self._stored(slot))
            return workspace.other_sources.get(slot, source)

        return workspace.context.model.unclustered().with_inputs(restore, {})

    def problem(self, rules: Problem, gate: Gate | None = None) -> Problem:
        """The `rules` on these items: as they were at the outset, or as the `gate` leaves them."""
        options = self._stored(self._workspace.options_slot)
        states = Mapped(gate.states, self.items, options) if gate else Mapped(_state, options)
        groups: Any = Mapped(groups_in, options)
        own = {option.name: getattr(rules, option.name) for option in fields(Problem)}
        del own["excluded"], own["outer_reserve"]
        own.update(
            n_items=len(self.items),
            initial=np.concatenate([at + np.flatnonzero(of == HELD) for at, of in states.blocks()]),
            barred=Mapped(partial(np.equal, EXCLUDED), states),
            costs=None if rules.costs is None else Mapped(costs_in, options),
            quotas=rules.quotas and replace(rules.quotas, groups=groups),
        )
        return LargeProblem.of(**own)


def _state(options: np.ndarray) -> np.ndarray:
    return options[:, STATE]

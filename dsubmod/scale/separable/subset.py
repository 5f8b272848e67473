"""One cluster as a job of its own, for when it is too large for a task."""

from __future__ import annotations

import numpy as np

from dsubmod.optimize.model import Model
from dsubmod.runtime import Runner, Scratch
from dsubmod.scale.context import slot_of
from dsubmod.scale.workspace import Workspace
from dsubmod.stores import GroundSet, Rows


class Subset(GroundSet):
    """Some rows of a ground set."""

    def __init__(self, source: GroundSet, items: np.ndarray) -> None:
        super().__init__(source.name, (len(items), source.n_features), np.float32)
        self.source, self.items, self.sparse, self.url = source, items, source.sparse, source.url
        self.block_rows = min(len(items), 8 * self.block_rows)

    @property
    def nbytes(self) -> int:
        return self.source.nbytes * self.n_items // self.source.n_items

    def read_raw(self, start: int, stop: int) -> Rows:
        return self.source.take(self.items[start:stop])

    def staged(self, runner: Runner, scratch: Scratch) -> GroundSet:
        return self


def model_on(workspace: Workspace, items: np.ndarray) -> Model:
    """The model on one cluster's items, numbered from 0."""

    def restore(source: GroundSet) -> GroundSet:
        slot = slot_of(source)
        if slot in workspace.sources:
            return Subset(workspace.sources[slot], items)
        return workspace.other_sources.get(slot, source)

    return workspace.context.model.unclustered().with_inputs(restore, {})

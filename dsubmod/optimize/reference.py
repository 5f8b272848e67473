"""A query or private set: vectors outside the data, or their similarities to its items."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dsubmod.kernels.dense import dense_kernel
from dsubmod.kernels.distances import warn_if_distances
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.node import Node
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.similarity import Vectors
from dsubmod.optimize.values import is_empty
from dsubmod.sources import open_ground_set
from dsubmod.stores import GroundSet, Rows


def make_reference(
    name: str, vectors: Any, kernel: Any, space: Vectors | None, n_rows: int | None
) -> Reference | None:
    """`space` compares the vectors with the items; a kernel must have `n_rows` rows."""
    if vectors is not None and kernel is not None:
        raise ValueError(f"give {name}= or {name}_kernel=, not both")
    if kernel is not None:
        table = open_ground_set(kernel, f"{name}_kernel")
        if n_rows not in (None, table.n_items):
            raise ValueError(
                f"{name}_kernel must have a row per item ({n_rows:,}) and a column per {name} "
                f"vector, not the shape {(table.n_items, table.n_features)}; try its transpose"
            )
        fitting = space is not None and space.n_represented == table.n_items
        warn_if_distances(f"{name}_kernel", table, space.others if space and fitting else None)
        return Reference(table.n_features, table=table)
    if vectors is None or (name == "private" and is_empty(vectors)):  # nothing is held yet
        return None
    if space is None:
        raise ValueError(f"{name}= needs the data; with kernel= alone, give {name}_kernel=")
    source = space.open_alike(vectors, name)
    return Reference(source.n_items, space=space, source=source)


class Reference(Node):
    def __init__(
        self,
        size: int,
        table: GroundSet | None = None,
        space: Vectors | None = None,
        source: GroundSet | None = None,
    ) -> None:
        self.size, self.table, self.space, self.source = size, table, space, source
        self._rows: Rows = None

    def inputs(self, represented: bool = False) -> list[GroundSet]:
        if self.space is not None:
            return [self.space.others if represented else self.space.ground]
        assert self.table is not None
        return [self.table]

    def rows(self) -> Rows:
        """The prepared vectors, read once; None if only their similarities were given."""
        if self._rows is None and self.space is not None and self.source is not None:
            self._rows = self.space.metric.prepare(self.source.read(0, self.size))
        return self._rows

    def kernel(self, scope: Scope, represented: bool = False) -> np.ndarray:
        """The similarities of the scope's items (rows) to this set (columns)."""
        if self.space is not None:
            rows = self.space.prepared(scope, represented)
            return dense_kernel(self.space.metric, rows, self.rows())
        kernel = scope.rows(self.inputs()[0])
        return kernel if isinstance(kernel, np.ndarray) else kernel.toarray()

    def best(self, scope: Scope, represented: bool = False, scale: float = 1.0) -> np.ndarray:
        """Each item's highest similarity to this set, and at least 0, times `scale`."""
        best = self._reduce(scope, represented, lambda kernel: kernel.max(axis=1, initial=0))
        with np.errstate(over="ignore"):
            return np.minimum(np.float64(scale) * best, 3e38).astype(np.float32)

    def totals(self, scope: Scope) -> np.ndarray:
        return self._reduce(scope, False, lambda kernel: kernel.sum(axis=1, dtype=np.float64))

    def _reduce(
        self, scope: Scope, represented: bool, reduce: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        size = max(256, (1 << 24) // max(self.size, 256))
        blocks = scope.blocks(self.inputs(represented)[0].n_items, size)
        return np.concatenate([reduce(self.kernel(block, represented)) for block in blocks])

    def cost(self, n_items: int) -> Cost:
        width = 0 if self.space is None else self.inputs()[0].nbytes / self.inputs()[0].n_items
        return Cost(8.0 * n_items, n_items * (self.size * (2e-9 + width / 1e11) + width / 1e9))

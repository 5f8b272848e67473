"""Rows that only this process can read, copied to scratch so that the workers can."""

from __future__ import annotations

from typing import Any

import numpy as np

from dsubmod.sources.arrays import dense_block
from dsubmod.stores.ground import GroundSet, Rows, stack_rows


class StagedGround(GroundSet):
    """Blocks of rows in scratch. The ids and columns stay with the original, in the driver."""

    def __init__(self, original: GroundSet, scratch: Any, block_rows: int) -> None:
        super().__init__(original.name, (original.n_items, original.n_features), np.float32)
        self.sparse, self.block_rows = original.sparse, block_rows
        self.has_ids, self.column_names = original.has_ids, original.column_names
        self._nbytes, self._fingerprint = original.nbytes, original.fingerprint()
        self._scratch = scratch
        self._original: GroundSet | None = original

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_original": None}

    @property
    def nbytes(self) -> int:
        return self._nbytes

    def fingerprint(self) -> str:
        return self._fingerprint

    def block_name(self, number: int) -> str:
        return f"input-{self._fingerprint}/{number}"

    def _stage(self, runner: Any, scratch: Any) -> GroundSet:
        return self

    def _read(self, start: int, stop: int) -> Rows:
        size = self.block_rows
        if start == stop:
            return self._read_block(0, 0, 1)[:0]
        return stack_rows(
            [
                self._read_block(first // size, max(start - first, 0), min(stop - first, size))
                for first in range(start - start % size, stop, size)
            ]
        )

    def _read_block(self, number: int, start: int, stop: int) -> Rows:
        name = self.block_name(number)
        if not self.sparse:
            return self._scratch.read(name, {"rows": (start, stop)})["rows"]
        import scipy.sparse

        block = self._scratch.read(name)
        shape = (len(block["indptr"]) - 1, self.n_features)
        parts = (block["data"], block["indices"], block["indptr"])
        return scipy.sparse.csr_array(parts, shape=shape)[start:stop]

    def _values(self, column: str | None, indices: np.ndarray | None) -> np.ndarray:
        if self._original is None:
            raise RuntimeError("the ids and columns of a staged ground set stay in the driver")
        return self._original._values(column, indices)


def _write_block(scratch: Any, name: str, rows: Any, sparse: bool = False) -> None:
    if sparse:
        scratch.write(name, {"data": rows.data, "indices": rows.indices, "indptr": rows.indptr})
    else:
        scratch.write(name, {"rows": np.ascontiguousarray(dense_block(rows))})


def stage_from_driver(ground: GroundSet, scratch: Any) -> StagedGround:
    spans = list(ground.spans())
    staged = StagedGround(ground, scratch, spans[0][1])
    for number, span in enumerate(spans):
        _write_block(scratch, staged.block_name(number), ground._read(*span), ground.sparse)
    return staged


def stage_on_workers(ground: GroundSet, array: Any, runner: Any, scratch: Any) -> StagedGround:
    """Have the workers compute a Dask array into scratch."""
    import dask

    staged = StagedGround(ground, scratch, ground.block_rows)
    blocks = array.rechunk((ground.block_rows, -1)).to_delayed().ravel()
    write = dask.delayed(_write_block, pure=False)
    writes = [write(scratch, staged.block_name(i), block) for i, block in enumerate(blocks)]
    dask.compute(*writes, scheduler=runner.client)
    return staged

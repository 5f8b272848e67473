"""A Dask array as a ground set."""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dsubmod.runtime.fingerprints import digest
from dsubmod.sources.arrays import MAX_BLOCK_BYTES
from dsubmod.stores.ground import (
    GroundSet,
    Rows,
    StagedGround,
    dense_block,
    is_instance,
    write_block,
)


class DaskGround(GroundSet):
    """A Dask array, computed as its rows are asked for."""

    def __init__(self, array: Any, name: str) -> None:
        if np.isnan(array.shape).any():
            raise ValueError(f"{name} has chunks of unknown size; call compute_chunk_sizes() first")
        super().__init__(name, array.shape, array.dtype)
        # This tells how the array is computed, but not what the files that it reads hold.
        self.recipe = digest(array.name)
        self._array = _replace_inputs(array, partial(_guard_zarr, name=name))
        self._futures = [v for v in _inputs(array) if is_instance(v, "distributed", "Future")]
        most = max(1, MAX_BLOCK_BYTES // (4 * self.n_features))
        self.block_rows = min(max(self.block_rows, *array.chunks[0]), most)

    def fingerprint(self) -> str:
        """A hash of the values, which computes them all."""
        grid = tuple((1,) * n_blocks for n_blocks in self._array.numblocks)
        meta = np.empty((0, 0), "S32")
        hashes = self._array.map_blocks(_digest_block, chunks=grid, meta=meta)
        return digest(self._compute(hashes))

    def copy_for_workers(self, runner: Any, scratch: Any) -> GroundSet:
        """Have the workers compute the array into scratch."""
        import dask

        holder = self._holder() or runner.client
        if holder.scheduler.address != runner.client.scheduler.address:
            return super().copy_for_workers(runner, scratch)
        staged = StagedGround(self, scratch, self.block_rows, self.recipe)
        blocks = self._array.rechunk((self.block_rows, -1)).to_delayed().ravel()
        write = dask.delayed(write_block, pure=False)
        writes = [write(scratch, staged.block_name(i), block) for i, block in enumerate(blocks)]
        dask.compute(*writes, scheduler=runner.client)
        return staged

    def read_raw(self, start: int, stop: int) -> Rows:
        return dense_block(self._compute(self._array[start:stop]))

    def take_raw(self, indices: np.ndarray) -> Rows:
        wanted, positions = np.unique(indices, return_inverse=True)
        return dense_block(self._compute(self._array[wanted]))[positions]

    def _holder(self) -> Any:
        """The client on whose cluster the array is persisted, if it is."""
        return self._futures[0].client if self._futures else None

    def _compute(self, part: Any) -> Any:
        if not _hosts_a_worker():
            return part.compute(scheduler=self._holder())
        # The caller may be a task that holds the cluster's last free thread, so no task is sent.
        return _replace_inputs(part, _fetch_future).compute(scheduler="threads")


def _digest_block(block: Any) -> np.ndarray:
    return np.array([[digest(dense_block(block))]], "S32")


def _hosts_a_worker() -> bool:
    """Whether a worker runs in this process. `get_worker` tells only in the task's own thread."""
    distributed = sys.modules.get("distributed")
    workers = list(distributed.Worker._instances) if distributed else []
    return any(worker.status.name in ("running", "paused") for worker in workers)


def _plain_layers(array: Any) -> dict[str, Any]:
    """The layers of the array's graph that can hold its inputs: arrays and futures."""
    layers = getattr(array.dask, "layers", {})
    return {name: layer for name, layer in layers.items() if hasattr(layer, "mapping")}


def _inputs(array: Any) -> list[Any]:
    return [value for layer in _plain_layers(array).values() for value in layer.values()]


def _replace_inputs(array: Any, replace: Callable[[Any], Any]) -> Any:
    """`array` with ``replace(value)`` for each value in its graph's plain layers."""
    from dask.array import Array
    from dask.highlevelgraph import HighLevelGraph

    changed = {}
    for name, layer in _plain_layers(array).items():
        new = {key: replace(value) for key, value in layer.items()}
        if any(new[key] is not value for key, value in layer.items()):
            changed[name] = new
    if not changed:
        return array
    graph = HighLevelGraph({**array.dask.layers, **changed}, array.dask.dependencies)
    return Array(graph, array.name, array.chunks, meta=array)


def _guard_zarr(value: Any, name: str) -> Any:
    """Make a Zarr array that the graph reads fail where it is lost, also in xarray's wrappers."""
    if is_instance(value, "zarr", "Array"):
        from dsubmod.sources.zarr_stores import guarded

        return guarded(value, f"{name}: the Zarr array behind it")
    if type(value).__module__.startswith("xarray."):
        field = "_array" if hasattr(value, "_array") else "array"
        inner = getattr(value, field, None)
        if (safe := _guard_zarr(inner, name)) is not inner:
            value = copy.copy(value)
            setattr(value, field, safe)
    return value


def _fetch_future(value: Any) -> Any:
    """For a future, a task that fetches its result."""
    if not is_instance(value, "distributed", "Future"):
        return value
    from distributed import get_client

    client = value.client or get_client()  # a future that was pickled has none
    return (partial(client.get, {value.key: value}, value.key),)

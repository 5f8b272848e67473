"""Anything that a user passes, opened or ingested.

`opening` turns it into a `GroundSet`: `frames`, and `arrays`, `zarr_arrays` and `dask_arrays` where
they lie (`in_place`), and files through `readers/` and `conversion`. `ingestion` stores them
(`frames_v1` serves the stores of 0.1.0), with `embedding/` for text. `items` and `ids` read the
ways to name items, `columns` a value per item, `picks` and `given_kernels` selections and kernels,
and `inspection` describes a path. `origins` records which files the rows came from; `whole_rows`
and `originals` read them again, for `extract` and for reports.
"""

from dsubmod.sources.items import resolve_items, union
from dsubmod.sources.opening import open_ground_set

__all__ = ["open_ground_set", "resolve_items", "union"]

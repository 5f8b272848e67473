"""The `GroundSet` interface and our stored formats.

`chunks` and `manifest` underlie the two Zarr formats (`store`, `kernel_store`). `outputs` writes
selections, and `staging` copies rows that only the driver can read to scratch.
"""

from dsubmod.stores.ground import GroundSet, Rows

__all__ = ["GroundSet", "Rows"]

"""The `GroundSet` interface and our stored formats.

`chunks` and `manifest` underlie the two Zarr formats (`store`, `kernel_store`). `outputs` writes
selections.
"""

from dsubmod.stores.ground import GroundSet, Rows

__all__ = ["GroundSet", "Rows"]

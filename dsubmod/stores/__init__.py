"""The `GroundSet` interface and our stored formats.

`chunks`, `manifest` and `drafts` underlie the two Zarr formats (`store`, `kernel_store`). `outputs`
writes selections.
"""

from dsubmod.stores.ground import GroundSet, Rows

__all__ = ["GroundSet", "Rows"]

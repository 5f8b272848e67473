"""Ground sets, the stored formats, and the readers and writers of users' files.

`opening` turns anything a user passes into a `ground.GroundSet`. `storage`, `chunks` and
`manifest` underlie the two Zarr formats (`store`, `kernel_store`). `readers/` parses files,
`ingestion` stores them, `outputs` writes selections and `inspection` verifies all of these.
"""

from dsubmod.data.ground import GroundSet, Rows
from dsubmod.data.items import resolve_items, union
from dsubmod.data.kernel_store import KernelWriter, csr_from_neighbors, open_kernel
from dsubmod.data.opening import open_ground_set
from dsubmod.data.outputs import check_output
from dsubmod.data.store import write_ground_set

__all__ = [
    "GroundSet",
    "KernelWriter",
    "Rows",
    "check_output",
    "csr_from_neighbors",
    "open_ground_set",
    "open_kernel",
    "resolve_items",
    "union",
    "write_ground_set",
]

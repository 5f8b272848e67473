"""The one place that runs tasks: on a Dask client or on Dask's threads.

`runner` maps functions over tasks, through `threads` or `dask_cluster`; `scratch` holds the arrays
that tasks hand to each other, in the format of `arrayfile`, and `copies` saves fetching them twice;
`resume` skips tasks that a checkpoint holds; `clients` starts and joins clusters. Paths have their
one home here too: `locations` treats them as text, `storage` reads and writes them, beside `locks`
and `fingerprints`. Importing this package imports no Dask.
"""

from dsubmod.runtime.arrayfile import Arrays
from dsubmod.runtime.clients import connect, local_client
from dsubmod.runtime.errors import ClusterError, DamagedFileError
from dsubmod.runtime.progress import progress_bar
from dsubmod.runtime.resources import available_memory, cpu_count, format_bytes, total_memory
from dsubmod.runtime.resume import count_tasks
from dsubmod.runtime.runner import Runner
from dsubmod.runtime.scratch import Scratch
from dsubmod.runtime.threads import heartbeat, in_threads, usable_threads

__all__ = [
    "Arrays",
    "ClusterError",
    "DamagedFileError",
    "Runner",
    "Scratch",
    "available_memory",
    "connect",
    "count_tasks",
    "cpu_count",
    "format_bytes",
    "heartbeat",
    "in_threads",
    "local_client",
    "progress_bar",
    "total_memory",
    "usable_threads",
]

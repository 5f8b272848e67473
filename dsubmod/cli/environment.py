"""What a bug report needs: versions, the vector path, threads and memory."""

import platform
from contextlib import suppress
from importlib import metadata
from typing import Any

from dsubmod import __version__

# Those that are installed are listed; none is imported for it.
_LIBRARIES = (
    "numpy", "scipy", "dask", "distributed", "zarr", "numcodecs", "pyarrow", "fsspec", "pandas",
    "scikit-learn", "pynndescent", "numba", "threadpoolctl", "onnxruntime", "tokenizers",
    "matplotlib", "s3fs", "deltalake", "dask-jobqueue",
)  # fmt: skip


def describe_environment() -> dict[str, Any]:
    """Gather the facts. A broken install is when they matter, so a failure becomes one of them."""
    facts: dict[str, Any] = {
        "dsubmod": __version__,
        "python": platform.python_version(),
        "system": platform.platform(),
    }
    for name, find in (("vector path", _vector_path), ("threads", _threads), ("memory", _memory)):
        try:
            facts[name] = find()
        except (ImportError, ValueError) as error:
            facts[name] = f"unknown: {error}"
    facts["libraries"] = {}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            facts["libraries"][name] = metadata.version(name)
    return facts


def _vector_path() -> str:
    from dsubmod.core import instruction_set, instruction_sets

    return f"{instruction_set()} (of {', '.join(instruction_sets())})"


def _threads() -> int:
    from dsubmod.runtime import cpu_count

    return cpu_count()


def _memory() -> str:
    from dsubmod.runtime import available_memory, format_bytes, total_memory

    return f"{format_bytes(total_memory())}, of which {format_bytes(available_memory())} available"

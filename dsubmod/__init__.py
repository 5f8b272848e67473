"""Submodular data selection at any size, on Dask.

Public names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_EXPORTS: dict[str, str] = {
    "Selection": "functions.selection",
    "ingest": "data.ingestion",
    "load_selection": "functions.selection",
    "run_workflow": "workflow",
    "workflow_status": "workflow",
}

__all__ = sorted(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'dsubmod' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"dsubmod.{_EXPORTS[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Submodular data selection at any size, on Dask.

Public names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_EXPORTS: dict[str, str] = {
    "Clustered": "functions.clustered",
    "ConcaveOverModular": "functions.query",
    "ConditionalGain": "functions.measures",
    "ConditionalMutualInformation": "functions.measures",
    "DisparityMin": "functions.disparity",
    "DisparityMinSum": "functions.disparity",
    "DisparitySum": "functions.disparity",
    "FacilityLocation": "functions.facility_location",
    "FacilityLocationQuery": "functions.query",
    "FeatureBased": "functions.features",
    "GraphCut": "functions.graph_cut",
    "LogDeterminant": "functions.log_determinant",
    "Modular": "functions.modular",
    "MutualInformation": "functions.measures",
    "ProbabilisticSetCover": "functions.features",
    "SaturatedCoverage": "functions.saturated_coverage",
    "Selection": "functions.selection",
    "SetCover": "functions.features",
    "SetFunction": "functions.base",
    "ingest": "data.ingestion",
    "knn_kernel": "kernels.knn",
    "load_selection": "functions.selection",
    "plan": "scale",
    "run_workflow": "workflow",
    "select": "scale",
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

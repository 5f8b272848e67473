"""Submodular data selection at any size, on Dask.

Public names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dsubmod.curate.deduplication import deduplicate as deduplicate
    from dsubmod.curate.extraction import extract as extract
    from dsubmod.functions.base import SetFunction as SetFunction
    from dsubmod.functions.clustered import Clustered as Clustered
    from dsubmod.functions.disparity import DisparityMin as DisparityMin
    from dsubmod.functions.disparity import DisparityMinSum as DisparityMinSum
    from dsubmod.functions.disparity import DisparitySum as DisparitySum
    from dsubmod.functions.facility_location import FacilityLocation as FacilityLocation
    from dsubmod.functions.features import FeatureBased as FeatureBased
    from dsubmod.functions.features import ProbabilisticSetCover as ProbabilisticSetCover
    from dsubmod.functions.features import SetCover as SetCover
    from dsubmod.functions.graph_cut import GraphCut as GraphCut
    from dsubmod.functions.log_determinant import LogDeterminant as LogDeterminant
    from dsubmod.functions.measures import ConditionalGain as ConditionalGain
    from dsubmod.functions.measures import (
        ConditionalMutualInformation as ConditionalMutualInformation,
    )
    from dsubmod.functions.measures import MutualInformation as MutualInformation
    from dsubmod.functions.modular import Modular as Modular
    from dsubmod.functions.query import ConcaveOverModular as ConcaveOverModular
    from dsubmod.functions.query import FacilityLocationQuery as FacilityLocationQuery
    from dsubmod.functions.saturated_coverage import SaturatedCoverage as SaturatedCoverage
    from dsubmod.kernels.knn import knn_kernel as knn_kernel
    from dsubmod.optimize.selection import Selection as Selection
    from dsubmod.optimize.selection import load_selection as load_selection
    from dsubmod.scale import plan as plan
    from dsubmod.scale import select as select
    from dsubmod.scale.certify import certify as certify
    from dsubmod.sources.ids import Ids as Ids
    from dsubmod.sources.ids import RowNumbers as RowNumbers
    from dsubmod.sources.ingestion import ingest as ingest
    from dsubmod.workflow import run_workflow as run_workflow
    from dsubmod.workflow import workflow_status as workflow_status

__version__ = "0.4.0"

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
    "Ids": "sources.ids",
    "LogDeterminant": "functions.log_determinant",
    "Modular": "functions.modular",
    "MutualInformation": "functions.measures",
    "ProbabilisticSetCover": "functions.features",
    "RowNumbers": "sources.ids",
    "SaturatedCoverage": "functions.saturated_coverage",
    "Selection": "optimize.selection",
    "SetCover": "functions.features",
    "SetFunction": "functions.base",
    "certify": "scale.certify",
    "deduplicate": "curate.deduplication",
    "extract": "curate.extraction",
    "ingest": "sources.ingestion",
    "knn_kernel": "kernels.knn",
    "load_selection": "optimize.selection",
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

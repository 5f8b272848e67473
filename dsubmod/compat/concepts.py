"""Submodlib's functions on the concepts or features that each item holds."""

from itertools import chain
from operator import index
from typing import Any

import numpy as np

from dsubmod.compat.base import SetFunction
from dsubmod.compat.enums import FeatureBased, concave_name
from dsubmod.compat.inputs import Arguments, read_rows
from dsubmod.functions import features as native
from dsubmod.functions.base import BuiltIn
from dsubmod.kernels.checks import check_count
from dsubmod.optimize.values import numbers
from dsubmod.sources import resolve_items
from dsubmod.stores import Rows

__all__ = [
    "FeatureBasedFunction",
    "ProbabilisticSetCoverConditionalGainFunction",
    "ProbabilisticSetCoverConditionalMutualInformationFunction",
    "ProbabilisticSetCoverFunction",
    "ProbabilisticSetCoverMutualInformationFunction",
    "SetCoverConditionalGainFunction",
    "SetCoverConditionalMutualInformationFunction",
    "SetCoverFunction",
    "SetCoverMutualInformationFunction",
]


class SetCoverFunction(SetFunction):
    """Submodlib's form of `dsubmod.SetCover`."""

    def __init__(
        self,
        n: int,
        cover_set: Any,
        num_concepts: int,
        concept_weights: Any = None,
    ) -> None:
        function = _set_cover(n, cover_set, num_concepts, concept_weights)
        super().__init__(n, function, None)


class SetCoverMutualInformationFunction(SetFunction):
    """Submodlib's form of `dsubmod.SetCover` with a query."""

    def __init__(
        self,
        n: int,
        cover_set: Any,
        num_concepts: int,
        query_concepts: Any,
        concept_weights: Any = None,
    ) -> None:
        function = _set_cover(n, cover_set, num_concepts, concept_weights, query=query_concepts)
        super().__init__(n, function, None)


class SetCoverConditionalGainFunction(SetFunction):
    """Submodlib's form of `dsubmod.SetCover` with a private set."""

    def __init__(
        self,
        n: int,
        cover_set: Any,
        num_concepts: int,
        private_concepts: Any,
        concept_weights: Any = None,
    ) -> None:
        function = _set_cover(n, cover_set, num_concepts, concept_weights, private=private_concepts)
        super().__init__(n, function, None)


class SetCoverConditionalMutualInformationFunction(SetFunction):
    """Submodlib's form of `dsubmod.SetCover` with a query and a private set."""

    def __init__(
        self,
        n: int,
        cover_set: Any,
        num_concepts: int,
        query_concepts: Any,
        private_concepts: Any,
        concept_weights: Any = None,
    ) -> None:
        sets = {"query": query_concepts, "private": private_concepts}
        function = _set_cover(n, cover_set, num_concepts, concept_weights, **sets)
        super().__init__(n, function, None)


class ProbabilisticSetCoverFunction(SetFunction):
    """Submodlib's form of `dsubmod.ProbabilisticSetCover`."""

    def __init__(
        self,
        n: int,
        probs: Any,
        num_concepts: int,
        concept_weights: Any = None,
    ) -> None:
        function = _probable_cover(n, probs, num_concepts, concept_weights)
        super().__init__(n, function, None)


class ProbabilisticSetCoverMutualInformationFunction(SetFunction):
    """Submodlib's form of `dsubmod.ProbabilisticSetCover` with a query."""

    def __init__(
        self,
        n: int,
        num_concepts: int,
        probs: Any,
        query_concepts: Any,
        concept_weights: Any = None,
    ) -> None:
        function = _probable_cover(n, probs, num_concepts, concept_weights, query=query_concepts)
        super().__init__(n, function, None)


class ProbabilisticSetCoverConditionalGainFunction(SetFunction):
    """Submodlib's form of `dsubmod.ProbabilisticSetCover` with a private set."""

    def __init__(
        self,
        n: int,
        num_concepts: int,
        probs: Any,
        private_concepts: Any,
        concept_weights: Any = None,
    ) -> None:
        function = _probable_cover(
            n, probs, num_concepts, concept_weights, private=private_concepts
        )
        super().__init__(n, function, None)


class ProbabilisticSetCoverConditionalMutualInformationFunction(SetFunction):
    """Submodlib's form of `dsubmod.ProbabilisticSetCover` with a query and a private set."""

    def __init__(
        self,
        n: int,
        num_concepts: int,
        probs: Any,
        query_concepts: Any,
        private_concepts: Any,
        concept_weights: Any = None,
    ) -> None:
        sets = {"query": query_concepts, "private": private_concepts}
        function = _probable_cover(n, probs, num_concepts, concept_weights, **sets)
        super().__init__(n, function, None)


class FeatureBasedFunction(SetFunction):
    """Submodlib's form of `dsubmod.FeatureBased`, which first scales each feature to [0, 1].

    With `sparse`, `features` lists each item's (feature, value) pairs.
    """

    def __init__(
        self,
        n: int,
        features: Any,
        numFeatures: int,
        sparse: bool,
        featureWeights: Any = None,
        mode: Any = FeatureBased.logarithmic,
    ) -> None:
        concave, width = concave_name(mode), check_count("numFeatures", numFeatures, 1)
        if sparse and isinstance(features, list | tuple):
            pairs = [dict(entries) for entries in features]
            values = list(chain.from_iterable(entries.values() for entries in pairs))
            features = _listed("features", pairs, width, values)
        rows = _matrix("features", features, n, width, np.float64)
        rows = rows if isinstance(rows, np.ndarray) else rows.toarray()
        low, spread = rows.min(axis=0), np.ptp(rows, axis=0)
        scaled = (rows - low) / np.where(spread > 0, spread, 1)
        weights = _weights("featureWeights", featureWeights, width)
        super().__init__(n, native.FeatureBased(scaled, concave=concave, weights=weights), None)


def _set_cover(n: int, cover_set: Any, count: int, weights: Any, **sets: Any) -> BuiltIn:
    count = check_count("num_concepts", count, 1)
    rows = _matrix("cover_set", _listed("cover_set", cover_set, count), n, count)
    return native.SetCover(rows, **_cover_arguments(count, weights, sets))


def _probable_cover(n: int, probs: Any, count: int, weights: Any, **sets: Any) -> BuiltIn:
    count = check_count("num_concepts", count, 1)
    rows = _matrix("probs", probs, n, count)
    rows = rows if isinstance(probs, list) else rows.copy()
    return native.ProbabilisticSetCover(rows, **_cover_arguments(count, weights, sets))


def _cover_arguments(count: int, weights: Any, sets: dict[str, Any]) -> Arguments:
    chosen = {role: resolve_items(sets[role], None, count, f"{role}_concepts") for role in sets}
    return {"weights": _weights("concept_weights", weights, count), **chosen}


def _weights(name: str, weights: Any, count: int) -> np.ndarray | None:
    return None if weights is None else numbers(name, weights, None, count, "non-negative")


def _matrix(name: str, matrix: Any, n: int, width: int, dtype: Any = np.float32) -> Rows:
    rows = read_rows(name, matrix, n, dtype)
    if rows.shape[1] != width:
        raise ValueError(
            f"{name} has {rows.shape[1]:,} columns, but their count is given as {width}"
        )
    return rows


def _listed(name: str, lists: Any, width: int, values: Any = None) -> Rows:
    """CSR from a collection of column numbers per row."""
    from scipy.sparse import csr_array

    try:
        starts = np.cumsum([0, *map(len, lists)])
        columns = np.fromiter(map(index, chain.from_iterable(lists)), np.int64)
    except (TypeError, OverflowError):
        raise TypeError(f"{name} must hold a collection of whole numbers per item") from None
    outside = (columns < 0) | (columns >= width)
    if outside.any():
        row = np.searchsorted(starts, outside.argmax(), side="right") - 1
        raise ValueError(
            f"{name}: row {row} lists {columns[outside.argmax()]}; use 0 to {width - 1}"
        )
    values = np.ones(len(columns), np.float32) if values is None else values
    return csr_array((values, columns, starts), shape=(len(starts) - 1, width))

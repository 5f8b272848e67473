"""Submodlib's information measures on similarities: functions with a query or a private set."""

from typing import Any, NamedTuple

from dsubmod.compat import inputs, variants
from dsubmod.compat.base import SetFunction
from dsubmod.compat.enums import ConcaveOverModular, concave_name
from dsubmod.functions.facility_location import FacilityLocation
from dsubmod.functions.graph_cut import GraphCut
from dsubmod.functions.query import FacilityLocationQuery
from dsubmod.kernels.checks import check_count, check_number

__all__ = [
    "ConcaveOverModularFunction",
    "FacilityLocationConditionalGainFunction",
    "FacilityLocationConditionalMutualInformationFunction",
    "FacilityLocationMutualInformationFunction",
    "FacilityLocationVariantMutualInformationFunction",
    "GraphCutConditionalGainFunction",
    "GraphCutMutualInformationFunction",
    "LogDeterminantConditionalGainFunction",
    "LogDeterminantConditionalMutualInformationFunction",
    "LogDeterminantMutualInformationFunction",
]


class _Set(NamedTuple):
    """A query or private set as Submodlib takes it: vectors, or their similarities to the items."""

    role: str
    size: int
    vectors: Any
    kernel: Any


def _source(n: int, data: Any, metric: str, sets: list[_Set], **kernels: Any) -> inputs.Arguments:
    """Native arguments from the kernels if all are given, and otherwise from the vectors."""
    sizes = {"data": n}
    for role, size, _, kernel in sets:
        count_name, least = ("num_queries", 1) if role == "query" else ("num_privates", 0)
        sizes[role], kernels[f"{role}_sijs"] = check_count(count_name, size, least), kernel
    if sizes.get("private") == 0:
        sets = [other for other in sets if other.role != "private"]
        kernels = {name: kernel for name, kernel in kernels.items() if "private" not in name}
    missing = [name for name, kernel in kernels.items() if kernel is None]
    if missing and data is None:
        raise ValueError(f"give data and the other vectors, or also {' and '.join(missing)}")
    if missing:
        for name, kernel in kernels.items():
            inputs.warn_ignored(name, kernel, f"{missing[0]} is not given")
        return inputs.from_data(data, metric, n) | {
            role: inputs.vectors(f"{role}Data", vectors, metric, size)
            for role, size, vectors, _ in sets
        }
    inputs.warn_ignored("data", data, "the kernels are given")
    source = {}
    for name, kernel in kernels.items():
        # A name says whose the rows and columns are; with one role, the rows are the items'.
        *_, rows, columns = ["data", *name.split("_")[:-1]]
        native_name = name.replace("sijs", "kernel").removeprefix("data_")
        source[native_name] = inputs.given_kernel(name, kernel, (sizes[rows], sizes[columns]))
    return source


class FacilityLocationMutualInformationFunction(SetFunction):
    """Submodlib's form of `dsubmod.FacilityLocation` with a query."""

    def __init__(
        self,
        n: int,
        num_queries: int,
        data_sijs: Any = None,
        query_sijs: Any = None,
        data: Any = None,
        queryData: Any = None,
        metric: str = "cosine",
        magnificationEta: float = 1,
    ) -> None:
        eta = check_number("magnificationEta", magnificationEta, 0)
        query = _Set("query", num_queries, queryData, query_sijs)
        source = _source(n, data, metric, [query], data_sijs=data_sijs)
        super().__init__(n, FacilityLocation(**source, eta=eta), None)


class FacilityLocationConditionalGainFunction(SetFunction):
    """Submodlib's form of `dsubmod.FacilityLocation` with a private set."""

    def __init__(
        self,
        n: int,
        num_privates: int,
        data_sijs: Any = None,
        private_sijs: Any = None,
        data: Any = None,
        privateData: Any = None,
        metric: str = "cosine",
        privacyHardness: float = 1,
    ) -> None:
        nu = check_number("privacyHardness", privacyHardness, 0)
        private = _Set("private", num_privates, privateData, private_sijs)
        source = _source(n, data, metric, [private], data_sijs=data_sijs)
        super().__init__(n, FacilityLocation(**source, nu=nu), None)


class FacilityLocationConditionalMutualInformationFunction(SetFunction):
    """Submodlib's form of `dsubmod.FacilityLocation` with a query and a private set."""

    def __init__(
        self,
        n: int,
        num_queries: int,
        num_privates: int,
        data_sijs: Any = None,
        query_sijs: Any = None,
        private_sijs: Any = None,
        data: Any = None,
        queryData: Any = None,
        privateData: Any = None,
        metric: str = "cosine",
        magnificationEta: float = 1,
        privacyHardness: float = 1,
    ) -> None:
        eta = check_number("magnificationEta", magnificationEta, 0)
        nu = check_number("privacyHardness", privacyHardness, 0)
        query = _Set("query", num_queries, queryData, query_sijs)
        private = _Set("private", num_privates, privateData, private_sijs)
        source = _source(n, data, metric, [query, private], data_sijs=data_sijs)
        super().__init__(n, FacilityLocation(**source, eta=eta, nu=nu), None)


class FacilityLocationVariantMutualInformationFunction(SetFunction):
    """Submodlib's form of `dsubmod.FacilityLocationQuery`."""

    def __init__(
        self,
        n: int,
        num_queries: int,
        query_sijs: Any = None,
        data: Any = None,
        queryData: Any = None,
        metric: str = "cosine",
        queryDiversityEta: float = 1,
    ) -> None:
        eta = check_number("queryDiversityEta", queryDiversityEta, 0)
        source = _source(n, data, metric, [_Set("query", num_queries, queryData, query_sijs)])
        super().__init__(n, FacilityLocationQuery(**source, eta=eta), None)


class ConcaveOverModularFunction(SetFunction):
    """Submodlib's form of `dsubmod.ConcaveOverModular`, on signed similarities."""

    def __init__(
        self,
        n: int,
        num_queries: int,
        query_sijs: Any = None,
        data: Any = None,
        queryData: Any = None,
        metric: str = "cosine",
        queryDiversityEta: float = 1,
        mode: Any = ConcaveOverModular.logarithmic,
    ) -> None:
        eta = check_number("queryDiversityEta", queryDiversityEta, 0)
        source = _source(n, data, metric, [_Set("query", num_queries, queryData, query_sijs)])
        function = variants.ConcaveOverModular(**source, concave=concave_name(mode), eta=eta)
        super().__init__(n, function, None)


class GraphCutMutualInformationFunction(SetFunction):
    """Submodlib's form of `dsubmod.GraphCut` with a query: the sum of similarities to it."""

    def __init__(
        self,
        n: int,
        num_queries: int,
        query_sijs: Any = None,
        data: Any = None,
        queryData: Any = None,
        metric: str = "cosine",
    ) -> None:
        source = _source(n, data, metric, [_Set("query", num_queries, queryData, query_sijs)])
        super().__init__(n, GraphCut(**source, lam=0.5), None)


class GraphCutConditionalGainFunction(SetFunction):
    """Submodlib's form of `dsubmod.GraphCut` with a private set."""

    def __init__(
        self,
        n: int,
        num_privates: int,
        lambdaVal: float,
        data_sijs: Any = None,
        private_sijs: Any = None,
        data: Any = None,
        privateData: Any = None,
        metric: str = "cosine",
        privacyHardness: float = 1,
    ) -> None:
        lam = check_number("lambdaVal", lambdaVal, 0)
        nu = check_number("privacyHardness", privacyHardness, 0)
        private = _Set("private", num_privates, privateData, private_sijs)
        source = _source(n, data, metric, [private], data_sijs=data_sijs)
        super().__init__(n, GraphCut(**source, lam=lam, nu=nu), None)
        self._read_one_way(source, transposed=False)


class LogDeterminantMutualInformationFunction(SetFunction):
    """Submodlib's form of `dsubmod.LogDeterminant` with a query."""

    def __init__(
        self,
        n: int,
        num_queries: int,
        lambdaVal: float,
        data_sijs: Any = None,
        query_sijs: Any = None,
        query_query_sijs: Any = None,
        data: Any = None,
        queryData: Any = None,
        metric: str = "cosine",
        magnificationEta: float = 1,
    ) -> None:
        ridge = check_number("lambdaVal", lambdaVal, 0)
        eta = check_number("magnificationEta", magnificationEta, 0)
        query = _Set("query", num_queries, queryData, query_sijs)
        source = _source(
            n, data, metric, [query], data_sijs=data_sijs, query_query_sijs=query_query_sijs
        )
        super().__init__(n, variants.LogDeterminant(**source, ridge=ridge, eta=eta), None)
        self._read_one_way(source, transposed=True)


class LogDeterminantConditionalGainFunction(SetFunction):
    """Submodlib's form of `dsubmod.LogDeterminant` with a private set."""

    def __init__(
        self,
        n: int,
        num_privates: int,
        lambdaVal: float,
        data_sijs: Any = None,
        private_sijs: Any = None,
        private_private_sijs: Any = None,
        data: Any = None,
        privateData: Any = None,
        metric: str = "cosine",
        privacyHardness: float = 1,
    ) -> None:
        ridge = check_number("lambdaVal", lambdaVal, 0)
        nu = check_number("privacyHardness", privacyHardness, 0)
        private = _Set("private", num_privates, privateData, private_sijs)
        kernels = {"data_sijs": data_sijs, "private_private_sijs": private_private_sijs}
        source = _source(n, data, metric, [private], **kernels)
        super().__init__(n, variants.LogDeterminant(**source, ridge=ridge, nu=nu), None)
        self._read_one_way(source, transposed=True)


class LogDeterminantConditionalMutualInformationFunction(SetFunction):
    """Submodlib's form of `dsubmod.LogDeterminant` with a query and a private set."""

    def __init__(
        self,
        n: int,
        num_queries: int,
        num_privates: int,
        lambdaVal: float,
        data_sijs: Any = None,
        query_sijs: Any = None,
        query_query_sijs: Any = None,
        private_sijs: Any = None,
        private_private_sijs: Any = None,
        query_private_sijs: Any = None,
        data: Any = None,
        queryData: Any = None,
        privateData: Any = None,
        metric: str = "cosine",
        magnificationEta: float = 1,
        privacyHardness: float = 1,
    ) -> None:
        ridge = check_number("lambdaVal", lambdaVal, 0)
        eta = check_number("magnificationEta", magnificationEta, 0)
        nu = check_number("privacyHardness", privacyHardness, 0)
        query = _Set("query", num_queries, queryData, query_sijs)
        private = _Set("private", num_privates, privateData, private_sijs)
        source = _source(
            n, data, metric, [query, private], data_sijs=data_sijs,
            query_query_sijs=query_query_sijs, private_private_sijs=private_private_sijs,
            query_private_sijs=query_private_sijs,
        )  # fmt: skip
        super().__init__(n, variants.LogDeterminant(**source, ridge=ridge, eta=eta, nu=nu), None)
        self._read_one_way(source, transposed=True)

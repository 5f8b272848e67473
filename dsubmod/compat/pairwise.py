"""Submodlib's functions on similarities among the items, in dense, sparse and clustered modes."""

from typing import Any

import numpy as np

from dsubmod.compat import inputs, variants
from dsubmod.compat.base import SetFunction
from dsubmod.functions.facility_location import FacilityLocation
from dsubmod.functions.graph_cut import GraphCut
from dsubmod.functions.modular import Modular
from dsubmod.kernels.checks import check_choice, check_count, check_number
from dsubmod.kernels.distances import warn_if_distances
from dsubmod.kernels.metric import squared_norms

__all__ = [
    "ClusteredFunction",
    "DisparityMinFunction",
    "DisparitySumFunction",
    "FacilityLocationFunction",
    "GraphCutFunction",
    "LogDeterminantFunction",
]


class FacilityLocationFunction(SetFunction):
    """Submodlib's form of `dsubmod.FacilityLocation`. The last two arguments have no effect."""

    def __init__(
        self,
        n: int,
        mode: str,
        separate_rep: bool | None = None,
        n_rep: int | None = None,
        sijs: Any = None,
        data: Any = None,
        data_rep: Any = None,
        num_clusters: int | None = None,
        cluster_labels: Any = None,
        metric: str = "cosine",
        num_neighbors: int | None = None,
        create_dense_cpp_kernel_in_python: bool = True,
        pybind_mode: str = "array",
    ) -> None:
        check_choice("mode", mode, ("dense", "sparse", "clustered"))
        n_rep, labels = _represented_count(separate_rep, n_rep, data_rep, mode), None
        if mode == "clustered":
            if sijs is not None:
                raise ValueError("mode='clustered' builds its own kernels; give data, not sijs")
            source = inputs.from_data(data, metric, n)
            labels = inputs.cluster_labels(data, cluster_labels, num_clusters, "cluster_labels")
        elif n_rep is None:
            source = inputs.from_mode(n, mode, sijs, data, metric, num_neighbors)
        elif sijs is not None:
            inputs.warn_ignored("data", data, "sijs is given")
            source = {"kernel": inputs.given_kernel("sijs", sijs, (n_rep, n))}
        else:
            source = inputs.from_data(data, metric, n)
            source["represented"] = inputs.vectors("data_rep", data_rep, metric, n_rep)
        super().__init__(n, FacilityLocation(**source), labels)


class GraphCutFunction(SetFunction):
    """Submodlib's form of `dsubmod.GraphCut`.

    `ggsijs` compares the items with one another, and `mgsijs` the represented items with them.
    """

    def __init__(
        self,
        n: int,
        mode: str,
        lambdaVal: float,
        separate_rep: bool | None = None,
        n_rep: int | None = None,
        mgsijs: Any = None,
        ggsijs: Any = None,
        data: Any = None,
        data_rep: Any = None,
        metric: str = "cosine",
        num_neighbors: int | None = None,
    ) -> None:
        lam = check_number("lambdaVal", lambdaVal, 0)
        n_rep = _represented_count(separate_rep, n_rep, data_rep, mode)
        if n_rep is None:
            if mgsijs is not None and ggsijs is not None:
                raise ValueError("give mgsijs or ggsijs; both only with separate_rep=True")
            name, kernel = ("ggsijs", ggsijs) if mgsijs is None else ("mgsijs", mgsijs)
            source = inputs.from_mode(n, mode, kernel, data, metric, num_neighbors, name)
            super().__init__(n, GraphCut(**source, lam=lam), None)
            self._read_one_way(source, transposed=True)
            return
        if mgsijs is None or ggsijs is None:
            source = inputs.from_data(data, metric, n)
        if mgsijs is None:
            represented = inputs.vectors("data_rep", data_rep, metric, n_rep)
            if ggsijs is None:
                super().__init__(n, GraphCut(**source, represented=represented, lam=lam), None)
                return
            mgsijs = inputs.dense_similarities(source, represented)
        if ggsijs is None:
            ggsijs = inputs.dense_similarities(source)
        outer = inputs.given_kernel("mgsijs", mgsijs, (n_rep, n))
        warn_if_distances("mgsijs", outer)
        inner = inputs.given_kernel("ggsijs", ggsijs, (n, n))
        # The native function has one kernel; the scores swap its first sum for the other's.
        scores = outer.sum(axis=0, dtype=np.float64) - inner.sum(axis=0, dtype=np.float64)
        cut, swap = GraphCut(kernel=inner, lam=lam), Modular(scores)
        super().__init__(n, cut + swap, None)
        self._one_way = variants.one_way(cut, inner, transposed=True) + swap


class LogDeterminantFunction(SetFunction):
    """Submodlib's form of `dsubmod.LogDeterminant`; `lambdaVal` is the ridge."""

    def __init__(
        self,
        n: int,
        mode: str,
        lambdaVal: float,
        sijs: Any = None,
        data: Any = None,
        metric: str = "cosine",
        num_neighbors: int | None = None,
    ) -> None:
        ridge = check_number("lambdaVal", lambdaVal, 0)
        source = inputs.from_mode(n, mode, sijs, data, metric, num_neighbors)
        super().__init__(n, variants.LogDeterminant(**source, ridge=ridge), None)
        self._read_one_way(source, transposed=True)


class DisparitySumFunction(SetFunction):
    """Submodlib's form of `dsubmod.DisparitySum`, with the distance 1 - similarity."""

    _gains_grow = True

    def __init__(
        self,
        n: int,
        mode: str,
        sijs: Any = None,
        data: Any = None,
        metric: str = "cosine",
        num_neighbors: int | None = None,
    ) -> None:
        source = inputs.from_mode(n, mode, sijs, data, metric, num_neighbors)
        super().__init__(n, variants.DisparitySum(**source), None)
        self._read_one_way(source, transposed=mode == "sparse")
        self._surplus = _half_own_distances(source)


class DisparityMinFunction(SetFunction):
    """Submodlib's form of `dsubmod.DisparityMin`, with the distance 1 - similarity, at most 1."""

    _gains_grow = True

    def __init__(
        self,
        n: int,
        mode: str,
        sijs: Any = None,
        data: Any = None,
        metric: str = "cosine",
        num_neighbors: int | None = None,
    ) -> None:
        source = inputs.from_mode(n, mode, sijs, data, metric, num_neighbors)
        super().__init__(n, variants.DisparityMin(**source), None)
        if mode == "dense" and sijs is not None:
            self._read_one_way({"kernel": source["kernel"].clip(0)}, transposed=False)


class ClusteredFunction(SetFunction):
    """Submodlib's form of `dsubmod.Clustered`. Both modes keep one kernel per cluster."""

    def __init__(
        self,
        n: int,
        f_name: str,
        data: Any,
        mode: str,
        cluster_lab: Any = None,
        num_clusters: int | None = None,
        metric: str = "cosine",
        lambdaVal: float = 1,
    ) -> None:
        check_choice("mode", mode, ("single", "multi"))
        weight = check_number("lambdaVal", lambdaVal, 0)
        families: dict[str, tuple[type, inputs.Arguments]] = {
            "FacilityLocation": (FacilityLocation, {}),
            "GraphCut": (GraphCut, {"lam": weight}),
            "LogDeterminant": (variants.LogDeterminant, {"ridge": weight}),
            "DisparitySum": (variants.DisparitySum, {}),
            "DisparityMin": (variants.DisparityMin, {}),
        }
        family, own = families[check_choice("f_name", f_name, families)]
        source = inputs.from_data(data, metric, n)
        labels = inputs.cluster_labels(data, cluster_lab, num_clusters, "cluster_lab")
        super().__init__(n, family(**source, **own), labels)
        self._gains_grow = f_name.startswith("Disparity")
        if f_name == "DisparitySum":
            self._surplus = _half_own_distances(source)


def _represented_count(separate_rep: Any, n_rep: Any, data_rep: Any, mode: str) -> int | None:
    if not separate_rep:
        inputs.warn_ignored("data_rep", data_rep, "separate_rep is not True")
        return None
    if mode != "dense":
        raise ValueError(f"separate_rep=True needs mode='dense', not {mode!r}")
    return check_count("n_rep", n_rep, 1)


def _half_own_distances(source: inputs.Arguments) -> np.ndarray | None:
    """Submodlib's `evaluate` halves the sum over ordered pairs, so the diagonal counts too."""
    if source.get("metric") == "euclidean":
        return None
    own = source["kernel"].diagonal() if "kernel" in source else squared_norms(source["data"])
    return (1 - own.astype(np.float64)) / 2

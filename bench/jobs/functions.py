"""Every set function on the same inputs, as dsubmod and as Submodlib spell it."""

import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import dsubmod as ds
from bench.jobs import Record
from bench.jobs.ours import import_everything, record_selection
from bench.jobs.paper import load_library, record_picks

_N_CONDITIONING_ROWS = 10
_N_CLUSTERS = 10
_CONCEPTS_PER_ITEM = 8
_LAM = 0.4


class Inputs:
    """Rows, and the queries, labels and concepts that are made from them."""

    def __init__(self, data: str) -> None:
        self.rows = np.load(data)
        self.n_items, n_features = self.rows.shape
        random = np.random.default_rng(0)
        # Midpoints of pairs of items: like the data, but not in it.
        pairs = random.integers(self.n_items, size=(2, _N_CONDITIONING_ROWS, 2))
        self.query, self.private = self.rows[pairs].mean(axis=2)
        centres = self.rows[random.choice(self.n_items, _N_CLUSTERS, replace=False)]
        self.labels = (self.rows @ centres.T).argmax(axis=1)
        self.scores = random.random(self.n_items)
        # About one concept for every two items, so that no budget here covers them all.
        n_bits = max(2, self.n_items.bit_length() - 5)
        self._planes = random.standard_normal((_CONCEPTS_PER_ITEM, n_features, n_bits), np.float32)
        self.n_concepts = _CONCEPTS_PER_ITEM << n_bits
        self.weights = random.uniform(0.5, 1.5, self.n_concepts)
        self.query_concepts = list(range(0, self.n_concepts, 2))
        self.private_concepts = list(range(0, self.n_concepts, 3))

    @cached_property
    def probabilities(self) -> Any:
        """An item's concepts are its cells among random hyperplanes, surer far from a border."""
        from scipy.sparse import csr_array

        concepts, margins = [], []
        for number, planes in enumerate(self._planes):
            sides, n_bits = self.rows @ planes, planes.shape[1]
            concepts.append((number << n_bits) + (sides > 0) @ (1 << np.arange(n_bits)))
            margins.append(np.abs(sides).min(axis=1))
        chances = 0.2 + 0.7 * np.tanh(4 * np.column_stack(margins).ravel())
        starts = np.arange(self.n_items + 1) * _CONCEPTS_PER_ITEM
        shape = (self.n_items, self.n_concepts)
        return csr_array((chances, np.column_stack(concepts).ravel(), starts), shape)

    @cached_property
    def cover(self) -> Any:
        return self.probabilities.sign()

    @cached_property
    def features(self) -> np.ndarray:
        return np.maximum(self.rows, 0)


class Case(NamedTuple):
    """How to build a function from `Inputs`, and what Submodlib calls it."""

    build: Callable[[Inputs], Any]
    submodlib_class: str | None = None
    submodular: bool = True  # else Submodlib too must run naive greedy
    needs: str = "rows"  # the input that is made before the clock starts


def _with_measures(name: str, family: str, needs: str = "rows", **fixed: Any) -> dict[str, Case]:
    """Return a family's plain function and its three information measures."""

    def case(measure: str, *sets: str) -> Case:
        def build(inputs: Inputs) -> Any:
            suffix, extra = ("", fixed) if needs == "rows" else ("_concepts", {})
            given = {role: getattr(inputs, role + suffix) for role in sets}
            if suffix:
                given["weights"] = inputs.weights
            return getattr(ds, family)(getattr(inputs, needs), **given, **extra)

        submodular = not (family == "LogDeterminant" and "query" in sets)
        return Case(build, f"{family}{measure}Function", submodular, needs)

    return {
        name: case(""),
        f"{name}-mi": case("MutualInformation", "query"),
        f"{name}-cg": case("ConditionalGain", "private"),
        f"{name}-cmi": case("ConditionalMutualInformation", "query", "private"),
    }


CASES = {
    **_with_measures("facility-location", "FacilityLocation"),
    "facility-location-query": Case(
        lambda x: ds.FacilityLocationQuery(x.rows, query=x.query),
        "FacilityLocationVariantMutualInformationFunction",
    ),
    **_with_measures("graph-cut", "GraphCut", lam=_LAM),
    **_with_measures("log-determinant", "LogDeterminant"),
    "concave-over-modular": Case(
        lambda x: ds.ConcaveOverModular(x.rows, metric="euclidean", query=x.query, concave="log"),
        "ConcaveOverModularFunction",
    ),
    **_with_measures("set-cover", "SetCover", "cover"),
    **_with_measures("probabilistic-set-cover", "ProbabilisticSetCover", "probabilities"),
    "feature-based": Case(
        lambda x: ds.FeatureBased(x.features, concave="log"),
        "FeatureBasedFunction",
        needs="features",
    ),
    "disparity-sum": Case(lambda x: ds.DisparitySum(x.rows), "DisparitySumFunction", False),
    "disparity-min": Case(lambda x: ds.DisparityMin(x.rows), "DisparityMinFunction", False),
    "disparity-min-sum": Case(lambda x: ds.DisparityMinSum(x.rows)),
    "saturated-coverage": Case(lambda x: ds.SaturatedCoverage(x.rows, alpha=0.1)),
    "clustered": Case(
        lambda x: ds.Clustered(ds.FacilityLocation(x.rows), labels=x.labels), "ClusteredFunction"
    ),
    "mixture": Case(lambda x: 0.7 * ds.FacilityLocation(x.rows) + 0.3 * ds.Modular(x.scores)),
}
del CASES["graph-cut-cmi"]  # equal to graph-cut-mi


def _prepare(name: str, data: str) -> Inputs:
    import_everything()
    inputs = Inputs(data)
    getattr(inputs, CASES[name].needs)
    return inputs


def maximize(record: Record, name: str, data: str, budget: int) -> None:
    inputs = _prepare(name, data)
    with record.timed():
        selection = CASES[name].build(inputs).maximize(budget)
    record.save(picks=selection.indices)


def select(record: Record, name: str, data: str, budget: int) -> None:
    inputs = _prepare(name, data)
    with record.timed():
        selection = ds.select(CASES[name].build(inputs), budget)
    record_selection(record, selection)


def partitioned_share(record: Record, name: str, data: str, budgets: list[int]) -> None:
    """Find how far the partitioned plan gets from a random subset's value to `maximize`'s."""
    inputs = _prepare(name, data)
    function = CASES[name].build(inputs)
    greedy_order = function.maximize(max(budgets)).indices
    random = np.random.default_rng(0)
    for budget in budgets:
        with record.timed():
            picks = ds.select(function, budget, strategy="partitioned").indices
        subsets = [random.choice(inputs.n_items, budget, replace=False) for _ in range(5)]
        floor = np.mean([function.evaluate(subset) for subset in subsets])
        ceiling = function.evaluate(greedy_order[:budget])
        record.facts[f"share at {budget}"] = (function.evaluate(picks) - floor) / (ceiling - floor)


def submodlib_program(record: Record, library: str, name: str, data: str, budget: int) -> None:
    case, inputs = CASES[name], Inputs(data)
    constructor = getattr(load_library(library), str(case.submodlib_class))
    arguments = _submodlib_arguments(constructor, inputs)
    optimizer = "LazyGreedy" if case.submodular else "NaiveGreedy"
    with record.timed():
        picks = constructor(**arguments).maximize(budget, optimizer, show_progress=False)
    record_picks(record, picks)


def _submodlib_arguments(constructor: type, inputs: Inputs) -> dict[str, Any]:
    """Fill a class's parameters by name, in the forms that Submodlib insists on."""
    takes, name = inspect.signature(constructor).parameters, constructor.__name__
    offered = {
        "n": inputs.n_items,
        "data": inputs.rows,
        "lambdaVal": _LAM if name.startswith("GraphCut") else 1,
        "queryData": inputs.query,
        "num_queries": len(inputs.query),
        "privateData": inputs.private,
        "num_privates": len(inputs.private),
        "num_concepts": inputs.n_concepts,
        "concept_weights": inputs.weights.tolist(),
        "query_concepts": set(inputs.query_concepts),
        "private_concepts": set(inputs.private_concepts),
    }
    if "f_name" in takes:
        offered.update(f_name="FacilityLocation", mode="multi", num_clusters=_N_CLUSTERS)
        offered["cluster_lab"] = inputs.labels.tolist()
    elif "num_neighbors" in takes:
        offered["mode"] = "dense"
    elif name == "ConcaveOverModularFunction":
        offered["metric"] = "euclidean"  # Submodlib hangs once signed cosines sum to below -1
    elif "cover_set" in takes:
        concepts = inputs.cover.indices.reshape(inputs.n_items, -1)
        offered["cover_set"] = [set(row) for row in concepts.tolist()]
    elif "probs" in takes:
        offered["probs"] = inputs.probabilities.toarray().tolist()
    elif "features" in takes:
        offered.update(features=inputs.features, numFeatures=inputs.rows.shape[1], sparse=False)
    return {key: value for key, value in offered.items() if key in takes}

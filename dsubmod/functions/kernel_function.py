"""The base of the families that are defined on similarities between items."""

from __future__ import annotations

from typing import Any

from dsubmod.functions.base import Compiled, Cost, distinct, lazy
from dsubmod.optimize.reference import Reference
from dsubmod.optimize.similarity import Similarity, Vectors
from dsubmod.stores import GroundSet


class KernelFunction(Compiled):
    _similarity: Similarity
    _query: Reference | None = None
    _private: Reference | None = None
    _sparse_refusal: str | None = None  # why a sparse kernel has no meaning for the family
    _needs_square = True

    def __init__(self, similarity: Similarity) -> None:
        self._similarity = similarity
        self._ground = None if similarity.vectors is None else similarity.vectors.ground
        if self._sparse_refusal and similarity.sparse:
            raise ValueError(
                f"{self._name} cannot use a sparse or kNN kernel: {self._sparse_refusal}; give the "
                "data, from which it needs no n x n kernel"
            )
        if self._needs_square and similarity.separate and similarity.vectors is not similarity:
            raise ValueError(
                f"{self._name} compares picks with one another, so its kernel must be square, "
                f"not {similarity.n_represented:,} x {similarity.n_items:,}"
            )

    @lazy
    def n_items(self) -> int:
        return self._similarity.n_items

    @property
    def gamma(self) -> float | None:
        """The gamma of the euclidean similarity exp(-gamma * distance); None for other metrics."""
        vectors = self._similarity.vectors
        return vectors.metric.gamma if vectors is not None and vectors.name == "euclidean" else None

    def _references(self) -> list[Reference]:
        return [reference for reference in (self._query, self._private) if reference is not None]

    def _reference_cost(self, n_items: int) -> Cost:
        return sum((reference.cost(n_items) for reference in self._references()), Cost(0, 0))

    def _prepare(self, **options: Any) -> None:
        self._similarity.prepare(**options)
        for reference in self._references():
            reference.rows()

    def _inputs(self) -> list[GroundSet]:
        of_references = [source for ref in self._references() for source in ref.inputs()]
        return distinct([*self._similarity.inputs(), *of_references])

    def _represented_inputs(self) -> list[GroundSet]:
        return [self._similarity.others] if isinstance(self._similarity, Vectors) else []

    def _separate_inputs(self) -> list[tuple[Similarity, list[GroundSet]]]:
        return [(self._similarity, self._represented_inputs())] if self._similarity.separate else []

    def _by_index(self) -> bool:
        return not isinstance(self._similarity, Vectors)

    def _lead(self) -> Similarity:
        return self._similarity

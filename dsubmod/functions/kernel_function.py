"""The base of the families that are defined on similarities between items."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from dsubmod.functions.base import BuiltIn
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.model import Model, Needs, SeparateSet, model_of
from dsubmod.optimize.node import distinct, lazy
from dsubmod.optimize.reference import Reference
from dsubmod.optimize.scope import Similarity
from dsubmod.optimize.similarity import Vectors
from dsubmod.stores import GroundSet


class KernelFunction(BuiltIn):
    @property
    def gamma(self) -> float | None:
        """The gamma of the euclidean similarity exp(-gamma * distance); None for other metrics."""
        lead = model_of(self).lead
        vectors = None if lead is None else lead.vectors
        return vectors.metric.gamma if vectors is not None and vectors.name == "euclidean" else None


@dataclass(eq=False, kw_only=True)
class KernelModel(Model):
    similarity: Similarity
    query: Reference | None = None
    private: Reference | None = None

    def __post_init__(self) -> None:
        self.lead, vectors = self.similarity, self.similarity.vectors
        self.ground = None if vectors is None else vectors.ground

    @lazy
    def n_items(self) -> int:
        return self.similarity.n_items

    def references(self) -> list[Reference]:
        return [reference for reference in (self.query, self.private) if reference is not None]

    def reference_cost(self, n_items: int) -> Cost:
        return sum((reference.cost(n_items) for reference in self.references()), Cost(0, 0))

    def prepare(self, **options: Any) -> None:
        self.similarity.prepare(**options)
        for reference in self.references():
            reference.rows()

    def represented_inputs(self) -> tuple[GroundSet, ...]:
        return (self.similarity.others,) if isinstance(self.similarity, Vectors) else ()

    def needs(self) -> Needs:
        similarity = self.similarity
        of_references = [source for ref in self.references() for source in ref.inputs()]
        represented = SeparateSet(similarity, self.represented_inputs())
        return Needs(
            inputs=distinct([*similarity.inputs(), *of_references]),
            separate=(represented,) if similarity.separate else (),
            by_index=not isinstance(similarity, Vectors),
        )


def check_pairs(name: str, similarity: Similarity, dense_because: str | None = None) -> None:
    """Refuse a kernel on which the function `name` cannot compare picks with one another."""
    if dense_because and similarity.thinned:
        raise ValueError(
            f"{name} cannot use a sparse or kNN kernel: {dense_because}; give the data, from which "
            "it needs no n x n kernel"
        )
    if similarity.separate and similarity.vectors is not similarity:
        raise ValueError(
            f"{name} compares picks with one another, so its kernel must be square, "
            f"not {similarity.n_represented:,} x {similarity.n_items:,}"
        )

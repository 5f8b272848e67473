"""The pieces that a model is made of, whose data can be exchanged for stand-ins."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Self, TypeVar, cast

from dsubmod.stores import GroundSet

Value = TypeVar("Value")


def lazy(compute: Callable[[Any], Value]) -> Value:
    """A cached property, which type checkers see as the plain attribute that it overrides."""
    return cast(Value, cached_property(compute))


class Node:
    """A model or a piece of one. Attributes may be ground sets, nodes, or tuples of those."""

    def with_inputs(self, replace: Callable[[GroundSet], GroundSet], done: dict[int, Any]) -> Self:
        """A copy in which every ground set is replaced. Parts that were shared stay shared."""

        def convert(value: Any) -> Any:
            if isinstance(value, tuple) and not hasattr(value, "_fields"):
                return tuple(map(convert, value))
            if not isinstance(value, GroundSet | Node):
                return value
            if id(value) not in done:
                done[id(value)] = (
                    value.with_inputs(replace, done) if isinstance(value, Node) else replace(value)
                )
            return done[id(value)]

        clone = copy.copy(self)
        vars(clone).update({name: convert(value) for name, value in vars(self).items()})
        return clone


def distinct(values: Iterable[Any]) -> tuple[Any, ...]:
    """The values in order, without repeats of one object."""
    return tuple({id(value): value for value in values}.values())

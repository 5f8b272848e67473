"""The options that differ by item, as one more input that travels with the rows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dsubmod.optimize.large_problem import LargeProblem
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.values import from_digits, to_digits
from dsubmod.runtime import Arrays
from dsubmod.shuffle.parts import Part
from dsubmod.sources.columns import Column, ColumnGround, Listed, Mapped
from dsubmod.stores import GroundSet

STATE, _GROUP, _COST = 0, slice(1, 4), slice(4, 7)  # its columns
FREE, EXCLUDED, HELD = range(3)  # an item's state


def options_input(problem: Problem, forced: bool) -> GroundSet | None:
    """The input, whose rows are made as tasks read them; if `forced`, even without options."""
    assert isinstance(problem, LargeProblem)
    given: dict[str, Any] = {"groups": problem.quotas and problem.quotas.groups}
    given["costs"] = problem.costs
    columns: dict[str, Column] = {name: of for name, of in given.items() if of is not None}
    if not (forced or columns or len(problem.initial) or problem.n_excluded):
        return None
    held = Listed(problem.initial, problem.n_items)
    rows = partial(_rows, list(columns), problem.budget)
    return ColumnGround(Mapped(rows, held, problem.barred, *columns.values()), "options")


def _rows(
    names: list[str], budget: float, held: np.ndarray, barred: np.ndarray, *values: np.ndarray
) -> np.ndarray:
    given = dict(zip(names, values, strict=True))
    width = _COST.stop if "costs" in given else _GROUP.stop if given else 1
    table = np.zeros((len(held), width), np.float32)
    if "groups" in given:
        table[:, _GROUP] = to_digits(given["groups"])
    if "costs" in given:
        table[:, _COST] = to_digits(given["costs"])
        barred = barred | (given["costs"] > budget)
    table[:, STATE] = np.where(held, HELD, np.where(barred, EXCLUDED, FREE))
    return table


def groups_in(options: np.ndarray) -> np.ndarray:
    return from_digits(options[:, _GROUP]).astype(np.int32)


def costs_in(options: np.ndarray) -> np.ndarray:
    return from_digits(options[:, _COST])


def described(part: Part, slot: int) -> Arrays:
    """Some free items with their labels and costs, as far as the options hold those."""
    options = part.rows.get(slot, np.empty((0, 0)))
    return {
        "items": part.items,
        "groups": groups_in(options) if options.shape[1] >= _GROUP.stop else np.empty(0, np.int32),
        "costs": costs_in(options) if options.shape[1] >= _COST.stop else np.empty(0),
    }


def learn(problem: Problem, results: Sequence[Arrays]) -> None:
    """Spare the driver a pass over the stored columns for what tasks have `described`."""
    if results and isinstance(problem, LargeProblem):
        joined = (
            np.concatenate([of[key] for of in results]) for key in ("items", "groups", "costs")
        )
        problem.learn(*joined)

"""A problem whose options stay where they are, so that the driver holds nothing for each item.

It answers from totals that one pass collects, from further passes that keep a budget's worth of
items, and by looking up the candidates. What `on` returns is a plain `Problem`, fit for a task.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from dsubmod.optimize.problem import Problem, Reserve, cheapest, ranks_in_label
from dsubmod.shuffle.items import uniform
from dsubmod.sources import union
from dsubmod.sources.columns import Column, Listed, Remembered

_SAMPLE_STREAM = 0x5A3F  # apart from those that the same seed gives the selection
_SAMPLE_MARGIN, _SAMPLE_EXTRA = 4, 64  # times what is wanted, and more: too few are then unheard of


class Census(NamedTuple):
    """Totals over the items that were allowed at the outset."""

    held: np.ndarray  # the initial items then
    sizes: np.ndarray  # by label; one entry without quotas
    n_barred: int
    mean_cost: float
    mean_inverse_cost: float


@dataclass(frozen=True, eq=False, kw_only=True)
class LargeProblem(Problem):
    """Its `costs` and its quotas' `groups` are `Column`s. The user's exclusions are `barred`."""

    barred: Column
    census: Census

    @classmethod
    def of(cls, *, barred: Column, costs: Column | None, **rest: Any) -> Self:
        quotas = rest.pop("quotas", None)
        blank = cls(
            excluded=np.empty(0, np.int64),
            barred=_remembered(barred),
            costs=None if costs is None else _remembered(costs),
            quotas=quotas and replace(quotas, groups=_remembered(quotas.groups)),
            census=Census(rest["initial"], np.zeros(1, np.int64), 0, 1, 1),
            **rest,
        )
        return replace(blank, census=blank._count())

    def _count(self) -> Census:
        barred = self.barred
        if isinstance(barred, Listed):
            n_barred = len(barred.items)
        else:
            n_barred = sum(int(np.count_nonzero(block)) for _, block in barred.blocks())
        if self.quotas is None and self.costs is None:
            n_free = self.n_items - n_barred - np.count_nonzero(~barred[self.initial])
            return Census(self.initial, np.array([n_free]), n_barred, 1, 1)
        sizes = np.zeros(1 if self.quotas is None else len(self.quotas.labels), np.int64)
        total = inverse = 0.0
        for _, groups, costs in self.free_blocks():
            sizes += np.bincount(groups, minlength=len(sizes))
            total, inverse = total + costs.sum(), inverse + (1 / costs).sum()
        count = max(sizes.sum(), 1)
        return Census(self.initial, sizes, n_barred, total / count, inverse / count)

    def _allowed_blocks(self) -> Iterator[np.ndarray]:
        listed = Listed(union(self.initial, self.excluded), self.n_items)
        return (
            ~(barred | listed.read(at, at + len(barred))) for at, barred in self.barred.blocks()
        )

    def learn(self, items: np.ndarray, groups: np.ndarray, costs: np.ndarray) -> None:
        """Take the options of some allowed items from the tasks that read them."""
        columns = (self.barred, self.quotas and self.quotas.groups, self.costs)
        for column, values in zip(
            columns, (np.zeros(len(items), bool), groups, costs), strict=True
        ):
            if isinstance(column, Remembered):
                column.learn(items, values)

    def loaded(self) -> Problem:
        own = self._fields()
        own["excluded"] = union(self.excluded, np.flatnonzero(np.asarray(self.barred)))
        own["costs"] = None if self.costs is None else np.asarray(self.costs)
        own["quotas"] = self.quotas and replace(self.quotas, groups=np.asarray(self.quotas.groups))
        return Problem(**own)

    def _fields(self) -> dict[str, Any]:
        return {option.name: getattr(self, option.name) for option in fields(Problem)}

    def allowed(self) -> np.ndarray:
        return super().allowed() & ~np.asarray(self.barred)

    @cached_property
    def label_sizes(self) -> np.ndarray:
        gone = np.setdiff1d(union(self.initial, self.excluded), self.census.held, True)
        gone = gone[~self.barred[gone]]
        return self.census.sizes - (len(gone) if self.quotas is None else self.quotas.sizes(gone))

    @cached_property
    def n_allowed(self) -> int:
        return int(self.label_sizes.sum())

    @property
    def n_excluded(self) -> int:
        return self.census.n_barred

    def mean_inverse_cost(self) -> float:
        return self.census.mean_inverse_cost

    def most_picks(self) -> int:
        if self.costs is None or self.budget == math.inf:
            return int(min(self.budget, self.n_allowed))
        return self._n_affordable

    @cached_property
    def _n_affordable(self) -> int:
        kept, limit = np.empty(0), math.inf  # the cheapest so far, and the first that did not fit
        for _, _, costs in self.free_blocks():
            kept = np.sort(np.append(kept, costs[costs < limit]))
            count = np.searchsorted(kept.cumsum(), self.budget, side="right")
            if count < len(kept):
                kept, limit = kept[:count], kept[count]
        return len(kept)

    def _cheapest(self, counts: np.ndarray) -> Reserve:
        kept = Reserve.empty()
        limits = np.where(counts > 0, math.inf, 0)  # what an item must undercut, by label
        for block in self.free_blocks():
            block = block.at(block.costs < limits[block.groups])
            kept = cheapest(Reserve(*map(np.append, kept, block)), counts)
            last = kept.at(ranks_in_label(kept.groups) == counts[kept.groups] - 1)
            limits[last.groups] = last.costs
            if self.costs is None and len(kept.items) == counts.sum():
                break
        return kept

    def rivals_of(self, picks: np.ndarray) -> np.ndarray:
        wanted = np.array([len(picks)]) if self.quotas is None else self.quotas.sizes(picks)
        if self.quotas is None and len(picks):  # dear picks buy many random items
            wanted = np.maximum(wanted, self.cost_of(picks) / self.census.mean_cost)
        rates = (_SAMPLE_MARGIN * wanted + _SAMPLE_EXTRA) / np.maximum(self.label_sizes, 1)
        rates[wanted == 0] = 0
        return np.concatenate(
            [
                items[uniform(items, self.seed, _SAMPLE_STREAM) < rates[groups]]
                for items, groups, _ in self.free_blocks()
            ]
        )

    def after(self, picks: np.ndarray) -> Problem:
        rest = super().after(picks)
        if rest is self or rest.quotas is None:
            return rest
        # What was set aside and not picked is still the cheapest, which saves a pass.
        left = self.reserve.at(~np.isin(self.reserve.items, picks))
        return replace(rest, outer_reserve=cheapest(left, rest.quotas.minimums))

    def on(self, items: np.ndarray) -> Problem:
        own, excluded = self._fields(), union(self.excluded, items[self.barred[items]])
        own.update(excluded=excluded, outer_reserve=self.reserve)
        return Problem(**own).on(items)


def _remembered(column: Column) -> Any:
    return column if column.in_memory else Remembered(column)

"""How many picks each group may and must get."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsubmod.kernels.checks import check_choice, check_count
from dsubmod.optimize.values import label_column
from dsubmod.stores import GroundSet


@dataclass(frozen=True, eq=False, kw_only=True)
class Quotas:
    labels: list[Any]
    groups: np.ndarray  # per item, its label's position
    minimums: np.ndarray
    maximums: np.ndarray
    rule: str | None = None  # "proportional" or "equal", until `shared_out` makes it counts

    def sizes(self, which: np.ndarray) -> np.ndarray:
        return np.bincount(self.groups[which], minlength=len(self.labels))

    def after(self, picks: np.ndarray) -> Quotas:
        taken = self.sizes(picks)
        minimums = np.maximum(self.minimums - taken, 0)
        return replace(self, minimums=minimums, maximums=self.maximums - taken)

    def check(self, sizes: np.ndarray) -> int:
        """Refuse a minimum that its group cannot supply, and return the most picks possible."""
        for group in np.flatnonzero(self.minimums > sizes)[:1]:
            raise ValueError(
                f"quotas ask for {self.minimums[group]:,} items labelled {self.labels[group]!r}, "
                f"but only {sizes[group]:,} can be picked; lower that quota"
            )
        return int(np.minimum(sizes, self.maximums).sum())

    def shared_out(self, n_picks: int, sizes: np.ndarray, binding: bool) -> Quotas:
        """The rule's split of `n_picks`, as maximums and if `binding` as minimums too."""
        if self.rule == "proportional":
            counts, spare = np.divmod(sizes * n_picks, max(sizes.sum(), 1))
        else:  # a group too small for its share gives all it has, and the others make up for it
            ordered = np.sort(sizes)
            before = np.cumsum(ordered) - ordered
            level = ((n_picks - before) // np.arange(len(sizes), 0, -1)).max()
            counts, spare = np.minimum(sizes, level), (sizes > level).astype(np.int64)
        counts[np.argsort(-spare, kind="stable")[: n_picks - counts.sum()]] += 1
        return replace(self, minimums=counts * binding, maximums=counts, rule=None)


def make_quotas(groups: Any, quotas: Any, ground: GroundSet | None, n_items: int) -> Quotas | None:
    if groups is None:
        if quotas is not None:
            raise ValueError("quotas need groups, a label for each item")
        return None
    codes: Any  # a `Column`, until a `Problem` loads it
    labels, codes = label_column("groups", groups, ground, n_items)
    minimums, maximums = np.zeros(len(labels), np.int64), np.full(len(labels), n_items)
    if not isinstance(quotas, Mapping):
        if quotas is not None and not isinstance(quotas, str):
            raise TypeError(
                "quotas must be 'proportional', 'equal', or a dict from label to a count or "
                f"(min, max), not {type(quotas).__name__}"
            )
        rule = "proportional" if quotas is None else quotas
        check_choice("quotas", rule, ("proportional", "equal"))
        return Quotas(labels=labels, groups=codes, minimums=minimums, maximums=maximums, rule=rule)

    # Commands and workflow files can only write a label as text.
    positions = {str(label): at for at, label in enumerate(labels)}
    positions |= {label: at for at, label in enumerate(labels)}
    for label, quota in quotas.items():
        if label not in positions:
            known = ", ".join(map(repr, labels[:8])) + ", ..." * (len(labels) > 8)
            raise ValueError(f"quotas: no item is labelled {label!r}; the labels are {known}")
        name = f"quotas[{label!r}]"
        bounds = tuple(quota) if isinstance(quota, tuple | list | np.ndarray) else (quota, quota)
        if len(bounds) != 2:
            raise ValueError(f"{name} must be a count or (min, max), not {quota!r}")
        low = 0 if bounds[0] is None else check_count(name, bounds[0])
        high = max(low, n_items) if bounds[1] in (None, np.inf) else check_count(name, bounds[1])
        if low > high:
            raise ValueError(f"{name} has a minimum of {low} above its maximum of {high}")
        minimums[positions[label]], maximums[positions[label]] = min(low, 2**62), min(high, 2**62)
    return Quotas(labels=labels, groups=codes, minimums=minimums, maximums=maximums)

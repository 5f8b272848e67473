"""The items that a page shows: the first picks, and the worst-covered items."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsubmod.optimize.excerpts import excerpt
from dsubmod.report.evidence import Evidence
from dsubmod.report.findings import label_names
from dsubmod.report.previews import Preview
from dsubmod.stores.ground import as_text

_N_WORST = 10
_LONGEST_NAME = 100


class Item(NamedTuple):
    name: str
    label: str
    preview: Preview

    @property
    def hint(self) -> str:
        """What a pointer reveals, as a small tile has no room for it."""
        return " · ".join(filter(None, [self.name, self.label, self.preview.note]))


class Row(NamedTuple):
    rank: int
    item: Item
    beside: list[Item]
    figure: str = ""
    share: float = 0  # of the largest figure, for a bar


class Gallery(NamedTuple):
    """Rows, with the headings of their parts. A part without a heading is left out."""

    rows: list[Row]
    subject: str
    figure: str
    beside: str
    paired: bool = False  # exactly one item is beside each
    estimated: bool = False

    @property
    def has_pictures(self) -> bool:
        previews = [item.preview for row in self.rows for item in (row.item, *row.beside)]
        return 3 * sum(bool(preview.image) for preview in previews) > len(previews)


def galleries(report: Evidence, with_worst: bool) -> tuple[Gallery, Gallery | None]:
    """Return the picks' gallery and that of the worst-covered items, from one pass."""
    picks, members = report._first_picks, report._members
    examples = members.examples if members else [[] for _ in picks]
    worst: list[tuple[int, int, float]] = []
    if with_worst:
        found = report._coverage
        places = found.worst(_N_WORST)
        parts = (found.items, found.nearest, found.distances)
        worst = list(zip(*(part[places].tolist() for part in parts), strict=True))
    wanted = set(picks).union(*examples, *(entry[:2] for entry in worst))
    if with_worst and report._map.is_telling:  # The map's items are read in the same pass.
        wanted.update(report._selection.indices[report._map.landmarks()].tolist())
    items = _describe(report, sorted(wanted))

    weights, estimated = _weights(report)
    rows = []
    for place, pick in enumerate(picks):
        row = Row(place + 1, items[pick], [items[item] for item in examples[place]])
        if weights is not None:
            share = weights[place] / (weights.max() or 1)
            row = row._replace(figure=_format_weight(weights[place], estimated), share=share)
        rows.append(row)
    headings = ("" if weights is None else "weight", "stands for" if members else "")
    pairs = [
        Row(rank, items[item], [items[nearest]], f"{distance:#.4g}")
        for rank, (item, nearest, distance) in enumerate(worst, 1)
    ]
    return (
        Gallery(rows, "pick", *headings, estimated=estimated),
        Gallery(pairs, "item", "distance", "nearest pick", paired=True) if pairs else None,
    )


def _describe(report: Evidence, items: list[int]) -> dict[int, Item]:
    rows, ground = np.array(items, np.int64), report._ground
    names = [f"row {item}" for item in items]
    if ground is not None and ground.has_ids:
        names = as_text(ground.ids(rows)).tolist()
    labels = [""] * len(items) if report._labels is None else label_names(report._labels[rows])
    parts = zip(items, names, labels, report._preview(items), strict=True)
    return {
        item: Item(excerpt(name, _LONGEST_NAME), excerpt(label, _LONGEST_NAME), preview)
        for item, name, label, preview in parts
    }


def _weights(report: Evidence) -> tuple[np.ndarray | None, bool]:
    """The first picks' weights, and whether they are estimates."""
    known, members = report._selection.__dsubmod_weights__(), report._members
    if known is not None:
        return np.asarray(known[: len(report._first_picks)], np.float64), False
    if members is None:
        return None, False
    return members.weights, members.n_sampled < report._function.n_items


def _format_weight(weight: float, estimated: bool) -> str:
    if estimated:
        weight = float(f"{weight:.2g}")
    digits = f"{weight:,.0f}" if weight >= 1000 else f"{weight:.4g}"
    return f"≈ {digits}" if estimated else digits

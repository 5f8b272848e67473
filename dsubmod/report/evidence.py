"""The measurements and figures of one selection, each made on first use."""

from __future__ import annotations

import os
import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dsubmod.functions.base import SetFunction
from dsubmod.functions.facility_location import FacilityLocation
from dsubmod.kernels.metric import Metric
from dsubmod.optimize.model import model_of
from dsubmod.optimize.selection import Selection, load_selection
from dsubmod.report import columns, findings, maps, plots
from dsubmod.report.baseline import Baseline
from dsubmod.report.members import Members, find_members
from dsubmod.report.previews import Preview, read_previews
from dsubmod.runtime import locations
from dsubmod.scale.certify import Certificate
from dsubmod.sources import resolve_items
from dsubmod.sources.items import open_mask
from dsubmod.stores import GroundSet
from dsubmod.stores.ground import as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

N_SHOWN_PICKS = 50
_N_CURVE_POINTS = 10


class Evidence:
    """All of a `Report` but its page, which is laid out from this."""

    def __init__(
        self,
        selection: Selection | locations.PathLike,
        data: Any = None,
        *,
        labels: Any = None,
        show: Any = None,
        certificate: Certificate | None = None,
        costs: Any = None,
        initial: Any = None,
        exclude: Any = None,
        client: Any = None,
        scratch: locations.PathLike | None = None,
    ) -> None:
        if isinstance(selection, str | os.PathLike):
            selection = load_selection(selection)
        if not isinstance(selection, Selection):
            raise TypeError(f"selection must be a Selection or a path, not {type(selection)}")
        if not isinstance(certificate, Certificate | None):
            raise TypeError(f"certificate must be a result of certify, not {type(certificate)}")
        self._selection, self._certificate = selection, certificate
        self._function = _function_of(selection, data)
        self._ground = ground = model_of(self._function).ground
        n_items = self._function.n_items
        if data is not None:
            _check_same_items(selection, ground, n_items)
        _warn_of_other_rules(
            selection.settings, self._function, costs=costs, initial=initial, exclude=exclude
        )
        self._labels = columns.open_labels(labels, ground, n_items)
        self._shown = columns.open_shown(show, ground, n_items)
        self._previews: dict[int, Preview] = {}
        self._seed = selection.settings.get("seed", 0)
        self._where = {"client": client, "scratch": scratch}
        self._baseline = Baseline(
            selection.indices,
            n_items,
            seed=self._seed,
            costs=columns.open_costs(costs, ground, n_items),
            initial=resolve_items(initial, ground, n_items, "initial"),
            exclude=open_mask(exclude, ground, n_items, "exclude"),
        )

    def plot_value(self, ax: Axes | None = None) -> Figure:
        """Plot the value of the first picks against that of a random subset."""
        return plots.draw_value(*self._value_curve, ax)

    def plot_coverage(self, ax: Axes | None = None) -> Figure:
        """Plot the share of items within each distance of a pick, and of a random subset."""
        found = self._coverage
        return plots.draw_coverage(found.distances, found.random_distances, self._metric.name, ax)

    def plot_map(self, ax: Axes | None = None) -> Figure:
        """Plot the first picks over the items, some with their text or thumbnail.

        The plane is that of two principal components, or of t-SNE where those say too little.
        """
        found, labelled = self._map, []
        if self._labels is not None:
            names = np.array(findings.label_names(self._labels[found.items]), object)
            commonest = self._label_shares.names[: plots.N_LABEL_COLOURS]
            labelled = [(name, names == name) for name in commonest]
        ranks = found.landmarks() if self._shown is not None else np.empty(0, np.int64)
        previews = self._preview(self._selection.indices[ranks].tolist()) if len(ranks) else []
        marks = {
            rank: preview.pixels() if preview.image else preview.text
            for rank, preview in zip(ranks.tolist(), previews, strict=True)
        }
        return plots.draw_map(found, labelled, marks, ax)

    def plot_labels(self, ax: Axes | None = None) -> Figure:
        """Plot each label's share of all items and of the picks."""
        names, n_items, n_picks, *_ = self._label_shares
        return plots.draw_labels(names, n_items / n_items.sum(), n_picks / (n_picks.sum() or 1), ax)

    def plot_timings(self, ax: Axes | None = None) -> Figure:
        """Plot the time that each phase of the selection took."""
        if not self._selection.timings:
            raise ValueError("this selection has no timings; of the files, only Parquet keeps them")
        return plots.draw_timings(self._selection.timings, ax)

    def worst_covered(self, count: int = 10) -> list[dict[str, Any]]:
        """Return the sampled items that lie farthest from any pick, the farthest first.

        Parameters
        ----------
        count : int
            How many to return.

        Returns
        -------
        list of dict
            With ``index``, ``id``, ``label`` (if there are labels), ``distance`` and
            ``nearest_id``.
        """
        found, ground = self._coverage, self._vectors
        worst = found.worst(count)
        items = found.items[worst]
        table = {"index": items, "id": ground.ids(items)}
        if self._labels is not None:
            table["label"] = self._labels[items]
        table["distance"] = found.distances[worst]
        table["nearest_id"] = ground.ids(found.nearest[worst])
        rows = zip(*(column.tolist() for column in table.values()), strict=True)
        return [dict(zip(table, row, strict=True)) for row in rows]

    @cached_property
    def _value_curve(self) -> tuple[list[int], np.ndarray]:
        n_picks, sizes = len(self._selection), [0]
        if n_picks:
            # The first few picks gain so much that they would flatten the rest of the curve.
            spaced = np.geomspace(max(1, n_picks / 100), n_picks, _N_CURVE_POINTS)
            sizes = sorted({round(size) for size in spaced})
        return sizes, self._baseline.values(self._function, sizes, **self._where)

    @cached_property
    def _coverage(self) -> findings.NearestPicks:
        picks, random = self._baseline.subsets(len(self._selection))
        if not len(picks):
            raise ValueError("the selection is empty, so no item has a nearest pick")
        return findings.measure_coverage(self._vectors, self._metric, picks, random, self._seed)

    @cached_property
    def _map(self) -> maps.Map:
        return maps.lay_out(self._vectors, self._metric, self._selection.indices, self._seed)

    @property
    def _first_picks(self) -> list[int]:
        return self._selection.indices[:N_SHOWN_PICKS].tolist()

    @cached_property
    def _members(self) -> Members | None:
        model, picks = model_of(self._function), self._selection.indices
        return find_members(model, picks, N_SHOWN_PICKS, self._seed, **self._where)

    def _preview(self, items: list[int]) -> list[Preview]:
        """Ask for many at once: each call that has new items makes a pass over the column."""
        assert self._shown is not None
        self._previews |= read_previews(self._shown, set(items) - self._previews.keys())
        return [self._previews[item] for item in items]

    @cached_property
    def _label_shares(self) -> findings.LabelShares:
        if self._labels is None:
            raise ValueError("this report has no labels; pass labels= to Report")
        return findings.count_labels(self._labels, self._selection.indices, self._seed)

    @cached_property
    def _metric(self) -> Metric:
        return Metric.fit(_distance_of(self._function), None, self._vectors)

    @property
    def _vectors(self) -> GroundSet:
        if self._ground is None:
            raise ValueError("this needs the items' vectors; build the function with its data")
        return self._ground


def _function_of(selection: Selection, data: Any) -> SetFunction:
    if isinstance(data, SetFunction):
        return data
    if data is not None:
        return FacilityLocation(data, metric=selection.settings.get("metric") or "cosine")
    if selection.function is None:
        raise ValueError("a saved selection holds no data; pass data=, what the picks came from")
    return selection.function


def _distance_of(function: SetFunction) -> str:
    lead = model_of(function).lead
    return "euclidean" if lead and lead.vectors and lead.vectors.name == "euclidean" else "cosine"


def _warn_of_other_rules(settings: dict[str, Any], function: SetFunction, **given: Any) -> None:
    """A selection records that it had costs or held items, but not which."""
    recorded = {"costs": "costs", "initial": "n_initial", "exclude": "n_excluded"}
    others = [name for name, key in recorded.items() if settings.get(key) and given[name] is None]
    name = model_of(function).name
    if settings.get("function", name) != name:
        others.insert(0, settings["function"])
    if others:
        warnings.warn(
            f"the picks were made with {' and '.join(others)}, but the report is not; "
            "give it the same for a fair comparison",
            stacklevel=3,
        )


def _check_same_items(selection: Selection, ground: Any, n_items: int) -> None:
    """Refuse picks that came from other data, as far as their indices and ids can tell."""
    spelling = ("select's own output", "a file with the columns index and id")
    resolve_items(selection.indices, ground, n_items, "picks", spelling)
    if ground is None or not ground.has_ids or np.array_equal(selection.ids, selection.indices):
        return
    expected, found = as_text(selection.ids), as_text(ground.ids(selection.indices))
    for position in np.flatnonzero(expected != found)[:1]:
        raise ValueError(
            f"picks: row {selection.indices[position]} had the id {expected[position]!r} and now "
            f"has {found[position]!r}; give the data that the picks came from"
        )

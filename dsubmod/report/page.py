"""Lay a report out as one HTML page. The template escapes every value that it is given."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from dsubmod import __version__
from dsubmod.optimize.excerpts import excerpt
from dsubmod.optimize.model import model_of
from dsubmod.report import gallery
from dsubmod.report.baseline import format_values
from dsubmod.report.evidence import Evidence
from dsubmod.report.plots import as_data_url

_LONGEST_CELL = 300


class _Table(NamedTuple):
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    numbers: Sequence[str] = ()  # the columns to align right


class _Section(NamedTuple):
    key: str
    title: str
    remark: str
    image: str | None = None
    table: _Table | None = None
    wide: bool = False
    items: gallery.Gallery | None = None


def render(report: Evidence) -> str:
    selection, n_items = report._selection, report._function.n_items
    has_vectors = report._ground is not None and len(selection) > 0
    has_items = report._shown is not None and len(selection) > 0
    picks, worst = gallery.galleries(report, has_vectors) if has_items else (None, None)
    sections = [_picks(report, picks)] if picks else []
    sections.append(_value(report))
    if has_vectors:
        sections.append(_coverage(report))
    if has_vectors and report._map.is_telling:
        sections.append(_map(report))
    if worst:
        sections.append(_worst_covered(report, worst))
    if report._labels is not None:
        sections.append(_labels(report))
    if has_vectors and not worst:
        sections.append(_worst_covered(report, None))
    judged = f"Judged by {model_of(report._function).name}, beside a random subset."
    return _fill(
        title=f"{len(selection):,} of {n_items:,} items selected",
        subtitle=f"{judged} {report._certificate}" if report._certificate else judged,
        figures=_headline(report, has_vectors),
        sections=[*sections, _timings(report), _settings(report)],
        whole=True,
    )


def render_picks(report: Evidence) -> str:
    """Return a page of the first picks alone."""
    picks, _ = gallery.galleries(report, with_worst=False)
    return _fill(title="Picks", sections=[_picks(report, picks)], whole=False)


def _fill(**values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("dsubmod.report", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    return environment.get_template("page.html").render(version=__version__, **values)


def _headline(report: Evidence, has_vectors: bool) -> Iterator[tuple[str, str, str]]:
    value, random_value = format_values(*report._value_curve[1][-1])
    yield "Value", value, f"random subset: {random_value}"
    if has_vectors:
        found = report._coverage
        random = f"{found.random_distances.mean():#.4g}" if len(found.random_distances) else "empty"
        name = "Mean distance to a pick"
        yield name, f"{found.distances.mean():#.4g}", f"random subset: {random}"
    if report._labels is not None:
        shares = report._label_shares
        total = f"of {'over ' * shares.has_more}{shares.n_labels:,} in the data"
        yield "Labels reached", f"{shares.n_labels_picked:,}", total
    if timings := report._selection.timings:
        slowest = max(timings, key=lambda phase: timings[phase])
        yield "Time", f"{sum(timings.values()):,.2f} s", f"longest phase: {slowest}"


def _picks(report: Evidence, items: gallery.Gallery) -> _Section:
    members = report._members
    remark = "In order of choice."
    if items.figure:
        remark += " A pick's weight counts the items that are most like it"
        remark += f", estimated from {members.n_sampled:,}." if members and items.estimated else "."
    if members:
        remark += " Beside it are a few of them, drawn at random."
    return _Section("picks", _first(len(items.rows), report), remark, wide=True, items=items)


def _value(report: Evidence) -> _Section:
    match = "size" if report._baseline.costs is None else "cost"
    remark = f"The first picks against a random subset of that {match}. Higher is better."
    if n_held := len(report._baseline.initial):
        remark += f" Both include the {n_held:,} initial items."
    if not report._selection.exact:
        remark += " On large data the values are estimates."
    columns = ("picks", "selected", "random")
    rows = [(f"{n:,}", *format_values(*pair)) for n, pair in zip(*report._value_curve, strict=True)]
    image = as_data_url(report.plot_value())
    title = "Value as the budget grows"
    return _Section("value", title, remark, image, _Table(columns, rows, columns))


def _coverage(report: Evidence) -> _Section:
    measured = _which(len(report._coverage.items), report)
    remark = f"How near a pick is, for {measured}. Further left is better."
    return _Section("coverage", "Coverage", remark, as_data_url(report.plot_coverage()))


def _map(report: Evidence) -> _Section:
    found = report._map
    remark = f"{_first(len(found.pick_points), report)} over {_which(len(found.items), report)}, "
    if found.is_linear:
        remark += (
            f"on two principal components that hold {found.explained:.0%} of the variance. Points "
            "that are close here may still be far apart."
        )
    else:
        remark += (
            "laid out by t-SNE, which keeps similar items together. The sizes of groups and the "
            "gaps between them mean little."
        )
    return _Section("map", "Map", remark, as_data_url(report.plot_map()), wide=True)


def _labels(report: Evidence) -> _Section:
    names, n_items, n_picks, *_ = report._label_shares
    rows = [
        (_cell(name), f"{before:,}", f"{after:,}")
        for name, before, after in zip(names, n_items, n_picks, strict=True)
    ]
    table = _Table(("label", "items", "picks"), rows, ("items", "picks"))
    remark = "Each label's share before and after selection."
    return _Section("labels", "Labels", remark, as_data_url(report.plot_labels()), table)


def _worst_covered(report: Evidence, items: gallery.Gallery | None) -> _Section:
    title = "Worst-covered items"
    remark = f"The farthest from any pick, among {_which(len(report._coverage.items), report)}."
    if items:
        remark += " Beside each is its nearest pick."
        return _Section("worst", title, remark, wide=True, items=items)
    worst = report.worst_covered()
    columns = [name.replace("nearest_id", "nearest pick") for name in worst[0]]
    rows = [
        [f"{value:#.4g}" if name == "distance" else _cell(value) for name, value in item.items()]
        for item in worst
    ]
    return _Section("worst", title, remark, table=_Table(columns, rows, ("index", "distance")))


def _timings(report: Evidence) -> _Section:
    if not report._selection.timings:
        return _Section("timings", "Time by phase", "None recorded: only Parquet keeps them.")
    remark = "Wall-clock time of the selection."
    return _Section("timings", "Time by phase", remark, as_data_url(report.plot_timings()))


def _settings(report: Evidence) -> _Section:
    settings = {name: v for name, v in report._selection.settings.items() if v is not None}
    remark = "As recorded with the picks." if settings else "Only Parquet keeps the rest."
    if (ground := report._ground) is not None:
        settings["data"] = f"{ground.n_items:,} x {ground.n_features:,}"
    rows = [(name, _cell(value)) for name, value in settings.items()]
    return _Section("settings", "Settings", remark, table=_Table(("setting", "value"), rows))


def _first(n_shown: int, report: Evidence) -> str:
    return "The picks" if n_shown == len(report._selection) else f"The first {n_shown:,} picks"


def _which(n_sampled: int, report: Evidence) -> str:
    return "all items" if n_sampled == report._function.n_items else f"{n_sampled:,} sampled items"


def _cell(value: Any) -> str:
    return excerpt(value, _LONGEST_CELL)

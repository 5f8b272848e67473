"""Draw the report's figures. Arrays in, Matplotlib figures out; pyplot is never involved."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any
from unicodedata import east_asian_width

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from dsubmod.report.maps import Map

PICKED = "#1f5fbf"
OTHER = "#9aa3af"
PALE = "#cdd2da"
INK = "#1f2937"
GRID = "#e5e7eb"
N_LABEL_COLOURS = 10
_LONGEST_LABEL = 24
_LONGEST_CAPTION = 32
_CAPTION_POINTS, _THUMBNAIL_POINTS = 8, 30


def require_matplotlib() -> None:
    from importlib.util import find_spec

    if find_spec("matplotlib") is None:
        raise ImportError("reports need Matplotlib; run `pip install matplotlib` (the plot extra)")


def draw_value(sizes: Sequence[int], values: np.ndarray, ax: Axes | None) -> Figure:
    ax = _axes(ax)
    ax.plot(sizes, values[:, 0], "o-", color=PICKED, markersize=4, label="selected")
    ax.plot(sizes, values[:, 1], "o--", color=OTHER, markersize=4, label="random")
    if sizes[-1] > 30 * sizes[0]:
        ax.set_xscale("log")
        ax.locator_params(axis="x", subs=(1, 3))
    else:
        ax.locator_params(axis="x", integer=True)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.yaxis.set_major_formatter("{x:,.10g}")
    ax.set(xlabel="picks", ylabel="value")
    ax.legend(frameon=False)
    return _figure(ax)


def draw_coverage(picked: np.ndarray, random: np.ndarray, metric: str, ax: Axes | None) -> Figure:
    ax = _axes(ax)
    shares = np.linspace(0, 1, 201)
    ax.plot(np.quantile(picked, shares), 100 * shares, color=PICKED, label="selected")
    if len(random):
        ax.plot(np.quantile(random, shares), 100 * shares, "--", color=OTHER, label="random")
    ax.yaxis.set_major_formatter("{x:.0f}%")
    ax.set(xlabel=f"{metric} distance to the nearest pick", ylabel="items within that distance")
    ax.legend(frameon=False, loc="lower right")
    return _figure(ax)


def draw_map(
    found: Map,
    labelled: Sequence[tuple[str, np.ndarray]],
    marks: Mapping[int, str | np.ndarray],
    ax: Axes | None,
) -> Figure:
    """Draw the picks over the items.

    `labelled` gives a name and a mask for each colour, and `marks` the text or the pixels of
    some picks, by their place among them.
    """
    items, picks = found.item_points, found.pick_points
    ax = _axes(ax, size=(10.4, 5.6))
    ax.grid(False)
    plain = PALE if labelled else OTHER  # One of the labels' colours is a grey like OTHER.
    colours = np.full(len(items), plain, dtype=object)
    handles, names = [], []
    for number, (name, mask) in enumerate(labelled):
        colours[mask] = f"C{number}"
        handles.append(ax.scatter([], [], s=30, color=f"C{number}", linewidths=0))
        names.append(_short(name))
    if (colours == plain).any():
        handles.append(ax.scatter([], [], s=30, color=plain, linewidths=0))
        names.append("other labels" if labelled else "items")
    area = np.clip(33_000 / len(items), 7, 36)
    x, y = items.T
    ax.scatter(x, y, s=area, c=list(colours), alpha=0.45, linewidths=0, rasterized=True)
    colour = INK if labelled else PICKED
    x, y = picks.T
    handles.append(
        ax.scatter(
            x, y, s=26 if len(x) <= 100 else 16, color=colour, edgecolors="white", linewidths=0.7
        )
    )
    names.append("picks")
    ax.set(xticks=[], yticks=[])
    if found.is_linear:
        ax.set(xlabel="first component", ylabel="second component")
    else:
        ax.set_frame_on(False)  # Directions mean nothing.
    legend = ax.legend(handles, [""] * len(names), frameon=False, loc="upper left")
    legend.set_bbox_to_anchor((1, 1))
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    _mark_picks(ax, picks, marks)
    return _figure(ax)


def _mark_picks(ax: Axes, points: np.ndarray, marks: Mapping[int, str | np.ndarray]) -> None:
    """Put each mark at its pick, unless it would cover an earlier one."""
    from matplotlib.offsetbox import AnnotationBbox, OffsetImage
    from matplotlib.transforms import Bbox

    ax.autoscale_view()
    # In points. The layout is yet to come, and leaves the axes about as large as this.
    size = np.array(ax.bbox.size) * 72 / ax.figure.dpi
    places = (points - ax.viewLim.min) / ax.viewLim.size * size
    taken: list[Bbox] = []
    for rank, mark in marks.items():
        point, (x, y) = tuple(points[rank]), places[rank]
        if isinstance(mark, str):
            caption = _short(mark, _LONGEST_CAPTION)
            ems = sum(1 if east_asian_width(char) in "WF" else 0.56 for char in caption)
            width, height = _CAPTION_POINTS * ems + 6, _CAPTION_POINTS + 12
            shift = np.clip(x, width / 2, size[0] - width / 2) - x
            box = Bbox.from_bounds(x + shift - width / 2, y - 3, width, height)
            if not caption or box.count_overlaps(taken):
                continue
            plate = {
                "boxstyle": "round,pad=0.2",
                "fc": "white",
                "ec": PALE,
                "lw": 0.5,
                "alpha": 0.9,
            }
            ax.plot(*point, "o", color=INK, markersize=6, markeredgecolor="white")
            ax.annotate(
                caption, point, (shift, 7), textcoords="offset points", ha="center", color=INK,
                fontsize=_CAPTION_POINTS, bbox=plate, parse_math=False, in_layout=False,
            )  # fmt: skip
        else:
            side = _THUMBNAIL_POINTS + 2
            box = Bbox.from_bounds(x - side / 2, y - side / 2, side, side)
            if box.count_overlaps(taken):
                continue
            image = OffsetImage(mark, zoom=_THUMBNAIL_POINTS / max(mark.shape[:2]))
            ax.add_artist(AnnotationBbox(image, point, frameon=False, pad=0))
        taken.append(box)


def draw_labels(
    names: Sequence[str], before: np.ndarray, after: np.ndarray, ax: Axes | None
) -> Figure:
    ax = _axes(ax, size=(5.2, max(3.4, 1 + 0.28 * len(names))))
    rows = np.arange(len(names))
    ax.barh(rows - 0.2, 100 * before, 0.4, color=OTHER, label="all items")
    ax.barh(rows + 0.2, 100 * after, 0.4, color=PICKED, label="selected")
    _name_rows(ax, names)
    ax.xaxis.set_major_formatter("{x:g}%")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return _figure(ax)


def draw_timings(timings: Mapping[str, float], ax: Axes | None) -> Figure:
    ax = _axes(ax, size=(5.2, max(1.4, 0.8 + 0.34 * len(timings))))
    bars = ax.barh(range(len(timings)), list(timings.values()), 0.6, color=PICKED)
    ax.bar_label(bars, fmt="{:.2f} s", padding=4, color=INK, fontsize=9)
    _name_rows(ax, list(timings))
    ax.margins(x=0.18)
    ax.set_xlabel("seconds")
    return _figure(ax)


def as_data_url(figure: Figure) -> str:
    """Return the figure as an SVG for an ``<img>``, where a browser runs no script."""
    from matplotlib import rc_context

    svg = io.BytesIO()
    # Text stays text, so the browser's fonts draw the scripts that Matplotlib's font lacks.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "0"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _axes(ax: Axes | None, size: tuple[float, float] = (5.2, 3.4)) -> Axes:
    """Return the caller's axes as they are, or new ones in the report's style."""
    if ax is not None:
        return ax
    require_matplotlib()
    from dsubmod.report.figure import NotebookFigure

    ax = NotebookFigure(figsize=size, layout="constrained").subplots()
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(OTHER)
    ax.tick_params(which="both", color=OTHER, labelcolor=INK, labelsize=9)
    ax.grid(color=GRID)
    ax.set_axisbelow(True)
    return ax


def _figure(ax: Any) -> Figure:
    return ax.figure.figure  # The whole figure, also from a subfigure.


def _name_rows(ax: Axes, names: Sequence[str]) -> None:
    ax.set_yticks(range(len(names)), [_short(name) for name in names], parse_math=False)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.grid(False, axis="y")


def _short(name: str, length: int = _LONGEST_LABEL) -> str:
    """Fit a user's label on an axis. Control characters would also make the SVG invalid."""
    name = "".join(char if char.isprintable() else " " for char in name)
    return name if len(name) <= length else name[: length - 1] + "…"

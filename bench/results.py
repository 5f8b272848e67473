"""Results as text, JSON, Markdown and a plot."""

import json
import operator
import os
import platform
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

from bench.measure import Run

_RELATIONS = {">=": operator.ge, "<=": operator.le, "<": operator.lt}
_PACKAGES = (
    "dsubmod",
    "numpy",
    "submodlib-py",
    "apricot-select",
    "pynndescent",
    "faiss-cpu",
    "superkmeans",
    "semhash",
    "kmedoids",
)


@dataclass(frozen=True)
class Figure:
    """A measured number and its target, if it has one."""

    label: str
    value: float
    relation: str = ">="
    target: float | None = None
    lower_bound: bool = False  # the peer was stopped, so the true value is higher

    @property
    def verdict(self) -> str:
        if self.target is None:
            return ""
        if _RELATIONS[self.relation](self.value, self.target):
            return "met"
        return "undecided" if self.lower_bound else "MISSED"

    def __str__(self) -> str:
        text = f"{self.label}: {'> ' if self.lower_bound else ''}{self.value:.4g}"
        if self.target is None:
            return text
        return f"{text} (target {self.relation} {self.target:.4g}: {self.verdict})"


@dataclass
class Result:
    """One row of a suite: the runs that it compares and the figures drawn from them."""

    name: str
    job: str = ""
    runs: list[Run] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    error: str | None = None

    def check(self, label: str, value: float | None, relation: str, target: float | None) -> None:
        if value is not None:
            self.figures.append(Figure(label, float(value), relation, target))

    def compare(self, ours: Run, peer: Run | None, target: float | None = None) -> None:
        """Add a peer's run, unless it was switched off, and our speed-up over it."""
        if peer is None:
            return
        if peer not in self.runs:
            self.runs.append(peer)
        label = f"speed-up of {ours.label} over {peer.label}"
        ratio = peer.seconds / ours.seconds
        self.figures.append(Figure(label, ratio, ">=", target, peer.timed_out))

    def __str__(self) -> str:
        lines = [f"{self.name}: {self.job}"]
        for label, seconds, memory, facts in map(_cells, self.runs):
            lines.append(f"  {label:<26}{seconds:>11}  {memory}  {facts}".rstrip())
        lines += [f"  {figure}" for figure in self.figures]
        if self.error:
            lines.append("  FAILED: " + self.error.replace("\n", "\n    "))
        return "\n".join(lines)


def describe_machine() -> str:
    cpu_info = Path("/proc/cpuinfo")
    lines = cpu_info.read_text().splitlines() if cpu_info.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    n_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    installed = {package.name: package.version for package in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in _PACKAGES if name in installed)
    return (
        f"{n_cores} cores of {next(models, platform.machine())}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; "
        f"Python {platform.python_version()}, {versions}"
    )


def write_results(folder: Path, command: str, machine: str, results: list[Result]) -> None:
    """Write results.json and results.md."""
    rows = [_as_json(result) for result in results]
    document = {"version": 1, "command": command, "machine": machine, "rows": rows}
    (folder / "results.json").write_text(json.dumps(document, indent=1) + "\n")

    table = [("row", "run", "time", "peak memory", "quality and notes", "figures"), ("---",) * 6]
    for result in results:
        title = f"`{result.name}`: {result.job}"
        figures = "<br>".join(map(str, result.figures)) + ("FAILED" if result.error else "")
        for cells in [_cells(run) for run in result.runs] or [("",) * 4]:
            table.append((title, *cells, figures))
            title = figures = ""
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in table]
    (folder / "results.md").write_text("\n".join([f"`{command}`", "", machine, "", *lines, ""]))


def growth_lines(results: list[Result]) -> dict[str, list[tuple[int, float]]]:
    """Return the (n, seconds) of each kind of data of which at least two growth rows ran."""
    lines: dict[str, list[tuple[int, float]]] = {}
    for result in results:
        if result.name.startswith("growth/"):
            points = lines.setdefault(result.name.split("/")[1], [])
            points += [(run.facts["n_items"], run.seconds) for run in result.runs]
    return {kind: sorted(points) for kind, points in lines.items() if len(points) > 1}


def plot_growth(path: Path, results: list[Result]) -> None:
    """Plot time against n, if the growth suite gave any line."""
    lines = growth_lines(results)
    if not lines:
        return
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas(figsize=(6, 3.6), dpi=110, layout="constrained")
    axes = canvas.subplots()
    for kind, points in lines.items():
        (line,) = axes.loglog(*zip(*points, strict=True), "o-", label=kind)
        # Text is the slower, so its times go above its line and the images' below theirs.
        offset, side = ((-5, 5), "right") if kind == "text" else ((5, -11), "left")
        style = {"textcoords": "offset points", "ha": side, "size": 8, "color": line.get_color()}
        for point in points:
            axes.annotate(f"{point[1]:.3g} s", point, offset, **style)
    every_point = sorted(point for points in lines.values() for point in points)
    (least, _), (most, seconds) = every_point[0], every_point[-1]
    linear = [seconds * least / most, seconds]
    axes.loglog([least, most], linear, ":", color="grey", label="proportional to n")
    axes.set(xlabel="items, n", ylabel="seconds", title="Selecting 1% of n items from Zarr")
    axes.margins(0.1)
    axes.grid(alpha=0.3)
    axes.legend()
    canvas.savefig(path)


def _cells(run: Run) -> tuple[str, str, str, str]:
    seconds = f"{'> ' if run.timed_out else ''}{run.seconds:.3g} s"
    memory = f"{run.peak_bytes / 1e9:.2f} GB"
    if run.worker_bytes:
        memory += f" (client {run.client_bytes / 1e9:.2f}, worker {run.worker_bytes / 1e9:.2f})"
    return run.label, seconds, memory, _format_fact(run.facts)


def _format_fact(fact: Any, digits: int = 5) -> str:
    if not isinstance(fact, dict):
        return f"{fact:.{digits}g}" if isinstance(fact, float) else str(fact)
    return ", ".join(
        f"{name} ({_format_fact(value, 2)})"
        if isinstance(value, dict)
        else f"{name} {_format_fact(value, digits)}"
        for name, value in fact.items()
    )


def _as_json(result: Result) -> dict[str, Any]:
    runs = [
        {"seconds": run.seconds, **{k: v for k, v in vars(run).items() if k != "folder"}}
        for run in result.runs
    ]
    figures = [{**vars(figure), "verdict": figure.verdict} for figure in result.figures]
    return {**vars(result), "runs": runs, "figures": figures}

"""The lines that `dsubmod select` ends with."""

import argparse
import time
from typing import Any

from dsubmod.optimize.selection import Selection
from dsubmod.report.baseline import Baseline, format_values
from dsubmod.scale.certify import Certificate


def summarize(
    selection: Selection,
    args: argparse.Namespace,
    items: dict[str, Any],
    where: dict[str, Any],
    timings: dict[str, float],
    started: float,
    proof: Certificate | None,
) -> str:
    """Say what was picked, its value beside a random subset's, and where the time went."""
    function, n_picks = selection.function, len(selection)
    compare_started = time.perf_counter()
    baseline = Baseline(selection.indices, function.n_items, seed=args.seed, **items)
    value, random_value = format_values(*baseline.values(function, [n_picks], **where)[0])
    now = time.perf_counter()

    lines = [f"Selected {n_picks:,} of {function.n_items:,} items into {args.output}"]
    match = "size" if baseline.costs is None else "cost"
    estimated = "" if selection.exact else " (estimates)"
    lines.append(f"  value   {value}; a random subset of that {match}: {random_value}{estimated}")
    if baseline.costs is not None:
        lines.append(f"  cost    {baseline.costs[selection.indices].sum():,.10g}")
    if len(baseline.initial):
        lines.append(f"  held    {len(baseline.initial):,} initial items count in both values")
    if proof is not None:
        lines.append(f"  proof   {proof}")
    if args.report:
        lines.append(f"  report  {args.report}")
    lines.append(f"  time    {now - started:.2f} s")
    phases = {**timings, "compare": now - compare_started}
    width = max(map(len, phases))
    lines += [f"    {phase:<{width}} {seconds:8.2f} s" for phase, seconds in phases.items()]
    return "\n".join(lines)

"""Show what a workflow's latest run did.

Exit codes: 0 it succeeded, 3 it is running, 1 it failed, was stopped, died or never started.
"""

import argparse
import json
from collections.abc import Mapping, Sequence
from typing import Any

EXIT_RUNNING = 3
_EXIT_CODES = {"succeeded": 0, "running": EXIT_RUNNING}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("workflow", metavar="WORKFLOW", help="a workflow file, or its run folder")
    parser.add_argument("--json", action="store_true", help="print the whole manifest as JSON")


def run(args: argparse.Namespace) -> int:
    from dsubmod.workflow import workflow_status

    manifest = workflow_status(args.workflow)
    if args.json:
        print(json.dumps(manifest, indent=1))
    else:
        for key in ("status", "error", "run_folder", "host", "pid", "started", "finished"):
            if manifest.get(key) is not None:
                print(f"{key.replace('_', ' '):<12}{manifest[key]}")
        if manifest["steps"]:
            print("", *format_steps(manifest["steps"]), sep="\n")
    return _EXIT_CODES.get(manifest["status"], 1)


def format_steps(steps: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return one aligned line per step."""
    width = max(len(step["name"]) for step in steps)
    return [f"{s['name']:<{width}}  {s['status']:<8}  {_describe(s)}".rstrip() for s in steps]


def _describe(step: Mapping[str, Any]) -> str:
    facts = [f"{step['seconds']:.1f} s"] if step["status"] == "computed" else []
    for key, wording in (
        ("batch", "batch {}"),
        ("n_files_read", "1 file read" if step.get("n_files_read") == 1 else "{:,} files read"),
        ("n_items", "{:,} items"),
        ("n_cut", "{:,} texts cut"),
        ("n_dropped", "{:,} dropped"),
        ("recall", "recall {:.3f}"),
        ("n_picks", "{:,} picks"),
        ("value", "value {:.6g}"),
        ("proof", "{}"),
    ):
        if step.get(key) is not None:
            facts.append(wording.format(step[key]))
    if (tasks := step.get("tasks", {})).get("reused"):
        facts.append(f"{tasks['reused']} of {sum(tasks.values())} tasks reused")
    if path := step.get("output", step).get("path"):
        facts.append(path)
    return ", ".join(facts)

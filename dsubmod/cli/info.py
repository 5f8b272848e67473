"""Describe a ground set, kernel, selection, checkpoint or data file, and read it all to verify it.

The exit code is 1 if damage is found. Without a path, describe this installation, for a bug report.
"""

import argparse
import json
import sys
from typing import Any, TextIO

from dsubmod.cli.environment import describe_environment
from dsubmod.cli.flags import add_progress_flag
from dsubmod.cli.ingest import recorded_guesses

_MAX_LISTED = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="PATH", nargs="?", help="a path or URL")
    parser.add_argument(
        "--no-verify", dest="verify", action="store_false", help="read only the description"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_progress_flag(parser)


def run(args: argparse.Namespace) -> int:
    if args.path is None:
        facts = describe_environment()
    else:
        from dsubmod.sources.inspection import inspect_path

        with recorded_guesses():
            facts = inspect_path(args.path, args.verify, args.progress)
    problems = facts.get("problems")
    if args.json:
        print(json.dumps(facts, indent=2))
    else:
        if args.verify and args.path is not None:
            facts["verified"] = "DAMAGED" if problems else "no damage found"
        print_facts(facts, sys.stdout)
    return 1 if problems else 0


def print_facts(facts: dict[str, Any], stream: TextIO) -> None:
    for name, value in facts.items():
        for number, line in enumerate(_lines(value)):
            shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
            encoding = stream.encoding or "utf-8"
            shown = shown.encode(encoding, "backslashreplace").decode(encoding)
            print(f"{'' if number else name:<13}{shown}", file=stream)


def _lines(value: Any) -> list[str]:
    if isinstance(value, dict):
        return [f"{key}: {entry}" for key, entry in value.items()]
    if isinstance(value, list):
        more = [f"and {len(value) - _MAX_LISTED:,} more"] * (len(value) > _MAX_LISTED)
        return [*map(str, value[:_MAX_LISTED]), *more]
    if isinstance(value, bool):
        return ["yes" if value else "no"]
    return [f"{value:,}" if isinstance(value, int) else str(value)]

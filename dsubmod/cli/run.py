"""Run a workflow file, skipping whatever an earlier run finished.

Exit codes: 0 done, 1 failed, 2 bad input, 3 another run is using the run folder, 4 the cluster
failed, 5 storage failed, 130 interrupted, 143 terminated.
"""

import argparse
import logging
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager

from dsubmod.cli.flags import add_progress_flag
from dsubmod.cli.status import EXIT_RUNNING, format_steps

EXIT_CLUSTER = 4
EXIT_STORAGE = 5

logger = logging.getLogger("dsubmod.workflow")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("workflow", metavar="WORKFLOW.toml", help="the workflow file")
    parser.add_argument("--dry-run", action="store_true", help="show what would run, and stop")
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="also replace outputs that this workflow did not write, or that were edited",
    )
    add_progress_flag(parser)


def run(args: argparse.Namespace) -> int:
    from dsubmod.runtime import ClusterError
    from dsubmod.runtime.locations import hide_secrets
    from dsubmod.workflow import RunLockedError, run_workflow

    if args.dry_run:
        _print_plan(run_workflow(args.workflow, overwrite=args.overwrite, dry_run=True))
        return 0
    codes = {RunLockedError: EXIT_RUNNING, ClusterError: EXIT_CLUSTER, OSError: EXIT_STORAGE}
    with _logging_to_stderr():
        try:
            manifest = run_workflow(args.workflow, overwrite=args.overwrite, progress=args.progress)
        except (RunLockedError, ClusterError, OSError) as error:
            logger.error("%s", hide_secrets(" ".join(str(error).splitlines())))
            return next(code for kind, code in codes.items() if isinstance(error, kind))
        except KeyboardInterrupt:
            logger.warning("stopped; run the workflow again to resume")
            raise
        logger.info("succeeded in %.1f s", manifest["seconds"])
    for output in manifest["outputs"]:
        print(output["path"])
    return 0


def _print_plan(plan: dict) -> None:
    print(f"run folder  {plan['run_folder']}\ncluster     {plan['cluster']}\n")
    for step, line in zip(plan["steps"], format_steps(plan["steps"]), strict=True):
        print(line)
        if "plan" in step:
            print(textwrap.indent(step["plan"], "    "))


@contextmanager
def _logging_to_stderr() -> Iterator[None]:
    """Log the steps; without a terminal, and so without progress bars, each round of tasks too."""
    on_terminal = sys.stderr.isatty()
    source = logger if on_terminal else logging.getLogger("dsubmod")
    handler = logging.StreamHandler(sys.stderr)
    clock = "%H:%M:%S" if on_terminal else "%Y-%m-%dT%H:%M:%S%z"
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", clock))
    level = source.level
    source.addHandler(handler)
    source.setLevel(logging.INFO)
    try:
        yield
    finally:
        source.removeHandler(handler)
        source.setLevel(level)

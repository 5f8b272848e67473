"""Arguments that several commands share."""

import argparse
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

INPUT_HELP = "a Zarr array, a .npy or .npz file, or Parquet, Arrow, CSV or JSON Lines files"


def positive_int(text: str) -> int:
    """Parse a count of at least 1, for argparse's ``type=``."""
    if not text.replace("_", "").isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    return int(text)


def add_overwrite_flag(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")


def add_progress_flag(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress bars (default: on a terminal)",
    )


def add_seed_flag(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="the same seed gives the same result"
    )


def add_scratch_flag(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--scratch", metavar="PATH", help="a folder or URL for temporary data, seen by all workers"
    )


def add_checkpoint_flag(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--checkpoint", metavar="PATH", help="keep finished work here; a rerun continues from it"
    )


def check_not_an_input(output: str, inputs: Iterable[str]) -> None:
    """Refuse an output that would replace one of the inputs, even with ``--overwrite``."""
    from dsubmod.runtime.locations import absolute, is_within

    if any(path and is_within(absolute(path), absolute(output)) for path in inputs):
        raise ValueError(f"{output} is also an input of this command; choose another output")


def add_cluster_flags(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the flags that `open_client` reads, and return their group."""
    group = parser.add_argument_group("where to run (default: threads in this process)")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=positive_int, metavar="N", help="start N local worker processes"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
    where.add_argument(
        "--scheduler-file", metavar="PATH", help="use the Dask scheduler that wrote this file"
    )
    group.add_argument(
        "--memory-limit", metavar="SIZE", help="memory for each of --workers, such as 2GB"
    )
    return group


def check_cluster_flags(args: argparse.Namespace) -> None:
    if args.memory_limit is not None and args.workers is None:
        raise ValueError("--memory-limit applies to local worker processes; add --workers N")


@contextmanager
def open_client(args: argparse.Namespace) -> Iterator[Any]:
    """Yield the Dask client that the cluster flags ask for, or None for threads."""
    check_cluster_flags(args)
    if args.workers is not None:
        from dsubmod.runtime import local_client

        with local_client(args.workers, memory_limit=args.memory_limit) as client:
            yield client
    elif args.scheduler is not None or args.scheduler_file is not None:
        from dsubmod.runtime import connect

        with connect(address=args.scheduler, scheduler_file=args.scheduler_file) as client:
            yield client
    else:
        yield None

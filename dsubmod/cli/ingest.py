"""Store Parquet, Arrow, CSV, TSV, JSON Lines, .npy or .npz files as a Zarr ground set."""

import argparse
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dsubmod.cli.flags import add_cluster_flags, add_overwrite_flag, add_progress_flag, open_client

_READING_OPTIONS = (
    "id_column", "features", "keep", "encoding", "delimiter", "decimal", "header", "skip_rows",
    "vector_dtype",
)  # fmt: skip
_MAX_NOTES = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources", nargs="+", metavar="SOURCE", help="a file, folder, URL or quoted pattern"
    )
    parser.add_argument("-o", "--output", required=True, metavar="STORE", help="the store to write")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--append", action="store_true", help="add the files that the store does not hold yet"
    )
    add_overwrite_flag(mode)
    add_progress_flag(parser)
    text = parser.add_argument_group("embedding text")
    text.add_argument("--embed", metavar="COLUMN", help="make the vectors from this column of text")
    text.add_argument(
        "--model",
        metavar="NAME",
        help="a Hugging Face model or its folder (default: the store's, or all-MiniLM-L6-v2)",
    )
    add_reading_flags(parser)
    add_cluster_flags(parser)


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `reading_options` reads."""
    group = parser.add_argument_group("reading tables (default: detected)")
    group.add_argument("--id-column", metavar="NAME", help="the column of ids")
    group.add_argument(
        "--features",
        action="append",
        metavar="NAMES",
        help="the column of vectors, or columns of numbers: a,b,c or 'emb_*'",
    )
    group.add_argument(
        "--keep", action="append", metavar="NAMES", help="columns that are not features or ids"
    )
    group.add_argument("--encoding", metavar="NAME", help="of text files, such as cp1250")
    group.add_argument(
        "--delimiter",
        metavar="CHAR",
        help="between cells: a character, 'tab', or 'none' for a text on each line",
    )
    group.add_argument("--decimal", metavar="CHAR", help="the decimal mark: '.' or ','")
    group.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether the columns have names"
    )
    group.add_argument("--skip-rows", type=int, metavar="N", help="lines to skip at the top")
    group.add_argument(
        "--vector-dtype", metavar="TYPE", help="of vectors in bytes or base64, such as bfloat16"
    )


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The reading flags that were given, as keyword arguments."""
    options = {name: getattr(args, name) for name in _READING_OPTIONS}
    return {name: value for name, value in options.items() if value is not None}


@contextmanager
def recorded_guesses() -> Iterator[list[str]]:
    """Hold back the warnings about how files were read, and yield the list that gets them."""
    from dsubmod.sources.readers.options import ColumnWarning

    guesses: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def record(message: Warning | str, category: type[Warning], *rest: Any) -> None:
            if issubclass(category, ColumnWarning):
                guesses.append(str(message))
            else:
                show(message, category, *rest)

        warnings.simplefilter("always", ColumnWarning)
        warnings.showwarning = record  # type: ignore[assignment]
        yield guesses


def _print_notes(notes: Sequence[str], guesses: Sequence[str]) -> None:
    """The guesses are warnings, and no number of other notes hides them."""
    doubtful = set(guesses)
    plain = [note for note in notes if note not in doubtful]
    for lines, prefix, kind in ((plain, "", "notes"), (guesses, "warning: ", "warnings")):
        for line in lines[:_MAX_NOTES]:
            print(f"dsubmod: {prefix}{line}", file=sys.stderr)
        if len(lines) > _MAX_NOTES:
            print(f"dsubmod: and {len(lines) - _MAX_NOTES:,} more {kind}", file=sys.stderr)


def open_input(path: str | Sequence[str], args: argparse.Namespace, name: str = "data") -> Any:
    """Open a command's data by the reading flags, and say which columns were used."""
    from dsubmod.sources import open_ground_set

    with recorded_guesses() as guesses:
        ground = open_ground_set(path, name, **reading_options(args))
    _print_notes(() if getattr(args, "quiet", False) else ground.notes, guesses)
    return ground


def run(args: argparse.Namespace) -> None:
    from dsubmod.sources.ingestion import ingest

    on_cluster = args.workers or args.scheduler or args.scheduler_file
    if on_cluster and not (args.embed or args.append):
        raise ValueError("only embedding runs on workers; add --embed, or leave the cluster out")
    with recorded_guesses() as guesses, open_client(args) as client:
        result = ingest(
            args.sources,
            args.output,
            append=args.append,
            overwrite=args.overwrite,
            embed=args.embed,
            model=args.model,
            client=client,
            progress=args.progress,
            **reading_options(args),
        )
    _print_notes(result.notes, guesses)
    files = f"{len(result.added):,} file" + "s" * (len(result.added) != 1)
    skipped = f", skipped {len(result.skipped):,} (empty or stored before)" * bool(result.skipped)
    print(f"Added {result.n_added:,} items from {files}{skipped}")
    print(f"{args.output} holds {result.n_items:,} items of {result.n_features:,} features")

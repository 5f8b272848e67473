"""Copy the picked rows, with all their columns, out of the original files.

Given the output of `dsubmod dedup`, it copies the rows that are kept.
"""

import argparse

import dsubmod
from dsubmod.cli import flags, ingest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT PICKS --output PATH [options]"
    parser.add_argument(
        "input", nargs="+", metavar="INPUT", help="a file, folder, URL or quoted pattern"
    )
    parser.add_argument(
        "picks",
        metavar="PICKS",
        help="an output of select or dedup; put ids: or rows: before it to say how to match it",
    )
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="PATH",
        help="a .parquet, .jsonl, .csv or .tsv file",
    )
    parser.add_argument(
        "--store", metavar="PATH", help="the store that PICKS came from, to check INPUT against"
    )
    flags.add_overwrite_flag(parser)
    flags.add_progress_flag(parser)
    ingest.add_reading_flags(parser)


def run(args: argparse.Namespace) -> None:
    kind, _, rest = args.picks.partition(":")
    stated = {"ids": dsubmod.Ids, "rows": dsubmod.RowNumbers}.get(kind)
    options = ingest.reading_options(args)
    options.pop("vector_dtype", None)  # vectors are copied as they are
    with ingest.recorded_guesses() as guesses:
        result = dsubmod.extract(
            args.input,
            stated(rest) if stated and rest else args.picks,
            args.output,
            store=args.store,
            overwrite=args.overwrite,
            progress=args.progress,
            **options,
        )
    ingest._print_notes(result.notes, guesses)
    how = "row number" if result.id_column is None else repr(result.id_column)
    print(f"Wrote {result.n_rows:,} of {result.n_items:,} rows to {args.output}, matched by {how}")

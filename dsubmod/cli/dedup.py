"""Find the items that an earlier, kept item nearly equals, or that leak from another set.

The output lists the dropped items. `dsubmod select --exclude` and `dsubmod extract` take it.
"""

import argparse
import sys
import time
from typing import Any

import dsubmod
from dsubmod.cli import flags, ingest

_SHOWN_PAIRS, _SHOWN_CHARACTERS = 5, 88


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT --output PATH [options]"
    parser.add_argument("input", nargs="+", metavar="INPUT", help=flags.INPUT_HELP)
    parser.add_argument(
        "-o", "--output", required=True, metavar="PATH", help="a .parquet, .csv or .tsv file"
    )
    parser.add_argument(
        "--threshold",
        type=float,
        default=0.95,
        metavar="X",
        help="the cosine from which two items are duplicates (default: %(default)s)",
    )
    parser.add_argument(
        "--against", metavar="PATH", help="drop instead the items that match a row of this set"
    )
    parser.add_argument(
        "--prefer", metavar="COLUMN", help="keep the item with the higher value, not the earlier"
    )
    parser.add_argument("--groups", metavar="COLUMN", help="compare only items of one label")
    parser.add_argument(
        "--recall",
        type=float,
        default=0.99,
        metavar="X",
        help="the share of duplicates to find; 1 compares all pairs (default: %(default)s)",
    )
    parser.add_argument(
        "--show", metavar="COLUMN", help="what to print of a few pairs (default: the embedded text)"
    )
    flags.add_seed_flag(parser)
    flags.add_overwrite_flag(parser)
    flags.add_progress_flag(parser)
    flags.add_scratch_flag(flags.add_cluster_flags(parser))
    ingest.add_reading_flags(parser)


def run(args: argparse.Namespace) -> None:
    from dsubmod.by_name import read_values
    from dsubmod.curate.duplicates import check_output

    started = time.perf_counter()
    flags.check_cluster_flags(args)
    flags.check_not_an_input(args.output, [*args.input, args.against, args.prefer, args.groups])
    check_output(args.output, args.overwrite)
    ground = _open_input(args)
    _check_not_a_member(args.output, [*args.input, args.against])
    if args.show is not None:
        ground.column(args.show, [0])
    options = {name: getattr(args, name) for name in ("recall", "seed", "scratch", "progress")}
    for name in ("prefer", "groups"):
        given = getattr(args, name)
        is_column = given is None or given in ground.column_names
        options[name] = given if is_column else read_values(given, ground, name)
    with flags.open_client(args) as client:
        against = _open_against(args, ground, client)
        twins = dsubmod.deduplicate(
            ground, args.threshold, against=against, client=client, **options
        )
    twins.save(args.output, overwrite=args.overwrite)

    lines = _summary(twins, args, ground.n_items)
    lines += _pairs(twins, ground, ground if against is None else against, args.show)
    lines.append(f"  time    {time.perf_counter() - started:.2f} s")
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding))


def _check_not_a_member(output: str, inputs: list[str | None]) -> None:
    """A folder or a pattern may stand for the output too."""
    from dsubmod.runtime import locations, storage
    from dsubmod.sources.readers.discovery import find_files

    if storage.exists(locations.absolute(output)):
        flags.check_not_an_input(output, find_files(list(filter(None, inputs)), "input"))


def _open_input(args: argparse.Namespace) -> Any:
    """An array or a store takes no reading flags, but they may be meant for --against."""
    from dsubmod.sources.in_place import open_array

    has_flags = args.against is not None and ingest.reading_options(args)
    if has_flags and open_array(args.against, "against") is None:
        return open_array(args.input, "data") or ingest.open_input(args.input, args)
    return ingest.open_input(args.input, args)


def _open_against(args: argparse.Namespace, ground: Any, client: Any) -> Any:
    """The reading flags apply to it too, unless it is an array or a store."""
    from dsubmod.curate.references import embed_alike, needs_embedding
    from dsubmod.sources.in_place import open_array

    if args.against is None:
        return None
    reading = ingest.reading_options(args)
    if needs_embedding(args.against, ground, **reading):
        with ingest.recorded_guesses() as guesses:
            against = embed_alike(
                args.against, ground, client=client, progress=args.progress, **reading
            )
        ingest._print_notes(against.notes, guesses)
        return against
    return open_array(args.against, "against") or ingest.open_input(args.against, args, "against")


def _summary(twins: Any, args: argparse.Namespace, n_items: int) -> list[str]:
    n_dropped, kind = len(twins.indices), "duplicate" if args.against is None else "leak"
    kind += "s" * (n_dropped != 1)
    lines = [
        f"Found {n_dropped:,} {kind} among {n_items:,} items, and listed them in {args.output}",
        f"  kept    {len(twins.kept):,}",
        f"  recall  {twins.recall:.3f}",
        "  cosine  items that would go",
    ]
    for threshold, count in twins.nearby.items():
        chosen = threshold == args.threshold
        about, mark = ("", "  <- chosen") if chosen else ("about", "")
        lines.append(f"    {threshold:<7g} {about:5} {count:>11,} {count / n_items:7.1%}{mark}")
    return lines


def _pairs(twins: Any, ground: Any, others: Any, show: str | None) -> list[str]:
    """The least similar of the dropped items, each for another keeper: is the threshold right?"""
    import numpy as np

    from dsubmod.optimize.excerpts import excerpt

    def describe(data: Any, row: int) -> str:
        column = show or (data.embedding or {}).get("column")
        name = excerpt(data.ids([row])[0], 40) if data.has_ids else f"row {row}"
        if column not in data.column_names:
            return name
        return f"{name}: {excerpt(data.column(column, [row])[0], _SHOWN_CHARACTERS)}"

    rows = twins.indices[np.argsort(twins.similarity[twins.indices], kind="stable")]
    rows = rows[np.sort(np.unique(twins.duplicate_of[rows], return_index=True)[1])[:_SHOWN_PAIRS]]
    lines = ["  pairs   just above the threshold"] if len(rows) else []
    for row in rows.tolist():
        lines.append(f"    {twins.similarity[row]:.4f}  drop {describe(ground, row)}")
        lines.append(f"            for  {describe(others, int(twins.duplicate_of[row]))}")
    return lines

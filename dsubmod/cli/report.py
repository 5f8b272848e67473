"""Write one self-contained HTML page that shows how good an earlier selection is.

Give the data that the picks came from, and the function's flags if they were not the defaults.
"""

import argparse

from dsubmod.cli import flags, ingest, problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT --picks PATH --output PATH [options]"
    parser.add_argument("input", nargs="*", metavar="INPUT", help=flags.INPUT_HELP)
    parser.add_argument(
        "--picks", required=True, metavar="PATH", help="the output of dsubmod select"
    )
    parser.add_argument("-o", "--output", required=True, metavar="PATH", help="the .html to write")
    parser.add_argument("--labels", metavar="COLUMN", help="compare these labels' shares")
    add_show_flag(parser)
    flags.add_overwrite_flag(parser)
    problem.add_function_flags(parser)
    problem.add_item_flags(parser)
    flags.add_scratch_flag(flags.add_cluster_flags(parser))
    ingest.add_reading_flags(parser)


def add_show_flag(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--show",
        metavar="COLUMN",
        help="text, images or image paths to show in the report (default: the embedded text)",
    )


def run(args: argparse.Namespace) -> None:
    from dsubmod.optimize.selection import load_selection
    from dsubmod.report import Report, check_report_path

    check_report_path(args.output, args.overwrite)
    selection = load_selection(args.picks)
    ground, function = problem.open_function(args)
    # Given by name, costs are read only for the items that are compared.
    without_costs = argparse.Namespace(**vars(args) | {"costs": None})
    options = problem.item_options(without_costs, ground, function.n_items)
    options |= {name: getattr(args, name) for name in ("costs", "labels", "show", "scratch")}
    with flags.open_client(args) as client:
        report = Report(selection, function, client=client, **options)
        report.save(args.output, overwrite=args.overwrite)
    print(f"Wrote a report on {len(selection):,} picks to {args.output}")

"""Pick the items that best serve a submodular function, and write them in order of choice.

By default these are the items that best represent the whole set (facility location, cosine).
"""

from __future__ import annotations

import argparse
import time
from typing import TYPE_CHECKING, Any

import dsubmod
from dsubmod.by_name import check_function, read_values
from dsubmod.cli import flags, ingest, problem
from dsubmod.cli.report import add_show_flag

if TYPE_CHECKING:
    from dsubmod.optimize.selection import Selection

_PASSED_ON = (
    *("effort", "strategy", "optimizer", "epsilon", "seed", "target", "stop"),
    *("scratch", "checkpoint", "progress"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT --budget N --output PATH [options]"
    parser.add_argument("input", nargs="*", metavar="INPUT", help=flags.INPUT_HELP)
    size = parser.add_mutually_exclusive_group(required=True)
    size.add_argument(
        "--budget",
        type=problem.parse_budget,
        metavar="N",
        help="a count, a share such as 5%%, or with --costs a total cost",
    )
    size.add_argument(
        "--target", type=float, metavar="X", help="pick the cheapest set that reaches this value"
    )
    parser.add_argument("--dry-run", action="store_true", help="print the plan and stop")

    output = parser.add_argument_group("output")
    output.add_argument(
        "-o", "--output", metavar="PATH", help="a .csv, .tsv, .jsonl, .parquet or .npy file"
    )
    output.add_argument("--weights", action="store_true", help="add what each pick stands for")
    output.add_argument("--rows", action="store_true", help="add the picks' columns and vectors")
    output.add_argument("--report", metavar="PATH", help="also write an HTML report")
    output.add_argument(
        "--labels", metavar="COLUMN", help="labels for the report (default: --groups, --clusters)"
    )
    add_show_flag(output)
    output.add_argument(
        "--certify", action="store_true", help="prove how close the picks are to the best possible"
    )
    output.add_argument("--quiet", action="store_true", help="no summary and no progress")
    flags.add_overwrite_flag(output)
    flags.add_progress_flag(output)

    problem.add_function_flags(parser)
    constraints = problem.add_item_flags(parser)
    constraints.add_argument("--groups", metavar="COLUMN", help="a label per item, for --quotas")
    constraints.add_argument(
        "--quotas",
        action="append",
        metavar="RULE",
        help="proportional, equal, or once per label LABEL=COUNT or LABEL=MIN:MAX",
    )
    constraints.add_argument(
        "--stop",
        choices=["budget", "zero_gain", "negative_gain"],
        help="end early, once picks add nothing or do harm (default: budget)",
    )

    method = parser.add_argument_group("method")
    method.add_argument(
        "--effort",
        choices=["low", "medium", "high"],
        help="low for a first look at large data, high to beat greedy (default: medium)",
    )
    method.add_argument(
        "--strategy",
        choices=["auto", "exact", "partitioned"],
        help="exact greedy in this process, or the job in parts (default: auto, by its size)",
    )
    method.add_argument("--partition", metavar="HOW", help="auto, kmeans, random or a COLUMN")
    method.add_argument(
        "--optimizer",
        choices=["auto", "naive", "lazy", "stochastic", "lazier"],
        help="the last two look at a sample of the items for each pick (default: auto)",
    )
    method.add_argument(
        "--epsilon", type=float, metavar="X", help="the stochastic optimizers' slack (default 0.01)"
    )
    flags.add_seed_flag(method)

    cluster = flags.add_cluster_flags(parser)
    flags.add_scratch_flag(cluster)
    flags.add_checkpoint_flag(cluster)
    ingest.add_reading_flags(parser)


def run(args: argparse.Namespace) -> None:
    select_and_save(args)


def select_and_save(args: argparse.Namespace) -> Selection | None:
    """Do the command's work, and return the picks unless this is a dry run."""
    started = time.perf_counter()
    if args.quiet and args.progress is None:
        args.progress = False
    check_function(args.function, problem.function_parameters(args))
    flags.check_cluster_flags(args)
    _check_outputs(args)
    ground, function = problem.open_function(args)
    items = problem.item_options(args, ground, function.n_items)
    options = {**items, **_select_options(args, ground)}
    shown = _report_columns(args, ground, function.n_items)
    if args.rows and ground is None:
        raise ValueError("--rows needs the data; give INPUT beside --kernel")
    if args.weights and function.__dsubmod_model__().lead is None:
        raise ValueError(
            f"--weights needs similarities, and {args.function} has none; leave it out"
        )
    if args.certify:
        from dsubmod.scale.certify import check_certifiable

        check_certifiable(function)

    with flags.open_client(args) as client:
        if args.dry_run:
            print(dsubmod.plan(function, args.budget, client=client, **options))
            return None
        timings = {"start-up": time.perf_counter() - started}
        selection = dsubmod.select(function, args.budget, client=client, **options)
        timings.update(selection.timings)
        selected = time.perf_counter()
        selection.save(args.output, weights=args.weights, rows=args.rows, overwrite=args.overwrite)
        timings["write"] = time.perf_counter() - selected
        where = {"client": client, "scratch": args.scratch}
        proof, written = None, time.perf_counter()
        if args.certify:
            proof = dsubmod.certify(
                function, selection, **items, **where, seed=args.seed, progress=args.progress
            )
            timings["certify"] = time.perf_counter() - written
        if args.report:
            from dsubmod.report import Report

            report = Report(selection, certificate=proof, **shown, **items, **where)
            report.save(args.report, overwrite=args.overwrite)
            timings["report"] = time.perf_counter() - written - timings.get("certify", 0)
        if not args.quiet:
            from dsubmod.cli.summary import summarize

            print(summarize(selection, args, items, where, timings, started, proof))
        elif proof is not None:
            print(proof)
    return selection


def _check_outputs(args: argparse.Namespace) -> None:
    from dsubmod.stores.outputs import check_output

    if args.output is not None:
        check_output(args.output, args.overwrite)
        flags.check_not_an_input(args.output, [*args.input, *problem.named_files(args)])
    elif not args.dry_run:
        raise ValueError("say where the picks go, such as --output picks.csv")
    if args.report is not None:
        from dsubmod.report import check_report_path

        check_report_path(args.report, args.overwrite)
    elif args.labels is not None:
        raise ValueError("--labels is for --report; to balance the picks, use --groups")
    elif args.show is not None:
        raise ValueError("--show is for --report; to write the picks' columns, use --rows")


def _select_options(args: argparse.Namespace, ground: Any) -> dict[str, Any]:
    options = {name: getattr(args, name) for name in _PASSED_ON}
    options["groups"] = read_values(args.groups, ground, "groups")
    options["quotas"] = problem.parse_quotas(args.quotas, options["groups"])
    options["partition"] = args.partition
    if args.partition not in ("auto", "kmeans", "random"):
        options["partition"] = read_values(args.partition, ground, "partition")
    return {name: value for name, value in options.items() if value is not None}


def _report_columns(args: argparse.Namespace, ground: Any, n_items: int) -> dict[str, Any]:
    """Opened before the selection, so that a wrong name does not cost it."""
    if args.report is None:
        return {}
    from dsubmod.report.columns import open_labels, open_shown

    return {
        "labels": open_labels(args.labels or args.groups or args.clusters, ground, n_items),
        "show": open_shown(args.show, ground, n_items),
    }

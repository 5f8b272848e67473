"""Prove how close some picks are to the best possible, by an upper bound on any selection.

Give the data that the picks came from, and the function's flags if they were not the defaults.
"""

import argparse
import json
from dataclasses import asdict

import dsubmod
from dsubmod.by_name import check_function
from dsubmod.cli import flags, ingest, problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT PICKS [options]"
    parser.add_argument("input", nargs="*", metavar="INPUT", help=flags.INPUT_HELP)
    parser.add_argument(
        "picks", metavar="PICKS", help="the output of dsubmod select, or any other ITEMS"
    )
    parser.add_argument(
        "--budget",
        type=problem.parse_budget,
        metavar="N",
        help="of the selections to compare with (default: the picks' number or cost)",
    )
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    flags.add_progress_flag(parser)
    flags.add_seed_flag(parser)
    problem.add_function_flags(parser)
    problem.add_item_flags(parser)
    flags.add_scratch_flag(flags.add_cluster_flags(parser))
    ingest.add_reading_flags(parser)


def run(args: argparse.Namespace) -> None:
    from dsubmod.scale.certify import check_certifiable

    check_function(args.function, problem.function_parameters(args))
    flags.check_cluster_flags(args)
    if not args.input and not (args.kernel or args.query_kernel or args.scores):
        raise ValueError("give the data and then the picks, such as embeddings.npy picks.csv")
    ground, function = problem.open_function(args)
    check_certifiable(function)
    items = problem.item_options(args, ground, function.n_items)
    with flags.open_client(args) as client:
        proof = dsubmod.certify(
            function, problem.parse_items(args.picks, ground), budget=args.budget, **items,
            client=client, scratch=args.scratch, seed=args.seed, progress=args.progress,
        )  # fmt: skip
    if args.json:
        print(json.dumps({**asdict(proof), "share": proof.share}))
        return
    print(proof)
    print(f"  value          {proof.value:,.10g}")
    print(f"  random subset  {proof.random_value:,.10g}")
    print(f"  upper bound    {proof.upper_bound:,.10g}")

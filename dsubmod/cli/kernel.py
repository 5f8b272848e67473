"""Find each item's nearest neighbours, and store them for `dsubmod select --kernel`."""

import argparse
import time

import dsubmod
from dsubmod.cli import flags, ingest

_PASSED_ON = (
    *("metric", "gamma", "method", "recall", "seed", "overwrite"),
    *("scratch", "checkpoint", "progress"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT --output PATH [options]"
    parser.add_argument("input", nargs="+", metavar="INPUT", help=flags.INPUT_HELP)
    parser.add_argument(
        "-o", "--output", required=True, metavar="PATH", help="the Zarr folder or URL to write"
    )
    parser.add_argument(
        "--n-neighbors",
        type=flags.positive_int,
        default=32,
        metavar="N",
        help="neighbours per item, itself included (default: %(default)s)",
    )
    parser.add_argument(
        "--metric",
        default="cosine",
        metavar="NAME",
        help="cosine (default), euclidean, dot, or another of pynndescent's",
    )
    parser.add_argument(
        "--gamma", type=float, metavar="X", help="a distance's similarity is exp(-gamma * distance)"
    )
    parser.add_argument(
        "--method",
        default="auto",
        choices=["auto", "exact", "blocked", "nndescent"],
        help="all pairs, a search as far as --recall needs, or pynndescent (default: auto)",
    )
    parser.add_argument(
        "--recall",
        type=float,
        default=0.95,
        metavar="X",
        help="the share of true neighbours to aim for (default: %(default)s)",
    )
    flags.add_seed_flag(parser)
    flags.add_overwrite_flag(parser)
    flags.add_progress_flag(parser)
    cluster = flags.add_cluster_flags(parser)
    flags.add_scratch_flag(cluster)
    flags.add_checkpoint_flag(cluster)
    ingest.add_reading_flags(parser)


def run(args: argparse.Namespace) -> None:
    from dsubmod.runtime import locations
    from dsubmod.stores.manifest import find_manifest

    started = time.perf_counter()
    flags.check_cluster_flags(args)
    flags.check_not_an_input(args.output, args.input)
    url = locations.absolute(args.output)
    if not args.overwrite and (find_manifest(url) or {}).get("complete"):
        raise ValueError(f"{url} exists; choose another name, or replace it with --overwrite")
    ground = ingest.open_input(args.input, args)
    options = {name: getattr(args, name) for name in _PASSED_ON}
    with flags.open_client(args) as client:
        dsubmod.knn_kernel(ground, args.n_neighbors, out=url, client=client, **options)

    stored = find_manifest(url) or {}
    print(
        f"Stored {stored['n_neighbors']:,} neighbours of each of {ground.n_items:,} items "
        f"in {args.output}\n"
        f"  method  {stored['settings']['method']}\n"
        f"  recall  {stored['settings']['recall']:.3f}\n"
        f"  time    {time.perf_counter() - started:.2f} s"
    )

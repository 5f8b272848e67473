"""Generate a data set, store it in Zarr, start a local cluster and select from it.

Nothing is downloaded, and nothing is left behind unless you give --folder.
"""

import argparse
import os
import shlex
from contextlib import nullcontext
from typing import Any

from dsubmod.cli import flags, select

N_FEATURES = 64
N_TOPICS = 400


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for flag, default, meaning in [
        ("--items", 300_000, "how many items to generate"),
        ("--budget", 1_000, "how many to pick"),
        ("--workers", 2, "how many worker processes to start"),
    ]:
        parser.add_argument(
            flag,
            type=flags.positive_int,
            default=default,
            metavar="N",
            help=f"{meaning} (default: {default:,})",
        )
    parser.add_argument("--folder", metavar="PATH", help="keep the data and the picks here")
    flags.add_overwrite_flag(parser)


def run(args: argparse.Namespace) -> None:
    from tempfile import TemporaryDirectory

    import numpy as np

    from dsubmod.sources.ingestion import write_ground_set
    from dsubmod.stores.outputs import check_output

    if args.budget > args.items:
        raise ValueError(f"--budget {args.budget:,} exceeds --items {args.items:,}; lower it")
    place = nullcontext(args.folder) if args.folder else TemporaryDirectory(prefix="dsubmod-demo-")
    with place as folder:
        data, picks = (os.path.join(folder, name) for name in ("demo.zarr", "picks.csv"))
        check_output(picks, args.overwrite)
        print(f"Writing {args.items:,} vectors, on topics from common to rare, to {data}\n")
        vectors, topics = _generate(args.items)
        write_ground_set(data, vectors, columns={"topic": topics}, overwrite=args.overwrite)

        argv = [data, "--budget", str(args.budget), "--workers", str(args.workers)]
        argv += ["--output", picks] + ["--overwrite"] * args.overwrite
        print(f"$ dsubmod select {shlex.join(argv)}", flush=True)
        parser = argparse.ArgumentParser()
        select.add_arguments(parser)
        selection = select.select_and_save(parser.parse_args(argv))

    assert selection is not None
    random = np.random.default_rng(1).choice(args.items, args.budget, replace=False)
    print(
        f"\nWithout seeing the labels, the picks reach {len(set(topics[selection.indices]))} of "
        f"the {len(np.unique(topics))} topics. As many random items reach "
        f"{len(set(topics[random]))}."
    )


def _generate(n_items: int) -> tuple[Any, Any]:
    """Return points scattered around topic centres whose popularity follows Zipf's law."""
    import numpy as np

    rng = np.random.default_rng(0)
    popularity = 1 / np.arange(1, N_TOPICS + 1)
    topics = rng.choice(N_TOPICS, n_items, p=popularity / popularity.sum())
    vectors = rng.standard_normal((n_items, N_FEATURES), np.float32)
    vectors += 2 * rng.standard_normal((N_TOPICS, N_FEATURES), np.float32)[topics]
    return vectors, topics

"""Time dsubmod and its peers, each in a process of its own, and judge their results."""

import argparse
import os
import shlex
import signal
import sys
import tempfile
import time
from fnmatch import fnmatchcase
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import find_spec
from pathlib import Path

from bench import judge
from bench.datasets import Dataset, cache_folder, open_dataset
from bench.effort_suite import plot_effort
from bench.measure import Bench, JobError
from bench.results import Result, describe_machine, plot_growth, write_results
from bench.rows import Row, Sets
from bench.size_suite import prepare_size
from bench.suites import SUITES, all_rows
from bench.text_suite import prepare_text
from dsubmod.cli.flags import positive_int

PEERS = ("submodlib", "apricot", "pynndescent", "faiss", "superkmeans", "semhash", "kmedoids")


def main(argv: list[str]) -> int:
    """Run the chosen rows. Return 1 if a job failed; a missed target is only reported."""
    parser = _build_parser()
    args = parser.parse_args(argv)
    try:
        sets = _open_sets(args)
        rows = _choose_rows(all_rows(sets), args.rows, args.skip)
        if args.list:
            print("\n".join(rows))
            return 0
        if args.prepare:
            _prepare(sets, rows)
            return 0
        return _run(rows, args, shlex.join(["python", "-m", "bench", *argv]))
    except ValueError as error:
        parser.exit(2, f"bench: error: {error}\n")


def _build_parser() -> argparse.ArgumentParser:
    suites = "\n".join(f"  {name:<19}{summary}" for name, summary in SUITES.items())
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description=__doc__,
        epilog=f"suites:\n{suites}\n\nData is cached in $DSUBMOD_BENCH_CACHE, "
        "by default ~/.cache/dsubmod-bench.\nThe sweep of quality runs as python -m bench.sweep.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("rows", nargs="+", metavar="SUITE", help="a suite, suite/row, a pattern with *, or all")
    add("--skip", nargs="+", default=[], metavar="SUITE", help="rows to leave out")
    add("--list", action="store_true", help="print the rows' names and stop")
    add("--prepare", action="store_true", help="build the rows' data and references and stop")
    add("--repeats", type=positive_int, default=3, metavar="N", help="runs per median (3)")
    add("--peer-repeats", type=positive_int, metavar="N", help="the same for peers (--repeats)")
    add("--peers", nargs="+", choices=PEERS, default=PEERS, help="peers to run (all)")
    add("--no-peers", dest="peers", action="store_const", const=(), help="run dsubmod alone")
    add(
        "--baseline",
        type=_built_checkout,
        metavar="PATH",
        help="a built checkout of 0.1.0, timed like a peer in text, effort and weights",
    )
    add("--timeout", type=float, default=30, metavar="SECONDS", help="for a Submodlib run (30)")
    add("--cores", type=positive_int, default=2, metavar="N", help="cores to use, on Linux (2)")
    add("--output", type=Path, metavar="FOLDER", help="for the results (a new one in the cache)")
    data = parser.add_argument_group("data: a built-in set's name or any .npy file").add_argument
    data("--small", nargs="+", default=["fashion-40k"], metavar="SET", help="(fashion-40k)")
    data("--large", default="fashion-1m", metavar="SET", help="(fashion-1m)")
    data("--wide", default="fashion-1m-768", metavar="SET", help="(fashion-1m-768)")
    data("--huge", default="fashion-10m", metavar="SET", help="(fashion-10m)")
    data("--text", default="text-1m", metavar="SET", help="(text-1m)")
    data("--text-wide", default="text-1m-768", metavar="SET", help="(text-1m-768)")
    data("--text-transformer", default="text-200k", metavar="SET", help="(text-200k)")
    data("--p-median", type=Path, metavar="FOLDER", help="OR-Library's problems, for effort")
    data("--shrink", type=positive_int, default=1, metavar="N", help="divide all sizes by N")
    return parser


def _built_checkout(text: str) -> Path:
    core = Path(text, "dsubmod", "core")
    if not core.is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a checkout of dsubmod")
    if not any(core.glob(f"*{EXTENSION_SUFFIXES[0]}")):
        raise argparse.ArgumentTypeError(
            f"{text} is not built for this Python; run python setup.py build_ext -i there"
        )
    return Path(text)


def _open_sets(args: argparse.Namespace) -> Sets:
    def shrunk(name: str) -> Dataset:
        data = open_dataset(name)
        return data.head(max(2, data.n_items // args.shrink))

    small = [shrunk(name) for name in args.small]
    others = (args.large, args.wide, args.huge, args.text, args.text_wide, args.text_transformer)
    return Sets(small, *map(shrunk, others), shrink=args.shrink, p_median=args.p_median)


def _choose_rows(rows: dict[str, Row], wanted: list[str], skipped: list[str]) -> dict[str, Row]:
    def matching(pattern: str) -> list[str]:
        glob = "*" if pattern == "all" else pattern
        names = [name for name in rows if fnmatchcase(name, glob) or fnmatchcase(name, f"{glob}/*")]
        if not names:
            raise ValueError(f"no row matches {pattern!r}; see python -m bench all --list")
        return names

    left_out = {name for pattern in skipped for name in matching(pattern)}
    chosen = [name for pattern in wanted for name in matching(pattern)]
    return {name: rows[name] for name in chosen if name not in left_out}


def _prepare(sets: Sets, rows: dict[str, Row]) -> None:
    """Do the slow work that is not measured, which needs no idle machine."""
    suites = {name.partition("/")[0] for name in rows}
    scored = [*sets.small] if "quality" in suites else []
    if "million" in suites:
        scored.append(sets.large)
    for data in scored:
        data.npy()
        for divisor in (10_000, 1_000, 100, 10) if data is sets.large else (1_000, 100, 10):
            judge.baselines(data, max(1, data.n_items // divisor))
    if "kernel" in suites:
        for data in (*sets.small, sets.large):
            judge.neighbor_thresholds(data)
    if "text" in suites:
        prepare_text(sets)
    if suites & {"million", "scale", "wide"} or "growth/images/100%" in rows:
        sets.large.zarr()
    if "growth/text/100%" in rows:
        sets.text.zarr()
    if "ingest" in suites:
        sets.large.parquet()
    if "wide/wide" in rows:
        sets.wide.zarr()
    if any("huge" in name for name in rows):
        sets.huge.zarr()
    prepare_size(sets, rows)


def _run(rows: dict[str, Row], args: argparse.Namespace, command: str) -> int:
    missing = [peer for peer in args.peers if find_spec(peer) is None]
    if missing:
        raise ValueError(f"{missing[0]} is missing: pip install '.[bench]', or see --peers")
    folder = args.output or cache_folder() / "results" / time.strftime("%Y-%m-%d-%H%M%S")
    outputs = ("results.json", "results.md", "growth.png", "effort.png")
    if any((folder / name).exists() for name in outputs):
        raise ValueError(f"{folder} already holds results; choose another --output")
    folder.mkdir(parents=True, exist_ok=True)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: args.cores])
    machine = describe_machine()
    print(machine, flush=True)

    results: list[Result] = []
    with tempfile.TemporaryDirectory(prefix="runs-", dir=cache_folder()) as scratch:
        peer_repeats = args.peer_repeats or args.repeats
        peers = tuple(args.peers)
        bench = Bench(Path(scratch), args.repeats, peer_repeats, peers, args.timeout, args.baseline)
        for name, row in rows.items():
            results.append(result := Result(name))
            try:
                row(bench, result)
            except JobError as error:
                result.error = str(error)
            print(f"\n{result}", flush=True)
            write_results(folder, command, machine, results)
    plot_growth(folder / "growth.png", results)
    plot_effort(folder / "effort.png", results)

    verdicts = [figure.verdict for result in results for figure in result.figures]
    n_failed = sum(result.error is not None for result in results)
    print(
        f"\nTargets: {verdicts.count('met')} met, {verdicts.count('MISSED')} missed, "
        f"{verdicts.count('undecided')} undecided. Failed rows: {n_failed}. Results: {folder}"
    )
    return 1 if n_failed else 0


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the running job ends too
    sys.exit(main(sys.argv[1:]))

"""Parse the command line, run one command and turn its outcome into an exit code."""

import argparse
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import NoReturn

# Each name is a module of this package.
COMMANDS = {
    "select": "pick a subset of a data set",
    "ingest": "store files as a ground set, or add to one",
    "dedup": "find near-duplicates, or leaks from another set",
    "extract": "copy the picked rows out of the original files",
    "info": "describe and verify a store or an output; or this installation",
    "kernel": "build and store a nearest-neighbour kernel",
    "report": "write an HTML report on an earlier selection",
    "certify": "prove how close some picks are to the best possible",
    "run": "run a workflow file, resuming earlier work",
    "status": "show what a workflow's latest run did",
    "demo": "select from generated data on a local cluster",
}

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
# As shells report a death by signal: 128 plus the signal's number.
EXIT_INTERRUPTED = 130
EXIT_BROKEN_PIPE = 141
EXIT_TERMINATED = 143

_BAD_INPUT = (
    ValueError,
    TypeError,
    FileExistsError,
    FileNotFoundError,
    IsADirectoryError,
    NotADirectoryError,
)
_FAILURES = (OSError, ImportError, MemoryError, RuntimeError)


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds like Ctrl-C so that workers and scratch are released."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(EXIT_BAD_INPUT, _diagnostic("error", f"{message} (see {self.prog} --help)\n"))


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        from dsubmod.cli.environment import describe_environment
        from dsubmod.cli.info import print_facts

        facts = describe_environment()
        # Scripts parse standard output, so it stays one line.
        print("dsubmod", facts.pop("dsubmod"), flush=True)
        print_facts(facts, sys.stderr)
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv` (by default the process's own) and return its exit code."""
    argv = sys.argv[1:] if argv is None else list(argv)
    try:
        with _unwind_on_sigterm(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _run(argv)
    except _Terminated:
        print("dsubmod: terminated", file=sys.stderr)
        return EXIT_TERMINATED
    except KeyboardInterrupt:
        print("dsubmod: interrupted", file=sys.stderr)
        return EXIT_INTERRUPTED
    except BrokenPipeError:
        # The reader left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_BROKEN_PIPE
    except _BAD_INPUT + _FAILURES as error:
        if os.environ.get("DSUBMOD_DEBUG"):
            raise
        message = " ".join(str(error).splitlines()) or type(error).__name__
        print(_diagnostic("error", message), file=sys.stderr)
        return EXIT_BAD_INPUT if isinstance(error, _BAD_INPUT) else EXIT_FAILED


def _run(argv: list[str]) -> int:
    parser = _build_parser(argv[0] if argv else None)
    try:
        args = parser.parse_args(argv or ["--help"])
    except SystemExit as stop:
        return int(stop.code or 0)
    from dsubmod.runtime.locations import Url, hide_secrets

    for name, value in vars(args).items():
        if isinstance(value, str) and hide_secrets(value) != value:
            setattr(args, name, Url(value))  # which the command can print
    code = args.run(args)
    sys.stdout.flush()
    return code or 0


def _build_parser(chosen: str | None) -> argparse.ArgumentParser:
    """List every command, but import only the `chosen` one."""
    parser = _Parser(
        prog="dsubmod",
        description="Submodular data selection at any size, on Dask.",
        epilog="Start with `dsubmod demo`. Every command has its own --help.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--version", action=_ShowVersion, nargs=0, help="show the version and this installation"
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        # An abbreviated flag would break as soon as a later release adds a similar one.
        command = commands.add_parser(name, help=summary, allow_abbrev=False)
        if name == chosen:
            module = import_module(f"dsubmod.cli.{name}")
            command.description = module.__doc__
            command.set_defaults(run=module.run)
            module.add_arguments(command)
    return parser


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(_diagnostic("warning", str(message)), file=sys.stderr)


def _diagnostic(kind: str, message: str) -> str:
    from dsubmod.runtime.locations import hide_secrets

    return f"dsubmod: {kind}: {hide_secrets(message)}"


@contextmanager
def _unwind_on_sigterm() -> Iterator[None]:
    def terminate(*_: object) -> NoReturn:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)

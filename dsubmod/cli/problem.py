"""The flags that describe a selection problem: the function, and the items' costs and roles."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from dsubmod.by_name import FUNCTIONS, PARAMETERS, build_function, read_values
from dsubmod.cli.flags import positive_int
from dsubmod.cli.ingest import open_input

DEFAULT_FUNCTION = "facility-location"

_TYPES: dict[str, Callable[[str], Any]] = {"number": float, "count": positive_int}
_METAVARS = {"number": "X", "count": "N", "text": "NAME", "path": "PATH", "values": "COLUMN"}
# Plain --weights asks for the picks' weights in the output.
_RENAMED = {"weights": "function_weights"}


def add_function_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the function to maximise",
        "A COLUMN is the name of one of the input's columns, or a .npy file of values.",
    )
    group.add_argument(
        "--function",
        default=DEFAULT_FUNCTION,
        metavar="NAME",
        help=f"one of {', '.join(FUNCTIONS)} (default: %(default)s)",
    )
    for name, parameter in PARAMETERS.items():
        group.add_argument(
            "--" + _RENAMED.get(name, name).replace("_", "-"),
            type=_TYPES.get(parameter.kind, str),
            metavar=_METAVARS[parameter.kind],
            help=parameter.help,
        )


def function_parameters(args: argparse.Namespace) -> dict[str, Any]:
    """Return the parameters that were given, as `build_function` takes them."""
    values = {name: getattr(args, _RENAMED.get(name, name)) for name in PARAMETERS}
    return {name: value for name, value in values.items() if value is not None}


def open_function(args: argparse.Namespace) -> tuple[Any, Any]:
    """Return the ground set, or None if the function needs none, and the function."""
    parameters = function_parameters(args)
    if not args.input and not parameters.keys() & {"kernel", "query_kernel", "scores"}:
        raise ValueError("give the data to select from, such as embeddings.npy, or --kernel")
    ground = open_input(args.input, args) if args.input else None
    return ground, build_function(args.function, ground, **parameters)


def named_files(args: argparse.Namespace) -> list[str]:
    """Return what the function's and the constraints' flags name, any of which may be a file."""
    named = [*function_parameters(args).values(), args.costs, args.groups, args.partition]
    for spec in [*(args.initial or ()), *(args.exclude or ())]:
        named += [spec, re.sub("^(ids|rows):", "", spec)]
    return [name for name in named if isinstance(name, str)]


def add_item_flags(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the flags that `item_options` reads, and return their group."""
    group = parser.add_argument_group(
        "constraints",
        "ITEMS is an earlier output, a true/false column, or row numbers such as 4,8,15. Put ids: "
        "or rows: before a list or a file to say which it holds, as in ids:a7,b12. "
        "Repeat a flag to give several.",
    )
    group.add_argument("--costs", metavar="COLUMN", help="a cost per item; the budget is a total")
    group.add_argument("--initial", action="append", metavar="ITEMS", help="items already held")
    group.add_argument("--exclude", action="append", metavar="ITEMS", help="items never to pick")
    return group


def item_options(args: argparse.Namespace, ground: Any, n_items: int) -> dict[str, Any]:
    """Return `costs`, the `initial` rows and a mask to `exclude`, or None where not given."""
    from dsubmod.sources import resolve_items, union
    from dsubmod.sources.ids import known_rows
    from dsubmod.sources.items import any_of, open_mask

    def each(name: str, resolve: Callable[..., Any]) -> list[Any]:
        spelling = (f"--{name} ids:...", f"--{name} rows:...")
        specs = (parse_items(spec, ground) for spec in getattr(args, name) or ())
        return [resolve(spec, ground, n_items, name, spelling) for spec in specs]

    costs = read_values(args.costs, ground, "costs")
    held, barred = each("initial", resolve_items), each("exclude", open_mask)
    return {
        "costs": costs,
        "initial": known_rows(union(*held)) if held else None,
        "exclude": any_of(barred) if barred else None,
    }


def parse_items(spec: str, ground: Any) -> Any:
    from dsubmod.sources.ids import Ids, RowNumbers
    from dsubmod.stores.outputs import FORMATS

    if (numbers := _whole_numbers(spec)) is not None:
        return numbers
    kind, colon, rest = spec.partition(":")
    is_column = ground is not None and spec in ground.column_names
    if is_column or not colon or kind not in ("ids", "rows"):
        return spec
    if kind == "rows":
        return RowNumbers(_whole_numbers(rest) or rest)
    if rest.lower().endswith(tuple(FORMATS)):
        return Ids(rest)
    words = [word.strip() for word in rest.split(",")]  # as text, so that 007 stays itself
    return Ids(words if ground is not None and ground.has_ids else _whole_numbers(rest) or words)


def _whole_numbers(text: str) -> list[int] | None:
    is_list = re.fullmatch(r"-?\d+(,\s*-?\d+)*", text)
    return [int(number) for number in text.split(",")] if is_list else None


def parse_budget(text: str) -> int | float | str:
    """Parse a count, a total cost or a share, for argparse's ``type=``."""
    if text.endswith("%"):
        return text
    try:
        number = float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a count such as 1000 or a share such as 5%, not {text!r}"
        ) from None
    return int(number) if number.is_integer() else number


def parse_quotas(specs: list[str] | None, groups: Any) -> Any:
    """Turn ``["cat=10", "dog=5:20"]`` into quotas keyed by the labels as text."""
    if specs is None:
        return None
    if groups is None:
        raise ValueError("--quotas needs --groups, the column of labels")
    if len(specs) == 1 and "=" not in specs[0]:
        return specs[0]
    quotas: dict[Any, int | tuple[int, int]] = {}
    for spec in specs:
        match = re.fullmatch(r"(.*)=(\d+)(?::(\d+))?", spec, re.DOTALL)
        if match is None:
            raise ValueError(f"--quotas takes LABEL=COUNT or LABEL=MIN:MAX, not {spec!r}")
        label, least, most = match.groups()
        if label in quotas:
            raise ValueError(f"--quotas names {label!r} twice")
        quotas[label] = int(least) if most is None else (int(least), int(most))
    return quotas

"""The keys of a workflow file, and what each accepts."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from typing import Any, NamedTuple

FORMAT_VERSION = 1


class Kind(NamedTuple):
    """A kind of value: its description for errors, and its test."""

    description: str
    accepts: Callable[[Any], object]
    choices: tuple[str, ...] = ()


def _is_whole(value: Any) -> bool:
    return isinstance(value, int) and not isinstance(value, bool)


def _is_number(value: Any) -> bool:
    return _is_whole(value) or (isinstance(value, float) and math.isfinite(value))


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value) and "\0" not in value


def _is_share(value: Any) -> bool:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?%", value) if isinstance(value, str) else None
    return match is not None and float(match[1]) <= 100


def _is_quota(value: Any) -> bool:
    bounds = value if isinstance(value, list) and len(value) == 2 else [value, value]
    return all(map(_is_whole, bounds)) and 0 <= bounds[0] <= bounds[1]


def _is_items(value: Any) -> bool:
    if isinstance(value, Mapping) and list(value) in (["ids"], ["rows"]):
        if isinstance(value.get("ids"), list):
            return all(_is_whole(entry) or _is_text(entry) for entry in value["ids"])
        (value,) = value.values()
    return _is_text(value) or _list_of(WHOLE)(value)


def _one_of(*choices: str) -> Kind:
    return Kind(f"one of {', '.join(choices)}", lambda value: value in choices, choices)


def _list_of(kind: Kind) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, list) and all(map(kind.accepts, value))


def _matching(description: str, pattern: str) -> Kind:
    return Kind(description, lambda value: isinstance(value, str) and re.fullmatch(pattern, value))


TEXT = Kind("text", _is_text)
PATH = Kind("a path or URL", _is_text)
FLAG = Kind("true or false", lambda value: isinstance(value, bool))
TABLE = Kind("a table", lambda value: isinstance(value, Mapping))
NUMBER = Kind("a number", _is_number)
POSITIVE = Kind("a number above 0", lambda value: _is_number(value) and value > 0)
WHOLE = Kind("a whole number from 0", lambda value: _is_whole(value) and value >= 0)
COUNT = Kind("a whole number from 1", lambda value: _is_whole(value) and value >= 1)
LINES = Kind("a list of texts", _list_of(TEXT))
NAMES = Kind("a name or a list of names", lambda v: _is_text(v) or (v and LINES.accepts(v)))
VALUES = Kind("a column's name or a .npy file", _is_text)
ITEMS = Kind(
    "an earlier selection's name, a column, a file, a list of row numbers, or { ids = ... } or "
    "{ rows = ... } with a list or a file",
    _is_items,
)
# These go into job scripts, where anything else could be read as a command.
WORD = _matching("a name of letters, digits and _.,:@/+-", r"\w[\w.,:@/+-]*")
SIZE = _matching('a size such as "4GB"', r"\d+\.?\d* ?[kKMGT]i?B")

SOURCES = Kind("a path, URL or pattern, or a list of them", NAMES.accepts)
FRACTION = Kind("a number above 0, at most 1", lambda v: _is_number(v) and 0 < v <= 1)

TOP_LEVEL = {
    "version": COUNT,
    "input": SOURCES,
    "run_folder": PATH,
    "seed": WHOLE,
    "ingest": TABLE,
    "dedup": Kind("a table, or several", lambda v: TABLE.accepts(v) or _list_of(TABLE)(v)),
    "kernel": TABLE,
    "selection": TABLE,
    "cluster": TABLE,
}

INGEST = {
    "id_column": TEXT,
    "features": NAMES,
    "keep": NAMES,
    "encoding": TEXT,
    "delimiter": TEXT,
    "decimal": _one_of(".", ","),
    "header": FLAG,
    "skip_rows": WHOLE,
    "vector_dtype": TEXT,
    "embed": TEXT,
    "model": Kind("a Hugging Face name or a folder", _is_text),
}

EXTRACT = {"extract": PATH, "extract_from": SOURCES}
DEDUP_OPTIONS = {"threshold": FRACTION, "prefer": VALUES, "groups": VALUES, "recall": FRACTION}
DEDUP = {**DEDUP_OPTIONS, "against": SOURCES, "output": PATH, **EXTRACT}

KERNEL = {
    "n_neighbors": COUNT,
    "metric": TEXT,
    "gamma": POSITIVE,
    "method": _one_of("auto", "exact", "blocked", "nndescent"),
    "recall": FRACTION,
}

# The arguments of `select`.
OPTIONS = {
    "budget": Kind(
        'a count, a total cost or a share such as "5%"',
        lambda value: _is_share(value) or (_is_number(value) and value >= 0),
    ),
    "target": NUMBER,
    "effort": _one_of("low", "medium", "high"),
    "strategy": _one_of("auto", "exact", "partitioned"),
    "partition": Kind("auto, kmeans, random, a column's name or a .npy file", _is_text),
    "optimizer": _one_of("auto", "naive", "lazy", "stochastic", "lazier"),
    "epsilon": Kind("a number between 0 and 1", lambda v: _is_number(v) and 0 < v < 1),
    "seed": WHOLE,
    "costs": VALUES,
    "groups": VALUES,
    "quotas": Kind(
        '"proportional", "equal", or a table of label = count or label = [min, max]',
        lambda value: (
            all(map(_is_quota, value.values()))
            if isinstance(value, Mapping)
            else value in ("proportional", "equal")
        ),
    ),
    "initial": ITEMS,
    "exclude": ITEMS,
    "stop": _one_of("budget", "zero_gain", "negative_gain"),
}

SELECTION = {
    "function": TEXT,
    "recurring": FLAG,
    "output": PATH,
    "output_weights": FLAG,
    "output_rows": FLAG,
    "certify": FLAG,
    "report": PATH,
    "report_labels": VALUES,
    "show": VALUES,
    **EXTRACT,
    **OPTIONS,
}

BATCH_SYSTEMS = ("slurm", "pbs", "sge", "lsf")
_BATCH_JOB = {
    "cores": COUNT,
    "memory": SIZE,
    "walltime": _matching('a time such as "01:30:00", in quotes', r"\d+:[0-5]\d:[0-5]\d"),
    "interface": WORD,
    "queue": WORD,
    "account": WORD,
    "min_jobs": WHOLE,
    "max_jobs": COUNT,
    "directives": LINES,
    "prologue": LINES,
    "job_folder": PATH,
    "tls": FLAG,
    "worker_timeout": POSITIVE,
}
CLUSTERS: dict[str, dict[str, Kind]] = {
    "threads": {},
    "local": {"workers": COUNT, "memory": SIZE},
    "scheduler": {
        "address": TEXT,
        "scheduler_file": PATH,
        "tls_ca_file": PATH,
        "tls_cert": PATH,
        "tls_key": PATH,
        "worker_timeout": POSITIVE,
    },
    **dict.fromkeys(BATCH_SYSTEMS, _BATCH_JOB),
}
CLUSTER_TYPE = _one_of(*CLUSTERS)


def check_table(
    table: Any, kinds: Mapping[str, Kind], where: str, required: Iterable[str] = ()
) -> None:
    """Refuse unknown keys, missing keys and values of the wrong kind."""
    if not isinstance(table, Mapping):
        raise ValueError(f"{where} must be a table, not {table!r}")
    for key, value in table.items():
        if key not in kinds:
            raise ValueError(f"unknown key {key!r} in {where}; {_hint(str(key), kinds)}")
        kind = kinds[key]
        if not kind.accepts(value):
            close = get_close_matches(str(value).lower(), kind.choices, n=1)
            hint = f"; did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"{key} in {where} must be {kind.description}, not {value!r}{hint}")
    for key in required:
        if key not in table:
            raise ValueError(f"{where} needs {key}, which is {kinds[key].description}")


def _hint(key: str, kinds: Mapping[str, Kind]) -> str:
    if close := get_close_matches(key.lower(), kinds, n=1, cutoff=0.7):
        return f"did you mean {close[0]!r}?"
    if key in TOP_LEVEL:
        return "it belongs at the top of the file, before the first [table]"
    return f"the keys are {', '.join(kinds)}"

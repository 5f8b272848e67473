"""Reading a workflow file and checking it whole. Nothing else is opened here."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from dsubmod.by_name import MAY_BE_TEXT, PARAMETERS, check_function
from dsubmod.runtime.locations import (
    Url,
    absolute,
    extension,
    hide_secrets,
    identity,
    is_remote,
    is_within,
    join,
    path_of,
)
from dsubmod.sources.embedding.queries import is_plain_text
from dsubmod.stores.outputs import FORMATS, output_format
from dsubmod.workflow import schema
from dsubmod.workflow.schema import Kind, check_table

Source = str | os.PathLike | Mapping[str, Any]

BATCH_FIELD = "{batch}"
_SELECTION_FILES = (".csv", ".tsv", ".jsonl", ".ndjson", ".parquet", ".pq", ".npy")
_CONCEPT_NUMBERS = re.compile(r"\d+(,\s*\d+)*")
_CHECKED_BY_THE_FUNCTION = Kind("", lambda value: True)


class File(Url):
    """A setting that names an input file, whose contents therefore count as part of it."""


@dataclass(frozen=True)
class Earlier:
    """A setting that names an earlier selection of the same workflow."""

    name: str


@dataclass(frozen=True)
class Extract:
    """A file for whole rows, and the files to copy them from, if not the input."""

    output: str
    sources: list[str]


@dataclass(frozen=True)
class DedupSpec:
    """One ``[dedup]`` table."""

    name: str  # of its step
    options: dict[str, Any]  # of deduplicate
    against: list[str]
    output: str | None
    extract: Extract | None

    @property
    def files(self) -> dict[str, File]:
        return {key: value for key, value in self.options.items() if isinstance(value, File)}

    @property
    def destinations(self) -> list[str]:
        return [path for path in (self.output, self.extract and self.extract.output) if path]


@dataclass(frozen=True)
class SelectionSpec:
    """One ``[selection.NAME]`` table."""

    name: str
    function: str
    parameters: dict[str, Any]  # of the function
    options: dict[str, Any]  # of select
    named_by: dict[str, str]  # "ids" or "rows", for those of initial and exclude that say so
    uses_kernel: bool
    recurring: bool
    output: str
    output_weights: bool
    output_rows: bool
    certify: bool
    report: str | None
    report_labels: str | None
    show: str | None
    extract: Extract | None

    @property
    def files(self) -> dict[str, File]:
        """The input files that the picks depend on, by key."""
        settings = {**self.parameters, **self.options}
        return {key: value for key, value in settings.items() if isinstance(value, File)}

    @property
    def earlier(self) -> list[str]:
        """The names of the selections that the picks depend on."""
        return [value.name for value in self.options.values() if isinstance(value, Earlier)]

    @property
    def destinations(self) -> list[str]:
        paths = (self.output, self.report, self.extract and self.extract.output)
        return [path for path in paths if path]


@dataclass(frozen=True)
class Workflow:
    """A checked workflow, with absolute paths."""

    path: str | None
    settings: dict[str, Any]  # as written
    run_folder: str
    seed: int
    inputs: list[str]
    ingest: dict[str, Any] | None  # as written, which names the store
    model: str | None  # that of `ingest`, with a folder's absolute path
    dedups: list[DedupSpec]
    kernel: dict[str, Any] | None
    selections: list[SelectionSpec]
    cluster: dict[str, Any]

    @property
    def specs(self) -> list[DedupSpec | SelectionSpec]:
        return [*self.dedups, *self.selections]

    @property
    def other_inputs(self) -> list[tuple[str, list[str]]]:
        """The data that is read beside the input, each with its key."""
        extracts = [("extract_from", spec.extract.sources) for spec in self.specs if spec.extract]
        named = [*extracts, *(("against", spec.against) for spec in self.dedups)]
        return [(key, sources) for key, sources in named if sources]


def load_workflow(source: Source) -> Workflow:
    """Read a TOML file, or take the same content as a mapping, and check every setting."""
    if isinstance(source, Mapping):
        try:
            return _parse(_plain(source), None)
        except ValueError as error:
            raise ValueError(hide_secrets(str(error))) from None
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"workflow must be a path or a dict, not {type(source).__name__}")
    path = absolute(source)
    try:
        with open(path, encoding="utf-8-sig") as file:
            return _parse(tomllib.loads(file.read()), path)
    except OSError as error:
        raise ValueError(f"cannot read the workflow file {path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{os.fspath(source)} is not valid TOML: {error}") from None
    except ValueError as error:
        raise ValueError(hide_secrets(f"{os.fspath(source)}: {error}")) from None


def _plain(value: Any) -> Any:
    """Return what Python callers write (paths, tuples, NumPy numbers) as TOML would give it."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.item() if getattr(value, "shape", None) == () else value


def _parse(settings: dict[str, Any], path: str | None) -> Workflow:
    version = settings.get("version", 1)
    if isinstance(version, int) and version > schema.FORMAT_VERSION:
        raise ValueError(
            f"the workflow has version {version}, and this release reads up to "
            f"{schema.FORMAT_VERSION}; upgrade dsubmod"
        )
    required = ["input"] if path else ["input", "run_folder"]
    check_table(settings, schema.TOP_LEVEL, "the workflow", required)
    check_table(settings.get("ingest", {}), schema.INGEST, "[ingest]")
    check_table(settings.get("kernel", {}), schema.KERNEL, "[kernel]")

    base = os.path.dirname(path) if path else os.getcwd()
    beside_file = f"{os.path.splitext(path or '')[0]}.run"
    run_folder = absolute(settings.get("run_folder", beside_file), base)
    seed = settings.get("seed", 0)
    dedups = _parse_dedups(settings.get("dedup"), base, seed)
    only_dedup = "selection" not in settings and any(spec.destinations for spec in dedups)
    selections = [] if only_dedup else _parse_selections(settings, base, seed)
    lists = {spec.output for spec in dedups}
    for spec in selections:  # as on the command line, but they are excluded anyway
        if isinstance(file := spec.options.get("exclude"), File) and file in lists:
            del spec.options["exclude"]
    workflow = Workflow(
        path=path,
        settings=settings,
        run_folder=run_folder,
        seed=seed,
        inputs=_paths(settings["input"], base),
        ingest=settings.get("ingest"),
        model=_parse_model(settings.get("ingest", {}), base),
        dedups=dedups,
        kernel=settings.get("kernel"),
        selections=selections,
        cluster=_parse_cluster(settings.get("cluster", {}), base, run_folder),
    )
    _check_kernel_use(workflow)
    _check_destinations(workflow)
    return workflow


def _paths(given: str | list[str], base: str) -> list[str]:
    return [absolute(text, base) for text in (given if isinstance(given, list) else [given])]


def _parse_model(table: Mapping[str, Any], base: str) -> str | None:
    if (model := table.get("model")) is None:
        return None
    if "embed" not in table:
        raise ValueError("model in [ingest] needs embed, the column of text")
    is_folder = model.startswith((".", "~")) or os.path.isdir(os.path.join(base, model))
    return absolute(model, base) if is_folder else model


def _parse_dedups(given: Any, base: str, seed: int) -> list[DedupSpec]:
    specs = []
    for number, table in enumerate([given] if isinstance(given, Mapping) else given or (), 1):
        check_table(table, schema.DEDUP, "[dedup]")
        options = {
            "seed": seed,
            **{key: table[key] for key in schema.DEDUP_OPTIONS if key in table},
        }
        for key, value in options.items():
            if isinstance(value, str) and extension(value) == ".npy":
                options[key] = File(absolute(value, base))
        output = absolute(table["output"], base) if "output" in table else None
        if output and FORMATS.get(extension(output)) not in ("parquet", "csv", "tsv"):
            raise ValueError(
                f"output in [dedup] must end in .parquet, .csv or .tsv, unlike {output}"
            )
        name = "dedup" if number == 1 else f"dedup {number}"
        against = _paths(table.get("against", []), base)
        spec = DedupSpec(name, options, against, output, _parse_extract(table, base, "[dedup]"))
        if any(BATCH_FIELD in path for path in spec.destinations):
            raise ValueError(f"[dedup] covers all the data, so its files have no {BATCH_FIELD}")
        specs.append(spec)
    return specs


def _parse_extract(table: Mapping[str, Any], base: str, where: str) -> Extract | None:
    if "extract" not in table:
        if "extract_from" in table:
            raise ValueError(f"{where}: extract_from needs extract")
        return None
    if FORMATS.get(extension(table["extract"])) in (None, "npy"):
        raise ValueError(f"{where}: extract must end in .parquet, .jsonl, .csv or .tsv")
    return Extract(absolute(table["extract"], base), _paths(table.get("extract_from", []), base))


def _parse_selections(settings: Mapping[str, Any], base: str, seed: int) -> list[SelectionSpec]:
    tables, embeds = settings.get("selection", {}), "embed" in settings.get("ingest", {})
    if not tables or not all(isinstance(table, Mapping) for table in tables.values()):
        raise ValueError("each selection needs a table with a name, such as [selection.coreset]")
    specs: list[SelectionSpec] = []
    for name, table in tables.items():
        # Names become file names, on file systems that may ignore case.
        if not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,63}", name):
            raise ValueError(f"name the selection {name!r} with a-z, 0-9, - and _ only")
        spec = _parse_selection(name, table, base, seed, list(tables), embeds)
        for other in spec.earlier:
            if not any(other == earlier.name for earlier in specs):
                raise ValueError(f"[selection.{name}] uses {other!r}, so put that one before it")
        specs.append(spec)
    return specs


def _parse_selection(
    name: str, table: Mapping[str, Any], base: str, seed: int, names: list[str], embeds: bool
) -> SelectionSpec:
    where = f"[selection.{name}]"
    kinds = {**schema.SELECTION, **dict.fromkeys(PARAMETERS, _CHECKED_BY_THE_FUNCTION)}
    check_table(table, kinds, where, required=["output"])
    function = table.get("function", "facility-location")
    uses_kernel = table.get("kernel") is True
    parameters = {key: value for key, value in table.items() if key in PARAMETERS}
    if isinstance(parameters.get("kernel"), bool):
        del parameters["kernel"]
    try:
        check_function(function, {**parameters, "kernel": "kernel"} if uses_kernel else parameters)
        _check_combination(table)
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None

    def resolved(key: str, value: Any) -> Any:
        if not isinstance(value, str) or isinstance(value, File):
            return value
        if key in ("initial", "exclude"):
            if value in names:
                return Earlier(value)
            is_file = path_of(value).lower().endswith(_SELECTION_FILES)
        elif key in PARAMETERS and PARAMETERS[key].kind == "path":
            is_file = not _CONCEPT_NUMBERS.fullmatch(value)
            if is_file and key in MAY_BE_TEXT:
                may_be_text = (embeds or " " in value) and is_plain_text(value, base)
                if may_be_text or value.startswith("text:"):
                    return {"text": value.removeprefix("text:")}
        else:
            is_file = path_of(value).lower().endswith(".npy")
        return File(absolute(value, base)) if is_file else value

    options = {"seed": seed, **{key: table[key] for key in schema.OPTIONS if key in table}}
    named_by = {}
    for key in ("initial", "exclude"):
        if isinstance(options.get(key), Mapping):
            ((named_by[key], items),) = options[key].items()
            options[key] = File(absolute(items, base)) if isinstance(items, str) else items
    return SelectionSpec(
        name=name,
        function=function,
        parameters={key: resolved(key, value) for key, value in sorted(parameters.items())},
        options={key: resolved(key, value) for key, value in sorted(options.items())},
        named_by=named_by,
        uses_kernel=uses_kernel,
        recurring=table.get("recurring", False),
        output=absolute(table["output"], base),
        output_weights=table.get("output_weights", False),
        output_rows=table.get("output_rows", False),
        certify=table.get("certify", False),
        report=absolute(table["report"], base) if "report" in table else None,
        report_labels=resolved("report_labels", table.get("report_labels")),
        show=resolved("show", table.get("show")),
        extract=_parse_extract(table, base, where),
    )


def _check_combination(table: Mapping[str, Any]) -> None:
    if ("budget" in table) == ("target" in table):
        raise ValueError("give either budget or target")
    if isinstance(table.get("budget"), float) and "costs" not in table:
        raise ValueError(f'budget is {table["budget"]}; give a count, a share like "5%", or costs')
    for key, needed in (("quotas", "groups"), ("report_labels", "report"), ("show", "report")):
        if key in table and needed not in table:
            raise ValueError(f"{key} needs {needed}")
    output_format(table["output"])
    if not path_of(table.get("report", ".html")).lower().endswith(".html"):
        raise ValueError(f"report must end in .html, unlike {table['report']}")
    recurring = table.get("recurring", False)
    for key in ("output", "report", "extract"):
        if key in table and recurring and BATCH_FIELD not in table[key]:
            raise ValueError(f"{key} needs {BATCH_FIELD} in its name, to keep each batch apart")
        if key in table and not recurring and BATCH_FIELD in table[key]:
            raise ValueError(f"{key} has {BATCH_FIELD} in its name, which needs recurring = true")


def _parse_cluster(table: Mapping[str, Any], base: str, run_folder: str) -> dict[str, Any]:
    kind = table.get("type", "threads")
    check_table({"type": kind}, {"type": schema.CLUSTER_TYPE}, "[cluster]")
    kinds = {"type": schema.CLUSTER_TYPE, **schema.CLUSTERS[kind]}
    for key in table.keys() - kinds.keys():
        if takers := [other for other, keys in schema.CLUSTERS.items() if key in keys]:
            raise ValueError(f"{key} in [cluster] needs type = {' or '.join(map(repr, takers))}")
    batch = kind in schema.BATCH_SYSTEMS
    required = ["cores", "memory", "walltime", "interface"] if batch else []
    check_table(table, kinds, "[cluster]", required)

    cluster = {"type": kind, **table}
    for key in table:
        if kinds[key] is schema.PATH:
            cluster[key] = absolute(table[key], base)
    if kind == "scheduler":
        if ("address" in table) == ("scheduler_file" in table):
            raise ValueError("[cluster] needs either address or scheduler_file")
        if any(key.startswith("tls_") for key in table):
            check_table(table, kinds, "TLS in [cluster]", required=["tls_ca_file", "tls_cert"])
    if batch:
        jobs = f"{base}/dsubmod-jobs" if is_remote(run_folder) else f"{run_folder}/jobs"
        cluster.setdefault("job_folder", jobs)
        cluster.setdefault("min_jobs", 1)
        if cluster["min_jobs"] > cluster.setdefault("max_jobs", max(cluster["min_jobs"], 1)):
            raise ValueError("min_jobs in [cluster] is above max_jobs")
    return cluster


def _check_kernel_use(workflow: Workflow) -> None:
    users = [spec for spec in workflow.selections if spec.uses_kernel]
    if users and workflow.kernel is None:
        raise ValueError(f"[selection.{users[0].name}] has kernel = true; add a [kernel] table")
    if workflow.kernel is not None and not users:
        raise ValueError("no selection uses [kernel]; add kernel = true to one, or remove it")
    for spec in users:
        for key in spec.parameters.keys() & {"n_neighbors", "gamma"}:
            raise ValueError(f"[selection.{spec.name}] has kernel = true; move {key} to [kernel]")


def _check_destinations(workflow: Workflow) -> None:
    """Refuse a run that would write over its inputs, or read its own files as data."""
    written = [identity(path) for spec in workflow.specs for path in spec.destinations]
    read = [identity(file) for spec in workflow.specs for file in spec.files.values()]
    others = [source for _, sources in workflow.other_inputs for source in sources]
    inputs = list(map(identity, [*workflow.inputs, *others]))
    run_folder = identity(workflow.run_folder)
    for path in written:
        if written.count(path) > 1:
            raise ValueError(f"two outputs are both {path}; give each its own name")
        if path in read:
            raise ValueError(
                f"{path} is both an output and an input; to build on a selection, give its name "
                "in place of its file, or set recurring = true"
            )
    for path in [*written, join(run_folder, "manifest.json")]:
        for source in inputs:
            if _covers(source, path.replace(BATCH_FIELD, "0001")):
                raise ValueError(f"the input {source} would include {path}; move one of them")
    for source in [*inputs, *read]:
        if is_within(source, run_folder):
            raise ValueError(f"{source} is inside run_folder; give the run a folder of its own")


def _covers(source: str, path: str) -> bool:
    if is_within(path, source):
        return True
    while "/" in source and source.partition("/")[0] == path.partition("/")[0]:
        source, path = source.partition("/")[2], path.partition("/")[2]  # so that is no pattern
    if "**" in source:
        return fnmatchcase(path, source.replace("**/", "*"))
    return path.count("/") == source.count("/") and fnmatchcase(path, source)

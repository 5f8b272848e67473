"""The steps of a selection that is made once for the data and settings at hand."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import dsubmod
from dsubmod.by_name import MAY_BE_TEXT, build_function, read_values
from dsubmod.optimize.selection import Selection
from dsubmod.runtime import count_tasks
from dsubmod.runtime.fingerprints import signature
from dsubmod.runtime.locations import absolute, basename
from dsubmod.scale import plan, select
from dsubmod.scale.certify import check_certifiable
from dsubmod.scale.checkpoint import fingerprint
from dsubmod.sources import resolve_items, union
from dsubmod.sources.columns import Listed
from dsubmod.sources.embedding.queries import embed_query
from dsubmod.sources.ids import Ids, RowNumbers, known_rows
from dsubmod.sources.items import any_of, open_mask
from dsubmod.workflow.config import Earlier, File, SelectionSpec
from dsubmod.workflow.folder import Record
from dsubmod.workflow.publishing import publishing_steps
from dsubmod.workflow.steps import Details, Run, Step

_PARTITION_METHODS = ("auto", "kmeans", "random")


def selection_steps(run: Run, spec: SelectionSpec) -> Iterator[Step]:
    record_name, step_name = f"selection.{spec.name}", f"select {spec.name}"
    key = selection_key(run, spec)
    record = run.folder.read_record(record_name) or {}

    def perform() -> Details:
        selection, details = compute(run, spec)
        record.update(to_record(selection), key=key)
        run.folder.write_record(record_name, record)
        return details

    def is_done() -> bool:
        return key is not None and record.get("key") == key

    if is_done():
        yield Step(step_name, summarize(record))
    else:
        yield Step(step_name, {}, perform, partial(explain, run, spec) if key else None)
    if is_done():
        run.selections[spec.name] = from_record(record, run, None)
    load, options = partial(from_record, record, run, spec), partial(select_options, run, spec)
    yield from publishing_steps(run, spec, key if is_done() else None, load, options)


def is_ready(run: Run, spec: SelectionSpec) -> bool:
    """Return whether everything that the selection is made from exists."""
    has_kernel = run.kernel_url is not None or not spec.uses_kernel
    has_data = run.ground is not None and run.dropped is not None
    return has_data and has_kernel and run.selections.keys() >= set(spec.earlier)


def selection_key(run: Run, spec: SelectionSpec) -> str | None:
    """Return a fingerprint of all that determines the picks, or None if some is still to come."""

    def content(value: Any) -> Any:
        if isinstance(value, Earlier):
            return run.selections[value.name].indices
        return signature(value) if isinstance(value, File) else value

    if not is_ready(run, spec):
        return None
    settings = {key: content(value) for key, value in {**spec.parameters, **spec.options}.items()}
    if run.workflow.dedups:  # without any, the key stays that of earlier releases
        settings["dropped"] = run.dropped
    kernel = basename(run.kernel_url) if run.kernel_url and spec.uses_kernel else None
    return fingerprint(
        dsubmod.__version__, run.ground, kernel, spec.function, settings, spec.named_by
    )


def compute(
    run: Run, spec: SelectionSpec, held: np.ndarray | None = None
) -> tuple[Selection, Details]:
    """Select, given `held` as well as the initial items, and resume what an earlier run began."""
    # A checkpoint is as large as the data, so only one is kept.
    key = f"{spec.name}.{fingerprint(selection_key(run, spec), held)}"
    run.folder.prune("checkpoints", keep=[key])
    checkpoint = run.folder.path("checkpoints", key)
    function, options = function_of(run, spec), select_options(run, spec, held)
    if spec.certify:
        check_certifiable(function)
    with count_tasks() as tasks:
        selection = select(
            function, **options, client=run.client, checkpoint=checkpoint, progress=run.progress
        )
    return selection, {**summarize(to_record(selection)), "tasks": dict(tasks)}


def explain(run: Run, spec: SelectionSpec, held: np.ndarray | None = None) -> str:
    return str(plan(function_of(run, spec), **select_options(run, spec, held)))


def function_of(run: Run, spec: SelectionSpec) -> Any:
    parameters = {key: _unmarked(value) for key, value in spec.parameters.items()}
    for key in parameters.keys() & set(MAY_BE_TEXT):
        if isinstance(given := spec.parameters[key], dict) or str(given).endswith(".txt"):
            if repr(given) not in run.queries:
                run.queries[repr(given)] = embed_query(parameters[key], run.ground, key)
            parameters[key] = run.queries[repr(given)]
    if spec.uses_kernel:
        parameters["kernel"] = run.kernel_url
    return build_function(spec.function, run.ground, **parameters)


def select_options(run: Run, spec: SelectionSpec, held: np.ndarray | None = None) -> dict[str, Any]:
    """Return the arguments of `select`, with names and files resolved."""
    assert run.ground is not None
    options = {key: _unmarked(value) for key, value in spec.options.items()}
    for key in options.keys() & {"costs", "groups", "partition"}:
        if key != "partition" or options[key] not in _PARTITION_METHODS:
            options[key] = read_values(options[key], run.ground, key)
    for key in options.keys() & {"initial", "exclude"}:
        items = options[key]
        if isinstance(items, Earlier):
            items = run.selections[items.name].indices if items.name in run.selections else []
        elif key in spec.named_by:
            items = Ids(items) if spec.named_by[key] == "ids" else RowNumbers(items)
        spelling = (f"{key} = {{ ids = ... }}", f"{key} = {{ rows = ... }}")
        resolve = open_mask if key == "exclude" else resolve_items
        options[key] = resolve(items, run.ground, run.ground.n_items, key, spelling)
    if run.dropped is not None and len(run.dropped):
        dropped = Listed(union(run.dropped), run.ground.n_items)
        options["exclude"] = any_of([dropped, options.get("exclude", dropped)])
    if held is not None and len(held):
        options["initial"] = known_rows(union(options.get("initial", held), held))
    return options


def to_record(selection: Selection) -> Record:
    fields = ("indices", "gains", "value", "exact", "timings", "settings")
    return {field: getattr(selection, field) for field in fields}


def from_record(record: Record, run: Run, spec: SelectionSpec | None) -> Selection:
    """Return a recorded selection; with `spec`, one that has its ids and function too."""
    assert run.ground is not None
    return Selection(
        record["indices"],
        record["gains"],
        record["value"],
        None if spec is None else run.ground.ids(record["indices"]),
        record["exact"],
        record["timings"],
        record["settings"],
        None if spec is None else function_of(run, spec),
    )


def summarize(record: Record) -> Details:
    return {
        "n_picks": len(record["indices"]),
        "value": record["value"] if np.isfinite(record["value"]) else None,
        "exact": record["exact"],
        "timings": record["timings"],
    }


def _unmarked(value: Any) -> Any:
    return absolute(str(value)) if isinstance(value, File) else value

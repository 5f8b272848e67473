"""Running a workflow: check it, lock its folder, and perform the steps that are not done."""

import errno
import logging
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dsubmod.by_name import read_values
from dsubmod.runtime import DamagedFileError, storage
from dsubmod.runtime.locations import basename, hide_secrets
from dsubmod.sources.in_place import existing_url
from dsubmod.workflow import selections
from dsubmod.workflow.backends import check_cluster, describe_cluster
from dsubmod.workflow.batches import batch_steps, read_history
from dsubmod.workflow.config import File, SelectionSpec, Source, load_workflow
from dsubmod.workflow.deduplicating import against_stores, dedup_steps
from dsubmod.workflow.inputs import check_inputs, ingest_steps, kernel_steps
from dsubmod.workflow.manifest import FORMAT_VERSION, RunManifest, without_secrets
from dsubmod.workflow.publishing import check_destination, destination
from dsubmod.workflow.steps import Run, Step

logger = logging.getLogger("dsubmod.workflow")


def run_workflow(
    workflow: Source,
    *,
    client: Any = None,
    overwrite: bool = False,
    dry_run: bool = False,
    progress: bool | None = None,
) -> dict[str, Any]:
    """Run a workflow, skipping whatever an earlier run finished.

    Parameters
    ----------
    workflow : path or dict
        A TOML file, or its content as a dict, whose paths are then relative to the working
        folder. See docs/workflows.md.
    client : distributed.Client, optional
        Use this client in place of the workflow's ``[cluster]``.
    overwrite : bool
        Also replace outputs that this workflow did not write, or that were edited since.
    dry_run : bool
        Write nothing and start no cluster. The steps that would run have the status ``"to do"``.
    progress : bool, optional
        Show progress bars; by default on a terminal or in a notebook.

    Returns
    -------
    dict
        The run's manifest: its settings, versions, steps and outputs.

    Examples
    --------
    >>> import dsubmod as ds
    >>> import numpy as np
    >>> np.save("vectors.npy", np.eye(4))
    >>> train = {"budget": 2, "output": "train.csv"}
    >>> flow = {"input": "vectors.npy", "run_folder": "run", "selection": {"train": train}}
    >>> ds.run_workflow(flow)["status"]
    'succeeded'
    >>> {step["status"] for step in ds.run_workflow(flow)["steps"]}
    {'reused'}
    """
    with ExitStack() as resources:
        run = Run(load_workflow(workflow), resources, client, overwrite, progress)
        run.folder.check()
        if dry_run:
            _check_surroundings(run, own_cluster=client is None)
            return without_secrets(_rehearse(run))
        is_first = not run.folder.names()
        if is_first:  # so that a refused first run leaves no folder behind
            _check_surroundings(run, own_cluster=client is None)
        with run.folder.claim():
            manifest = RunManifest(run.workflow, run.folder)
            try:
                with resources, _with_remedies(run):  # the workers go before the lock does
                    if not is_first:
                        _check_surroundings(run, own_cluster=client is None)
                    _perform(run, manifest)
            except BaseException as error:
                manifest.fail(error)
                raise
            manifest.succeed()
            return without_secrets(manifest.content)


def _perform(run: Run, manifest: RunManifest) -> None:
    run.folder.remove_leftovers()
    for step in _steps(run):
        if step.perform is None:
            manifest.add_step(step.name, "reused", step.details)
            logger.info("%s: done already", step.name)
            continue
        logger.info("%s: started", step.name)
        with manifest.running_step(step.name) as entry:
            entry.update(step.details)
            entry.update(step.perform())
        logger.info("%s: finished in %.1f s", step.name, entry["seconds"])
    run.folder.prune("checkpoints")
    run.folder.prune("against", keep=against_stores(run))
    run.folder.prune("kernels", keep=[basename(run.kernel_url or "")])


@contextmanager
def _with_remedies(run: Run) -> Iterator[None]:
    """Reword the failures whose remedy is another in a workflow than in the call that raised."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        problem = str(error.strerror).partition("; ")[0]
        place = "" if os.sep in problem else f"cannot write to {error.filename or run.folder.url}: "
        remedy = "free some space and run again, which resumes"
        raise OSError(error.errno, f"{place}{problem}; {remedy}") from error
    except ValueError as error:
        problem, _, remedy = str(error).rpartition("; ")
        store = re.search(
            rf"{re.escape(hide_secrets(run.folder.url))}/(ground|against|kernels)/\w+\.zarr",
            problem,
        )
        if store is None or "build it again" not in remedy:
            raise
        raise DamagedFileError(
            f"{problem}; remove {store[0]}, and the next run builds it again"
        ) from error


def _rehearse(run: Run) -> dict[str, Any]:
    steps = []
    for step in _steps(run):
        entry = {"name": step.name, "status": "to do" if step.perform else "reused", **step.details}
        if step.explain:
            entry["plan"] = step.explain()
        steps.append(entry)
    return {
        "version": FORMAT_VERSION,
        "status": "planned",
        "run_folder": run.folder.url,
        "cluster": describe_cluster(run.workflow.cluster),
        "steps": steps,
    }


def _steps(run: Run) -> Iterator[Step]:
    yield from ingest_steps(run)
    if run.ground is not None:
        for spec in run.workflow.selections:
            _check_against_data(run, spec)
    yield from dedup_steps(run)
    yield from kernel_steps(run)
    for spec in run.workflow.selections:
        yield from (batch_steps if spec.recurring else selections.selection_steps)(run, spec)


def _check_surroundings(run: Run, own_cluster: bool) -> None:
    """Refuse what the file alone cannot show to be wrong: files, outputs and the cluster."""
    check_inputs(run.workflow)
    if own_cluster:
        check_cluster(run.workflow.cluster)
    for dedup in run.workflow.dedups:
        for key, file in dedup.files.items():
            existing_url(file, f"{key} in [dedup]")
        for url in dedup.destinations:
            check_destination(run, url)
    for spec in run.workflow.selections:
        shown = {"report_labels": spec.report_labels, "show": spec.show}
        for key, value in {**spec.files, **shown}.items():
            if isinstance(value, File) and not storage.exists(value):
                raise ValueError(f"{key} in [selection.{spec.name}]: {value} does not exist")
        batch = len(read_history(run, spec)) + 1 if spec.recurring else None
        for template in spec.destinations:
            check_destination(run, destination(template, batch))
        if spec.report:
            from dsubmod.report import check_report_path

            check_report_path(destination(spec.report, batch), True)


def _check_against_data(run: Run, spec: SelectionSpec) -> None:
    """Refuse a wrong column, shape or budget in any selection before the first one is made."""
    assert run.ground is not None
    try:
        options = selections.select_options(run, spec)
        read_values(spec.report_labels, run.ground, "report_labels")
        if spec.show is not None:
            from dsubmod.report.columns import open_shown

            open_shown(spec.show, run.ground, run.ground.n_items)
        if not spec.uses_kernel:
            selections.function_of(run, spec)
        budget, n_items = options.get("budget"), run.ground.n_items
        if isinstance(budget, int) and "costs" not in options and budget > n_items:
            raise ValueError(f"budget is {budget:,}, but there are only {n_items:,} items")
    except ValueError as error:
        raise ValueError(f"[selection.{spec.name}]: {error}") from None

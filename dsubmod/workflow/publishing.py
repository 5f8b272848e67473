"""Writing outputs and reports, which replace only what this workflow wrote before."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from dsubmod.curate.extraction import extract
from dsubmod.optimize.selection import Selection
from dsubmod.runtime import locations, storage
from dsubmod.runtime.fingerprints import checksum, signature
from dsubmod.scale.checkpoint import fingerprint
from dsubmod.sources.ids import Ids, RowNumbers
from dsubmod.sources.readers.discovery import find_files
from dsubmod.workflow.certifying import certify_step, recorded_certificate
from dsubmod.workflow.config import BATCH_FIELD, Extract, File, SelectionSpec
from dsubmod.workflow.folder import Record
from dsubmod.workflow.inputs import source_checksums
from dsubmod.workflow.steps import Details, Run, Step

_ONLY_FOR_VECTORS = ("embed", "model", "vector_dtype")


def destination(template: str, batch: int | None) -> str:
    if batch is None:
        return template
    return locations.absolute(template.replace(BATCH_FIELD, f"{batch:04}"))


def check_destination(run: Run, url: str) -> None:
    """Refuse a path that cannot be written, or that holds someone else's file."""
    storage.check_writable(url, True)
    if run.overwrite or not storage.exists(url):
        return
    record = _read_record(run, url)
    if checksum(url) not in record.get("checksums", ()):
        raise ValueError(
            f"{url} exists, and is not as this workflow wrote it; "
            "move it away, or replace it with --overwrite"
        )


def is_published(run: Run, url: str) -> bool:
    """Return whether the workflow ever finished writing `url`."""
    return bool(_read_record(run, url).get("published"))


def publishing_steps(
    run: Run,
    spec: SelectionSpec,
    key: str | None,
    load: Callable[[], Selection],
    options: Callable[[], Mapping[str, Any]],
    batch: int | None = None,
) -> Iterator[Step]:
    """Yield the steps that write the selection that `key` identifies and `load` returns.

    `options` returns the arguments that `select` got. `key` is None in a dry run, for a selection
    that is not made yet.
    """

    def write_picks(path: str) -> None:
        selection = load()
        if spec.output_weights and selection.settings.get("strategy") == "partitioned":
            selection.weights(client=run.client, scratch=run.folder.path("scratch"))
        selection.save(path, weights=spec.output_weights, rows=spec.output_rows)

    def rules() -> dict[str, Any]:
        """What a random subset must obey, as the picks did."""
        return {k: v for k, v in options().items() if k in ("costs", "initial", "exclude")}

    def write_page(path: str) -> None:
        from dsubmod.report import write_report

        proof = recorded_certificate(run, spec, key)
        write_report(load(), path, labels=labels, show=spec.show, certificate=proof, **rules())

    labels = spec.report_labels
    columns: Any = (spec.output_weights, spec.output_rows)
    files = [("output", spec.output, write_picks, columns)]
    if spec.report:
        shown: Any = signature(labels) if isinstance(labels, File) else labels
        if spec.show is not None:  # without it, the key stays that of earlier releases
            shown = shown, signature(spec.show) if isinstance(spec.show, File) else spec.show
        shown = (shown, "certify") if spec.certify else shown
        files.append(("report", spec.report, write_page, shown))
    for kind, template, write, settings in files:
        yield file_step(run, f"{kind} {spec.name}", template, key, settings, write, batch)
        if kind == "output" and spec.certify:
            yield certify_step(run, spec, key, load, rules)
    if spec.extract:
        name = f"extract {spec.name}"
        yield extract_step(run, name, spec.extract, key, lambda: load().indices, batch)


def file_step(
    run: Run,
    name: str,
    template: str,
    key: str | None,
    settings: Any,
    write: Callable[[str], None],
    batch: int | None = None,
) -> Step:
    """The step that has `write` make a file, unless it is there for this key and these settings."""
    url, content_key = destination(template, batch), fingerprint(key, settings)
    record = _read_record(run, url)
    done = key is not None and record.get("published", False)
    if batch is None:  # a batch is handed over once: its reader may have moved or edited it
        done = done and record["key"] == content_key and checksum(url) == record["checksums"][0]
    if done:
        return Step(name, {"output": {"path": url, "sha256": record["checksums"][0]}})
    return Step(name, {"path": url}, partial(_publish, run, url, content_key, write))


def extract_step(
    run: Run,
    name: str,
    spec: Extract,
    key: str | None,
    rows: Callable[[], np.ndarray],
    batch: int | None = None,
) -> Step:
    """The step that copies `rows` whole, from the input or from files of the same items."""

    def write(path: str) -> None:
        ground = run.ground
        assert ground is not None
        by_id = spec.sources and ground.has_ids and not ground.implied_ids
        items = Ids(ground.ids(rows())) if by_id else RowNumbers(rows())
        reading = {} if spec.sources else run.workflow.ingest or {}
        options = {key: value for key, value in reading.items() if key not in _ONLY_FOR_VECTORS}
        sources = spec.sources or run.workflow.inputs
        extract(sources, items, path, store=ground.url, **options, progress=run.progress)

    # A column that the store leaves out may change while the picks do not.
    files = sorted(source_checksums(run.ground)) if run.ground is not None else []
    if spec.sources:
        files = list(map(signature, find_files(spec.sources, "extract_from")))
    return file_step(run, name, spec.output, key, files, write, batch)


def _publish(run: Run, url: str, key: str, write: Callable[[str], None]) -> Details:
    check_destination(run, url)
    folder, name = locations.parent(url), locations.basename(url)
    storage.remove_partial_files(folder, f"{name}.")
    drafts = None if locations.is_remote(run.folder.url) else run.folder.path("scratch")
    if drafts:
        os.makedirs(drafts, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=drafts) as temporary:
        draft = os.path.join(temporary, name)
        write(draft)
        # Recorded first, so that after a kill either file is known as ours and neither as final.
        new, old = checksum(draft), checksum(url)
        record = {"key": key, "checksums": [new, old], "published": False}
        run.folder.write_record(_record_name(run, url), record)
        try:
            with open(draft, "rb") as source, storage.atomic_file(url, durable=True) as target:
                shutil.copyfileobj(source, target)
        except OSError as error:
            raise OSError(error.errno, f"cannot write {url}: {error.strerror or error}") from error
    run.folder.write_record(
        _record_name(run, url), {**record, "checksums": [new], "published": True}
    )
    return {"output": {"path": url, "sha256": new}}


def _read_record(run: Run, url: str) -> Record:
    record = run.folder.read_record(_record_name(run, url))
    if record is None and locations.identity(url) != url:
        # 0.1.0 named the record after the URL as it was written.
        record = run.folder.read_record(f"output.{fingerprint(str(url))}")
    return record or {}


def _record_name(run: Run, url: str) -> str:
    if not locations.is_remote(url) and not locations.is_remote(run.folder.url):
        url = os.path.relpath(url, run.folder.url)  # the same after the project is moved
    return f"output.{fingerprint(locations.identity(url))}"

"""The steps that find duplicates and leaks, which no selection may then pick."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import dsubmod
from dsubmod.by_name import read_values
from dsubmod.curate.deduplication import deduplicate
from dsubmod.curate.duplicates import Duplicates
from dsubmod.curate.references import embedding_options
from dsubmod.runtime.fingerprints import signature
from dsubmod.scale.checkpoint import fingerprint
from dsubmod.sources import open_ground_set
from dsubmod.sources.in_place import open_array
from dsubmod.sources.ingestion import ingest
from dsubmod.sources.readers.discovery import find_files
from dsubmod.stores import GroundSet
from dsubmod.workflow.config import DedupSpec, File
from dsubmod.workflow.folder import Record
from dsubmod.workflow.publishing import extract_step, file_step
from dsubmod.workflow.steps import Details, Run, Step

_FIELDS = ("recall", "timings", "settings")


def dedup_steps(run: Run) -> Iterator[Step]:
    """Set ``run.dropped`` to the rows that any of the workflow's deduplications drops."""
    dropped: np.ndarray | None = np.empty(0, np.int64)
    for spec in run.workflow.dedups:
        key = None if run.ground is None else _key(run, spec)
        record = run.folder.read_record(_record_name(spec)) or {}
        yield _search_step(run, spec, key, record)
        is_done = key is not None and record.get("key") == key
        dropped = np.union1d(dropped, record["rows"]) if is_done and dropped is not None else None
        yield from _file_steps(run, spec, key if is_done else None, record, dropped)
    run.dropped = dropped


def against_stores(run: Run) -> list[str]:
    """The names of the stores that the run keeps of the sets that it compares with."""
    return [_store_name(run, spec) for spec in run.workflow.dedups if spec.against]


def _search_step(run: Run, spec: DedupSpec, key: str | None, record: Record) -> Step:
    def perform() -> Details:
        options = dict(spec.options)
        for name, value in spec.options.items():
            if isinstance(value, File):
                options[name] = read_values(str(value), run.ground, name)
        twins = deduplicate(
            run.ground, against=_open_against(run, spec), **options, client=run.client,
            scratch=run.folder.path("scratch"), progress=run.progress,
        )  # fmt: skip
        rows = np.asarray(twins.indices)
        record.update({field: getattr(twins, field) for field in _FIELDS}, key=key, rows=rows)
        record.update(duplicate_of=twins.duplicate_of[rows], similarity=twins.similarity[rows])
        run.folder.write_record(_record_name(spec), record)
        return summary()

    def summary() -> Details:
        return {"n_dropped": len(record["rows"]), "recall": record["recall"]}

    is_done = key is not None and record.get("key") == key
    return Step(spec.name, summary()) if is_done else Step(spec.name, {}, perform)


def _file_steps(
    run: Run, spec: DedupSpec, key: str | None, record: Record, dropped: np.ndarray | None
) -> Iterator[Step]:
    def write_list(path: str) -> None:
        assert run.ground is not None
        duplicate_of = np.full(run.ground.n_items, -1)
        similarity = np.full(run.ground.n_items, np.nan, np.float32)
        rows = record["rows"]
        duplicate_of[rows], similarity[rows] = record["duplicate_of"], record["similarity"]
        facts = {field: record[field] for field in _FIELDS}
        sets: dict[str, Any] = {"ground": run.ground, "against": _open_against(run, spec)}
        Duplicates(duplicate_of, similarity, nearby={}, **facts, **sets).save(path)

    def kept() -> np.ndarray:
        assert run.ground is not None and dropped is not None
        return np.delete(np.arange(run.ground.n_items), dropped)

    if spec.output:
        yield file_step(run, f"output of {spec.name}", spec.output, key, None, write_list)
    if spec.extract:
        all_key = None if dropped is None else fingerprint(key, dropped)
        yield extract_step(run, f"extract of {spec.name}", spec.extract, all_key, kept)


def _key(run: Run, spec: DedupSpec) -> str:
    options = {k: signature(v) if isinstance(v, File) else v for k, v in spec.options.items()}
    return fingerprint(dsubmod.__version__, run.ground, options, _against_token(spec))


def _against_token(spec: DedupSpec) -> Any:
    return spec.against and list(map(signature, find_files(spec.against, "against")))


def _store_name(run: Run, spec: DedupSpec) -> str:
    embedding = (run.ground and run.ground.embedding) or {}
    model = [embedding.get(key) for key in ("column", "model", "revision")]
    reading = sorted((run.workflow.ingest or {}).items())
    return f"{fingerprint(_against_token(spec), reading, model)}.zarr"


def _open_against(run: Run, spec: DedupSpec) -> GroundSet | None:
    """Tables are read as the input is, and so embedded with its model, once."""
    assert run.ground is not None
    if not spec.against:
        return None
    if (ground := open_array(spec.against, "against")) is not None:
        return ground
    options = dict(run.workflow.ingest or {})
    if embedding := run.ground.embedding:
        options.update(embedding_options(embedding), client=run.client)
    url = run.folder.path("against", _store_name(run, spec))
    ingest(spec.against, url, append=True, **options, progress=run.progress)
    return open_ground_set(url, "against")


def _record_name(spec: DedupSpec) -> str:
    return spec.name.replace(" ", ".")

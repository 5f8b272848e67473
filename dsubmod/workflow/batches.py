"""The recurring selection: a new batch, given all earlier ones, whenever the data has new items.

A batch exists from the moment that its record does, and is never selected again.
"""

import logging
import re
from collections.abc import Iterator
from functools import partial
from hashlib import blake2b
from typing import Any

import numpy as np

from dsubmod.optimize.selection import Selection
from dsubmod.runtime import DamagedFileError
from dsubmod.sources.zarr_arrays import ZarrGround
from dsubmod.stores import GroundSet
from dsubmod.stores.ground import as_text, dense_block
from dsubmod.workflow import selections
from dsubmod.workflow.config import SelectionSpec
from dsubmod.workflow.folder import Record
from dsubmod.workflow.inputs import source_checksums
from dsubmod.workflow.publishing import destination, is_published, publishing_steps
from dsubmod.workflow.steps import Details, Run, Step

logger = logging.getLogger("dsubmod.workflow")


def batch_steps(run: Run, spec: SelectionSpec) -> Iterator[Step]:
    history, name = read_history(run, spec), f"select {spec.name}"

    def publish(number: int) -> Iterator[Step]:
        key = str(number) if number <= len(history) else None
        load = partial(_load_batch, run, spec, history, number)

        def options() -> dict[str, Any]:
            return selections.select_options(run, spec, held(number - 1))

        return publishing_steps(run, spec, key, load, options, number)

    def held(n_batches: int | None = None) -> np.ndarray:
        assert run.ground is not None
        found = locate(run.ground, history[:n_batches])
        if n_gone := int((found < 0).sum()):
            logger.warning("%s: %d earlier picks are no longer in the data", name, n_gone)
        return np.unique(found[found >= 0])

    def perform() -> Details:
        assert run.ground is not None
        selection, details = selections.compute(run, spec, held())
        record = {**selections.to_record(selection), **_describe(run.ground, selection.indices)}
        record["sources"] = sorted(_unseen_sources(run.ground, history))
        run.folder.write_record(_record_name(spec, len(history) + 1), record)
        history.append(record)
        return details

    ready, last = selections.is_ready(run, spec), len(history)
    if run.ground is not None and not _is_due(run.ground, history):
        yield Step(name, {"batch": last, **selections.summarize(history[-1])})
    else:
        if last and not all(is_published(run, destination(p, last)) for p in spec.destinations):
            yield from publish(last)  # left by a run that died between selecting and writing
        last += 1
        explain = (lambda: selections.explain(run, spec, held())) if ready else None
        yield Step(name, {"batch": last}, perform, explain)
    if run.ground is not None and len(history) == last and _is_needed_later(run, spec):
        picks = held()
        run.selections[spec.name] = Selection(picks, np.zeros(len(picks)), np.nan)
    yield from publish(last)


def read_history(run: Run, spec: SelectionSpec) -> list[Record]:
    """Return the records of all batches so far. They cannot be computed again."""
    pattern = re.compile(rf"batch\.{re.escape(spec.name)}\.(\d+)\.npz")
    numbers = [int(m[1]) for name in run.folder.names("records") if (m := pattern.fullmatch(name))]
    history = []
    for number in range(1, max(numbers, default=0) + 1):
        name = _record_name(spec, number)
        try:
            record = run.folder.read_record(name, replaceable=False)
        except DamagedFileError:
            record = None
        if record is None:
            raise DamagedFileError(
                f"{run.folder.record_path(name)}, the record of batch {number}, is missing or "
                "damaged; restore it, or start a new run folder with the earlier picks as initial"
            )
        history.append(record)
    return history


def locate(ground: GroundSet, batches: list[Record]) -> np.ndarray:
    """Return the row that each pick of `batches` has now, or -1 if it has left the data.

    Rows move when a shard is changed or removed. A pick is then found by its id, and where there
    are no ids by its vector, or by the text that was embedded.
    """
    if not batches:
        return np.empty(0, np.int64)
    indices = np.concatenate([batch["indices"] for batch in batches])
    if ground.has_ids and all(batch["ids"] is not None for batch in batches):
        wanted = [text for batch in batches for text in batch["ids"]]
        identify = partial(_ids, ground)
    else:
        wanted = [value for batch in batches for value in batch["hashes"].tolist()]
        identify = partial(_hashes, ground)
        if isinstance(ground, ZarrGround) and ground.is_packed and (indices < len(ground)).all():
            # 0.1.0 hashed a packed array's numbers as they are stored.
            decoded = dict(
                zip(_hashes(ground.undecoded(), indices), identify(indices), strict=True)
            )
            wanted = [decoded.get(value, value) for value in wanted]
    if (indices < ground.n_items).all() and identify(indices) == wanted:
        return indices

    # Of equal vectors, as many count as held as were picked.
    waiting: dict[object, list[int]] = {}
    for position, identity in enumerate(wanted):
        waiting.setdefault(identity, []).append(position)
    found = np.full(len(wanted), -1)
    for start, stop in ground.spans():
        for row, identity in enumerate(identify(np.arange(start, stop)), start):
            if positions := waiting.get(identity):
                found[positions.pop()] = row
    return found


def _is_due(ground: GroundSet, history: list[Record]) -> bool:
    if not history:
        return True
    if source_checksums(ground) and any(batch["sources"] for batch in history):
        return bool(_unseen_sources(ground, history))
    return ground.n_items > history[-1]["n_items"]


def _unseen_sources(ground: GroundSet, history: list[Record]) -> set[str]:
    return source_checksums(ground).difference(*(batch["sources"] for batch in history))


def _is_needed_later(run: Run, spec: SelectionSpec) -> bool:
    return any(spec.name in other.earlier for other in run.workflow.selections)


def _load_batch(run: Run, spec: SelectionSpec, history: list[Record], number: int) -> Selection:
    assert run.ground is not None
    record = history[number - 1]
    rows = locate(run.ground, [record])
    present = {"indices": rows[rows >= 0], "gains": record["gains"][rows >= 0]}
    return selections.from_record({**record, **present}, run, spec)


def _describe(ground: GroundSet, indices: np.ndarray) -> Record:
    return {
        "n_items": ground.n_items,
        "ids": _ids(ground, indices) if ground.has_ids else None,
        "hashes": np.array(_hashes(ground, indices), np.uint64),
    }


def _ids(ground: GroundSet, indices: np.ndarray) -> list:
    # As text, because one new shard can turn a column of numbers into one of text.
    return as_text(ground.ids(indices)).tolist()


def _hashes(ground: GroundSet, indices: np.ndarray) -> list:
    if ground.embedding:  # the vectors change with the model, and in their last bits with the CPU
        texts = ground.column(ground.embedding["column"], indices)
        return [_hash(text.encode()) for text in texts]
    hashes: list[int] = []
    step = max((16 << 20) // (4 * ground.n_features), 1)
    for start in range(0, len(indices), step):
        for row in dense_block(ground.take(indices[start : start + step])):
            hashes.append(_hash(row.tobytes()))
    return hashes


def _hash(content: bytes) -> int:
    return int.from_bytes(blake2b(content, digest_size=8).digest(), "little")


def _record_name(spec: SelectionSpec, number: int) -> str:
    return f"batch.{spec.name}.{number:04}"

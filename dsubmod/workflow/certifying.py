"""The step that proves how good a selection is."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

from dsubmod.optimize.selection import Selection
from dsubmod.scale.certify import Certificate, certify
from dsubmod.workflow.config import SelectionSpec
from dsubmod.workflow.steps import Details, Run, Step


def certify_step(
    run: Run,
    spec: SelectionSpec,
    key: str | None,
    load: Callable[[], Selection],
    rules: Callable[[], Mapping[str, Any]],
) -> Step:
    """For the selection that `key` identifies. `rules` returns its costs and held items."""

    def perform() -> Details:
        selection = load()
        proof = certify(
            selection.function, selection, **rules(), seed=spec.options["seed"], client=run.client,
            scratch=run.folder.path("scratch"), progress=run.progress,
        )  # fmt: skip
        run.folder.write_record(_record_name(spec), {"key": key, "proof": asdict(proof)})
        return _details(proof)

    name, known = f"certify {spec.name}", recorded_certificate(run, spec, key)
    return Step(name, {}, perform) if known is None else Step(name, _details(known))


def recorded_certificate(run: Run, spec: SelectionSpec, key: str | None) -> Certificate | None:
    record = run.folder.read_record(_record_name(spec)) if spec.certify else None
    return Certificate(**record["proof"]) if record and record["key"] == key else None


def _record_name(spec: SelectionSpec) -> str:
    return f"certificate.{spec.name}"


def _details(proof: Certificate) -> Details:
    return {"certificate": {**asdict(proof), "share": proof.share}, "proof": str(proof)}

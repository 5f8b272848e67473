"""Run one job in this process and write what it measured."""

import json
import sys
from importlib import import_module
from pathlib import Path

import psutil

from bench.jobs import Record
from bench.measure import peak_bytes


def check_origin() -> None:
    """Fail if any of dsubmod came from elsewhere than the working folder.

    An editable install supplies the modules that a baseline lacks, and would be timed as its own.
    """
    expected = Path("dsubmod").resolve()
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__file__", None) if name.split(".")[0] == "dsubmod" else None
        if file and not Path(file).parent.resolve().is_relative_to(expected):
            sys.exit(f"{name} was imported from {file}, not from {expected}")


if __name__ == "__main__":
    folder, job, options = sys.argv[1:]
    module, function = job.split(".")
    record = Record(Path(folder))
    getattr(import_module(f"bench.jobs.{module}"), function)(record, **json.loads(options))
    check_origin()
    facts = {**record.facts, "peak_bytes": peak_bytes(psutil.Process())}
    (record.folder / "result.json").write_text(json.dumps(facts))

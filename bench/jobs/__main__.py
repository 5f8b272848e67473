"""Run one job in this process and write what it measured."""

import json
import sys
from importlib import import_module
from pathlib import Path

import psutil

from bench.jobs import Record
from bench.measure import peak_bytes

if __name__ == "__main__":
    folder, job, options = sys.argv[1:]
    module, function = job.split(".")
    record = Record(Path(folder))
    getattr(import_module(f"bench.jobs.{module}"), function)(record, **json.loads(options))
    facts = {**record.facts, "peak_bytes": peak_bytes(psutil.Process())}
    (record.folder / "result.json").write_text(json.dumps(facts))

"""Measure a job's peaks of memory and scratch: `python tests/peaks.py DATA CALL...`. Linux only.

A CALL is Python such as "select(X, '1%')" or "knn_kernel(X, 32)", where X is DATA's path. Each gets
a line of JSON with what the job reserved and what it took, in bytes. A task's memory is the rise in
the process's resident set while it runs alone, so it includes compiled code and mapped files.
"""

import ctypes
import json
import os
import re
import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path
from unittest import mock

import dask
import numpy as np

import dsubmod as ds
from dsubmod.runtime import Runner, runner
from dsubmod.runtime.scratch import LocalScratch


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def free_at_once():
    """Have malloc return what is freed, or a task would find its memory resident already."""
    for trim_or_mmap_threshold in (-1, -3):
        ctypes.CDLL(None).mallopt(trim_or_mmap_threshold, 1 << 17)


def measure(call, data):
    """A call's "memory" by phase and its "scratch"; what it "reserved"; a selection's "plan"."""
    memory, scratch, reserved = Counter(), [0], {"memory": Counter(), "scratch": 0}
    run, put, open_scratch = Runner._run, LocalScratch._put, runner.open_scratch

    def measured_run(self, phase, n_bytes, func, tasks):
        def measured(*arguments):
            Path("/proc/self/clear_refs").write_text("5")  # resets the peak
            before = resident("VmRSS")
            result = func(*arguments)
            memory[phase] = max(memory[phase], resident("VmHWM") - before)
            return result

        reserved["memory"][phase] = max(reserved["memory"][phase], n_bytes)
        return run(self, phase, n_bytes, measured, tasks)

    def measured_put(self, path, pieces):
        put(self, path, pieces)
        scratch.append(sum(entry.stat().st_size for entry in os.scandir(self.url)))

    def noted_scratch(location, n_bytes, *arguments):
        reserved["scratch"] = max(reserved["scratch"], int(n_bytes))
        return open_scratch(location, n_bytes, *arguments)

    with (
        tempfile.TemporaryDirectory() as folder,
        dask.config.set(num_workers=1),
        mock.patch.object(Runner, "_run", measured_run),
        mock.patch.object(LocalScratch, "_put", measured_put),
        mock.patch.object(runner, "open_scratch", noted_scratch),
    ):
        place = {"checkpoint": folder}  # from which nothing is discarded
        names = {"ds": ds, "np": np, "X": data}
        names["knn_kernel"] = partial(ds.knn_kernel, **place, out=f"{folder}/kernel.zarr")
        names["select"] = partial(ds.select, **place, strategy="partitioned")
        eval(call, names)
    found = {"memory": memory, "scratch": max(scratch), "reserved": reserved}
    if call.startswith("select("):
        plan = eval(call, names | {"select": partial(ds.plan, strategy="partitioned")})
        found["plan"] = {"memory": plan.task_bytes, "scratch": plan.scratch_bytes}
    return found


if __name__ == "__main__":
    free_at_once()
    for call in sys.argv[2:]:
        print(json.dumps(measure(call, sys.argv[1])), flush=True)

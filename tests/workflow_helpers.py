"""Small projects for the workflow tests."""

import csv
import json
import os
import sys
import sysconfig
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

WORKFLOWS = Path(__file__).resolve().parent.parent / "workflows"
SCRIPTS = sysconfig.get_path("scripts")
DSUBMOD = [sys.executable, "-m", "dsubmod"]

# Small, but run in parts, as tasks.
PARTITIONED = """
input = "data.npy"
[selection.main]
budget = 30
strategy = "partitioned"
output = "picks.csv"
"""


def blobs(n_items, seed=0, n_features=8):
    rng = np.random.default_rng(seed)
    centres = np.random.default_rng(99).normal(size=(12, n_features))
    noise = 0.4 * rng.normal(size=(n_items, n_features))
    return (centres[rng.integers(12, size=n_items)] + noise).astype(np.float32)


def project(folder, text, n_items=300):
    """Write flow.toml and data.npy into `folder`, and return the workflow's path."""
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "data.npy", blobs(n_items))
    (folder / "flow.toml").write_text(text)
    return folder / "flow.toml"


def write_shard(path, n_items, seed):
    """Write the columns id, label and embedding, and return the vectors."""
    vectors = blobs(n_items, seed)
    table = {
        "id": [f"s{seed}-{row}" for row in range(n_items)],
        "label": np.minimum(np.arange(n_items) % 10, 3),
        "embedding": pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1]),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(table), path)
    return vectors


def column(path, name="index"):
    with open(path, newline="") as file:
        cells = [row[name] for row in csv.DictReader(file)]
    return list(map(int, cells)) if name == "index" else cells


def computed(manifest):
    return [step["name"] for step in manifest["steps"] if step["status"] == "computed"]


def step(manifest, name):
    return next(step for step in manifest["steps"] if step["name"] == name)


def read_manifest(workflow):
    return json.loads((workflow.with_suffix(".run") / "manifest.json").read_text())


def snapshot(folder):
    """Every file's content and modification time."""
    files = [path for path in folder.rglob("*") if path.is_file()]
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def with_dsubmod_on_path(*first):
    return {**os.environ, "PATH": os.pathsep.join([*map(str, first), SCRIPTS, os.environ["PATH"]])}


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result

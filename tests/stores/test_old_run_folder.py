"""A run folder of release 0.1.0, whose first batch `run(tmp_path, 40)` made."""

import shutil
from pathlib import Path

import numpy as np
import zarr

import dsubmod as ds

FIXTURE = Path(__file__).with_name("run-folder-v1")
STORED = (np.arange(240).reshape(60, 4) ** 3 % 199 - 99).astype(np.int16)


def run(folder, n_items):
    packing = {"scale_factor": 0.01}  # which 0.1.0 did not apply
    zarr.create_array(folder / "x.zarr", data=STORED[:n_items], attributes=packing, overwrite=True)
    table = {"budget": 5, "recurring": True, "output": folder / "batch-{batch}.csv"}
    flow = {"input": folder / "x.zarr", "run_folder": folder / "run", "selection": {"a": table}}
    return ds.run_workflow(flow)


def test_its_batch_stays_finished_and_counts_for_the_next(tmp_path):
    shutil.copytree(FIXTURE, tmp_path / "run")
    assert [step["status"] for step in run(tmp_path, 40)["steps"]] == ["reused", "reused"]
    run(tmp_path, 60)
    assert [path.name for path in tmp_path.glob("batch-*")] == ["batch-0002.csv"]
    with np.load(FIXTURE / "records/batch.a.0001.npz") as record:
        expected = ds.select(STORED, 5, initial=record["indices"])
    assert ds.load_selection(tmp_path / "batch-0002.csv").ids.tolist() == expected.ids.tolist()

"""Batch jobs that never bring a worker, and a site's own settings, on stand-ins for Slurm."""

import os
import sys
import time

import dask.config
import dask_jobqueue  # noqa: F401 - registers its configuration
import pytest

from dsubmod.workflow import jobqueue

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs the interface lo")

# Jobs get the numbers 1, 2, ... and never start.
COMMANDS = {
    "sbatch": 'echo job >> submitted; echo "Submitted batch job $(wc -l < submitted)"',
    "scancel": 'echo "$1" >> cancelled',
}


@pytest.fixture
def settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(jobqueue, "_ADAPT_SECONDS", 0.1)
    monkeypatch.setattr(jobqueue, "_FIRST_LOOK_SECONDS", 0.1)
    job = {"type": "slurm", "cores": 1, "memory": "2GB", "walltime": "00:10:00", "tls": False}
    return {**job, "interface": "lo", "job_folder": str(tmp_path), "min_jobs": 1, "max_jobs": 1}


@pytest.mark.parametrize(
    ("squeue", "timeout", "replaced"),
    [
        ("echo 2; echo 11", 300, True),
        ("echo 1", 1, False),
        ("exit 1", 300, False),
        ("exit 1", 1, True),
        ("[ -e asked ] && exit 1; touch asked; echo 1", 1, False),
    ],
    ids=["ended", "queued", "no answer yet", "never an answer", "an outage"],
)
def test_a_job_is_replaced_unless_it_may_still_start(settings, tmp_path, squeue, timeout, replaced):
    for name, script in {**COMMANDS, "squeue": squeue}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    def n_submitted():
        return len((tmp_path / "submitted").read_text().split())

    with dask.config.set({"dsubmod.worker-timeout": timeout}), jobqueue.batch_client(settings):
        deadline = time.monotonic() + (30 if replaced else 1.5)
        while n_submitted() == 1 and time.monotonic() < deadline:
            time.sleep(0.05)
        assert (n_submitted() > 1) == (tmp_path / "cancelled").exists() == replaced


def test_a_sites_worker_arguments_are_kept(settings):
    site = {"jobqueue.slurm.worker-extra-args": ["--resources", "GPU=1", "--lifetime", "5m"]}
    with dask.config.set(site), jobqueue._new_cluster(settings) as cluster:
        script = cluster.job_script()
    assert "--resources GPU=1 --lifetime 5m --no-dashboard" in script
    assert script.index("--lifetime 540s") < script.index("--lifetime 5m")

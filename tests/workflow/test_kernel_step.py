"""A workflow's kernel keeps its finished tasks."""

import pytest
from workflow_helpers import column, project, step

import dsubmod
from dsubmod.kernels import knn

FLOW = """
input = "data.npy"
[kernel]
n_neighbors = 8
method = "blocked"
[selection.main]
budget = 20
kernel = true
output = "picks.csv"
"""


def test_a_kernel_that_failed_at_its_end_is_not_searched_again(tmp_path, monkeypatch):
    def fail(*arguments):
        raise OSError("the disk is gone")

    undisturbed = step(dsubmod.run_workflow(project(tmp_path / "calm", FLOW)), "kernel")
    flow = project(tmp_path, FLOW)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="the disk is gone"):
        patch.setattr(knn, "_write_block", fail)
        dsubmod.run_workflow(flow)

    tasks = step(dsubmod.run_workflow(flow), "kernel")["tasks"]
    assert undisturbed["tasks"]["computed"] > 0
    assert tasks == {"computed": 0, "reused": undisturbed["tasks"]["computed"]}
    assert column(tmp_path / "picks.csv") == column(tmp_path / "calm/picks.csv")
    assert not any((tmp_path / "flow.run/checkpoints").iterdir())

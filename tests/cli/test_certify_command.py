"""The proof on the command line, in a report and in a workflow, against the library's."""

import json
from dataclasses import asdict

import numpy as np
import pytest
from workflow_helpers import blobs, computed, project, step

import dsubmod as ds
from dsubmod.cli.main import main

X, COSTS = blobs(120), np.random.default_rng(0).uniform(1, 2, 120)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    np.save("costs.npy", COSTS)


def test_select_certifies_as_the_command_and_the_library_do(capsys):
    flags = ["--metric", "euclidean", "--costs", "costs.npy", "--initial", "3,4", "--exclude", "5"]
    assert main(["select", "x.npy", "--budget", "9", "-o", "p.parquet", "--certify", *flags]) == 0
    proof = ds.certify(X, "p.parquet", costs=COSTS, initial=[3, 4], exclude=[5])
    assert f"  proof   {proof}\n" in capsys.readouterr().out
    assert main(["certify", "x.npy", "p.parquet", "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out) == {**asdict(proof), "share": proof.share}


def test_another_tool_s_picks_on_a_given_kernel(capsys):
    np.save("kernel.npy", X @ X.T)
    assert main(["certify", "--kernel", "kernel.npy", "rows:7,20,31"]) == 0
    proof = ds.certify(ds.FacilityLocation(kernel=X @ X.T), [7, 20, 31])
    assert capsys.readouterr().out.startswith(f"{proof}\n  value          {proof.value:,.10g}")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("select x.npy --budget 3 -o p.csv --certify --function disparity-min", "monotone"),
        ("certify x.npy 1,2 --function disparity-min", "monotone"),
        ("certify x.npy", "give the data and then the picks"),
        ("certify x.npy absent.csv", "neither a file nor a column"),
    ],
)
def test_refusals_come_before_any_work(command, message, capsys, tmp_path):
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "p.csv").exists()


def test_a_workflow_certifies_once_and_its_report_says_so(tmp_path):
    text = 'input = "data.npy"\n[selection.a]\nbudget = 6\noutput = "p.csv"\ncertify = true\n'
    workflow = project(tmp_path / "flow", text + 'report = "p.html"\n', n_items=120)
    manifest = ds.run_workflow(workflow)
    proof = ds.certify(X, tmp_path / "flow" / "p.csv")
    assert step(manifest, "certify a")["certificate"]["upper_bound"] == proof.upper_bound
    assert str(proof) in (tmp_path / "flow" / "p.html").read_text()
    again = ds.run_workflow(workflow)
    assert (computed(again), step(again, "certify a")["proof"]) == ([], str(proof))
    workflow.write_text(text.replace("6", "7"))
    assert computed(ds.run_workflow(workflow)) == ["select a", "output a", "certify a"]

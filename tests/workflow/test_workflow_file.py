"""A workflow is checked whole before any work."""

import os
import tomllib

import pytest
from workflow_helpers import project

import dsubmod
from dsubmod.cli.main import main

INPUT = 'input = "data.npy"\n'
FIRST = '[selection.a]\nbudget = 5\noutput = "a.csv"\n'
GOOD = INPUT + FIRST
SECOND = GOOD + '[selection.b]\noutput = "b.csv"\n'
SLURM = GOOD + '[cluster]\ntype = "slurm"\ncores = 1\nmemory = "1GB"\ninterface = "lo"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("input = ", "is not valid TOML"),
        (FIRST, "needs input"),
        (INPUT, "such as [selection.coreset]"),
        (INPUT + "[selection]\nbudget = 5", "such as [selection.coreset]"),
        ("version = 2\nnovelty = 1\n" + GOOD, "upgrade dsubmod"),
        ("sed = 1\n" + GOOD, "did you mean 'seed'?"),
        (GOOD + 'run_folder = "x"', "belongs at the top"),
        (SECOND + "budgett = 5", "'budgett' in [selection.b]; did you mean 'budget'?"),
        (SECOND, "either budget or target"),
        (SECOND + "budget = -1", "budget in [selection.b] must be"),
        (SECOND + "budget = true", "budget in [selection.b] must be"),
        (SECOND + 'budget = "150%"', "budget in [selection.b] must be"),
        (SECOND + "budget = 0.1", "give a count, a share"),
        (GOOD + 'optimizer = "lasy"', "did you mean 'lazy'?"),
        (GOOD + 'function = "graphcut"', "did you mean 'graph-cut'?"),
        (GOOD + "lam = 0.5", "does not take lam"),
        (GOOD + 'quotas = "equal"', "quotas needs groups"),
        (GOOD + 'groups = "g"\nquotas = {a = [3, 1]}', "quotas in [selection.a] must be"),
        (GOOD + 'initial = "a"', "put that one before it"),
        (GOOD + 'initial = "a.csv"', "both an output and an input"),
        (GOOD + 'query = "absent.npy"', "absent.npy does not exist"),
        (GOOD + "recurring = true", "needs {batch}"),
        (GOOD + "kernel = true", "add a [kernel] table"),
        (GOOD + "[kernel]", "no selection uses [kernel]"),
        (GOOD + 'report = "a.pdf"', "must end in .html"),
        (GOOD + '[ingest]\nid_colum = "id"', "did you mean 'id_column'?"),
        (GOOD.replace("a.csv", "a.xlsx"), "ends in .csv"),
        (GOOD.replace("a.csv", "data.npy"), "would include"),
        (GOOD.replace("data.npy", "*.csv"), "would include"),
        (GOOD.replace("data.npy", "."), "would include"),
        (GOOD.replace("data.npy", "absent.npy"), "does not exist"),
        (GOOD.replace("selection.a", 'selection."../a"'), "name the selection"),
        (GOOD + FIRST.replace("selection.a", "selection.b"), "two outputs are both"),
        ('run_folder = "."\n' + GOOD, "run_folder"),
        (GOOD + '[cluster]\ntype = "slrum"', "did you mean 'slurm'?"),
        (GOOD + "[cluster]\nworkers = 2", "needs type = 'local'"),
        (GOOD + '[cluster]\ntype = "local"\nmemory = 4', 'a size such as "4GB"'),
        (GOOD + '[cluster]\ntype = "scheduler"', "either address or scheduler_file"),
        (
            GOOD + '[cluster]\ntype = "scheduler"\nscheduler_file = "f"\ntls_key = "k"',
            "needs tls_ca_file",
        ),
        (SLURM, "needs walltime"),
        (SLURM + "walltime = 01:00:00", "in quotes"),
        (SLURM + 'walltime = "1:00:00"\nqueue = "two\\nlines"', "queue in [cluster] must be"),
        (SLURM + 'walltime = "1:00:00"\nmin_jobs = 3\nmax_jobs = 2', "above max_jobs"),
        (SLURM + 'walltime = "1:00:00"\njob_folder = "a b"', "no spaces"),
        (SLURM.replace('"lo"', '"absent0"') + 'walltime = "1:00:00"', "has no 'absent0'"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_mistake_is_one_line_and_leaves_nothing(text, message, tmp_path, capsys):
    assert main(["run", str(project(tmp_path, text, n_items=20))]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert sorted(os.listdir(tmp_path)) == ["data.npy", "flow.toml"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [("budget = 21", "only 20 items"), ('budget = 2\ngroups = "label"', "no column 'label'")],
)
def test_a_later_selection_is_checked_against_the_data_first(setting, message, tmp_path):
    with pytest.raises(ValueError, match=rf"\[selection.b\]: .*{message}"):
        dsubmod.run_workflow(project(tmp_path, SECOND + setting, n_items=20))
    assert not (tmp_path / "a.csv").exists()


def test_a_folder_of_other_files_is_not_taken_as_the_run_folder(tmp_path):
    (tmp_path / "mine/scratch").mkdir(parents=True)
    (tmp_path / "mine/scratch/thesis.tex").touch()
    with pytest.raises(ValueError, match="holds other files"):
        dsubmod.run_workflow(project(tmp_path, 'run_folder = "mine"\n' + GOOD))
    assert (tmp_path / "mine/scratch/thesis.tex").exists()


def test_a_dict_gives_what_its_file_gives(tmp_path, monkeypatch):
    folder = tmp_path / "odd [name] é"
    dsubmod.run_workflow(project(folder, GOOD))
    monkeypatch.chdir(tmp_path)
    settings = {**tomllib.loads(GOOD), "input": folder / "data.npy", "run_folder": "run"}
    dsubmod.run_workflow(settings)
    assert (tmp_path / "a.csv").read_text() == (folder / "a.csv").read_text()
    assert dsubmod.workflow_status(settings)["status"] == "succeeded"

"""What macOS does to files: Finder leaves its own in folders, and names match in any case."""

import numpy as np
import pytest
import zarr

import dsubmod as ds
from dsubmod.cli.main import main
from dsubmod.runtime.fingerprints import signature
from dsubmod.sources import open_ground_set
from dsubmod.workflow.folder import RunFolder


def test_a_folder_that_finder_has_shown_is_still_empty(tmp_path, rows):
    (tmp_path / ".DS_Store").write_bytes(b"icons")
    RunFolder(str(tmp_path)).check()
    ds.ingest(rows, tmp_path)
    assert np.array_equal(open_ground_set(tmp_path).read(0, len(rows)), rows)


def test_an_input_that_finder_has_shown_is_unchanged(tmp_path, rows):
    zarr.create_array(tmp_path, data=rows)
    before = signature(str(tmp_path)), open_ground_set(tmp_path).fingerprint()
    (tmp_path / "c/.DS_Store").write_bytes(b"icons")
    assert (signature(str(tmp_path)), open_ground_set(tmp_path).fingerprint()) == before


def test_an_input_is_not_replaced_under_its_name_in_another_case(tmp_path, rows, capsys):
    source, output = tmp_path / "rows.csv", tmp_path / "Rows.csv"
    np.savetxt(source, rows, delimiter=",")
    if not output.exists():  # where case counts, a link makes the two names one file
        output.hardlink_to(source)
    assert main(["select", str(source), "--budget=3", "-o", str(output), "--overwrite"]) == 2
    assert "is also an input" in capsys.readouterr().err
    assert np.loadtxt(output, delimiter=",") == pytest.approx(rows)

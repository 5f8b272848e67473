"""docs/api.md against the public names, and the example that redraws the paper's studies."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import dsubmod as ds

ROOT = Path(__file__).resolve().parents[2]


def test_the_reference_lists_every_public_name_once():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: dsubmod\.(\w+)$", page, re.MULTILINE)) == ds.__all__


def test_type_checkers_see_the_names_that_load_lazily():
    source = ast.parse(Path(ds.__file__).read_text())
    (guarded,) = (node for node in source.body if isinstance(node, ast.If))
    imported = {name.asname: node.module for node in guarded.body for name in node.names}
    assert imported == {name: f"dsubmod.{module}" for name, module in ds._EXPORTS.items()}


def test_the_paper_s_studies_show_what_the_paper_says(tmp_path):
    command = [sys.executable, ROOT / "examples/paper_studies.py", "--output", tmp_path]
    lines = subprocess.check_output(command, text=True).splitlines()[2:]
    rows = (line.strip("| ").split(" | ") for line in lines)
    counts = {title: list(map(int, cells)) for title, *cells in rows}  # four clusters, outliers

    assert min(counts["FacilityLocation"][:4]) >= 1
    assert counts["FacilityLocation"][4] < counts["DisparitySum"][4] == 3
    none, low, high = (counts[f"FacilityLocationQuery, eta={eta}"] for eta in (0, 1, 100))
    assert none == [1, 0, 0, 1, 0]
    assert low[3] > high[3] == 0 and low[0] + low[3] == 8
    assert counts["GraphCut with query"] == [8, 0, 0, 0, 0]
    assert sorted(path.stem for path in tmp_path.glob("*.png")) == ["eta", "outliers", "retrieval"]

"""docs/api.md against the real signatures, and the example that redraws the paper's studies."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import dsubmod as ds
from dsubmod.report import Report, write_report

ROOT = Path(__file__).resolve().parents[2]


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}".replace("'", '"')


def public_signatures():
    names = {name: getattr(ds, name) for name in ds.__all__}
    names |= {"Report": Report, "write_report": write_report}
    del names["Selection"]  # users receive one, and never build it
    for owner in (ds.SetFunction, ds.Selection, Report):
        for name, method in inspect.getmembers(owner, inspect.isfunction):
            if not name.startswith("_"):
                names[f"{owner.__name__}.{name}"] = method
    return {name: signature(name, function) for name, function in names.items()}


def test_the_reference_gives_every_public_signature_and_no_other():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    blocks = "".join(re.findall(r"^```text\n(.*?)^```", page, re.MULTILINE | re.DOTALL))
    documented = re.sub(r"\n +", " ", blocks).splitlines()
    assert sorted(documented) == sorted(public_signatures().values())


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

"""The public names' docstrings, from which the API reference is made."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import dsubmod as ds
from dsubmod.report import Report, write_report

NAMES = {name: getattr(ds, name) for name in ds.__all__}
NAMES |= {"Report": Report, "write_report": write_report}
METHODS = {
    f"{owner.__name__}.{name}": method
    for owner in (ds.SetFunction, ds.Selection, Report)
    for name, method in inspect.getmembers(owner, inspect.isfunction)
    if not name.startswith(("_", "plot_"))  # the plots' one parameter is described by their class
}
FUNCTIONS = [
    name
    for name, member in NAMES.items()
    if inspect.isclass(member) and ds.SetFunction in member.__mro__[1:]
]


def documented_parameters(docstring):
    section = docstring.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    headings = re.findall(r"^\S.*", section, re.MULTILINE)
    return [name.lstrip("*") for line in headings for name in line.split(" : ")[0].split(", ")]


@pytest.mark.parametrize("name", NAMES | METHODS)
def test_the_docstring_names_each_parameter_once(name):
    member = (NAMES | METHODS)[name]
    parameters = set(inspect.signature(member).parameters) - {"self"}
    assert sorted(documented_parameters(inspect.cleandoc(member.__doc__))) == sorted(parameters)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_gives_its_formula_and_when_to_choose_it(name):
    summary = " ".join(NAMES[name].__doc__.partition("Parameters\n")[0].split())
    assert re.search(r"``(f\(A|sum_)[^`]+``", summary)
    assert "Choose it" in summary


def test_the_reference_lists_every_name():
    page = (Path(__file__).parent.parent / "docs/api.md").read_text(encoding="utf-8")
    assert set(NAMES) == set(re.findall(r"^::: dsubmod\.(?:report\.)?(\w+)$", page, re.MULTILINE))


@pytest.mark.parametrize("name", NAMES)
def test_the_example_uses_the_name_and_runs_as_shown(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    test = doctest.DocTestParser().get_doctest(NAMES[name].__doc__, namespace, name, None, 0)
    shown = "".join(example.source for example in test.examples)
    assert f"{name}(" in shown or f"(ds.{name})" in shown or name == "Selection"  # never built
    complaints = []
    doctest.DocTestRunner(verbose=False).run(test, out=complaints.append)
    assert not complaints, "".join(complaints)

"""The public names' docstrings, from which the API reference is made."""

import doctest
import inspect
import re

import pytest

import dsubmod as ds

NAMES = {name: getattr(ds, name) for name in ds.__all__}
METHODS = {
    f"{owner.__name__}.{name}": method
    for owner in (ds.SetFunction, ds.Selection)
    for name, method in inspect.getmembers(owner, inspect.isfunction)
    if not name.startswith("_")
}


def documented_parameters(docstring):
    section = docstring.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    headings = re.findall(r"^\S.*", section, re.MULTILINE)
    return [name.lstrip("*") for line in headings for name in line.split(" : ")[0].split(", ")]


@pytest.mark.parametrize("name", NAMES | METHODS)
def test_the_docstring_names_each_parameter_once(name):
    member = (NAMES | METHODS)[name]
    parameters = set(inspect.signature(member).parameters) - {"self"}
    assert sorted(documented_parameters(inspect.cleandoc(member.__doc__))) == sorted(parameters)


@pytest.mark.parametrize("name", NAMES)
def test_the_example_uses_the_name_and_runs_as_shown(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    test = doctest.DocTestParser().get_doctest(NAMES[name].__doc__, namespace, name, None, 0)
    shown = "".join(example.source for example in test.examples)
    assert f"ds.{name}" in shown or name == "Selection"  # which users receive, and never build
    complaints = []
    doctest.DocTestRunner(verbose=False).run(test, out=complaints.append)
    assert not complaints, "".join(complaints)

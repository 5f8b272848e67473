"""What import-linter cannot see: private names, and circles through a package's own module."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for folder in ("dsubmod", "bench", "examples")
    for path in sorted((ROOT / folder).rglob("*.py"))
}
# Of named tuples, and of libraries that offer no public way.
FOREIGN = {
    "_replace",
    "_asdict",
    "_fields",
    "_instances",
    "_array",
    "_ActionsContainer",
    "_ArgumentGroup",
}


def package_of(module):
    return ".".join(module.split(".")[: 2 if module.startswith("dsubmod") else 1])


def private(names):
    return {name for name in names if name.startswith("_") and not name.endswith("__")}


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "attr", None) or getattr(node, "id", "")


def accessed(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.attr
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr"):
            yield getattr(node.args[1], "value", "") if type(node.args[1]) is ast.Constant else ""


def imported(tree):
    """The dotted names that a module imports from this project, wherever it does."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module in TREES:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("dsubmod"):
            yield node.module  # an extension


def trespasses(trees):
    own = defaultdict(set)
    for module, tree in trees.items():
        own[package_of(module)] |= private(defined(tree))
    found = set()
    for module, tree in trees.items():
        package = package_of(module)
        found |= {(module, name) for name in private(accessed(tree)) - own[package] - FOREIGN}
        outside = (name for name in imported(tree) if package_of(name) != package)
        found |= {(module, name) for name in outside if private(name.split("."))}
    return found


def test_no_module_uses_the_private_names_of_another_package():
    assert not trespasses(TREES)


@pytest.mark.parametrize(
    "line", ["f._rows", "getattr(f, '_rows')", "from dsubmod.core import _products"]
)
def test_a_trespass_is_found(line):
    assert trespasses({"dsubmod.cli.new": ast.parse(line)})


def test_no_circle_of_imports():
    def module_of(name):
        return name if name in TREES else name.rpartition(".")[0]

    graph = {
        module: {module_of(name) for name in imported(tree) if name != "dsubmod.__version__"}
        - {module}
        for module, tree in TREES.items()
    }
    assert set(TopologicalSorter(graph).static_order()) >= set(TREES)  # or it names the circle


def test_only_commands_use_the_lazy_exports():
    """Below them, `dsubmod.select` would be an import that points up and that nothing checks."""
    for module, tree in TREES.items():
        if module.startswith("dsubmod.") and package_of(module) != "dsubmod.cli":
            nodes = (node for node in ast.walk(tree) if isinstance(node, ast.Attribute))
            names = {node.attr for node in nodes if getattr(node.value, "id", "") == "dsubmod"}
            assert names <= {"__version__"}, module

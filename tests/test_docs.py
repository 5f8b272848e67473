"""Run every ```python and ```console block of the README and of docs/.

A page's blocks run in order, in one namespace and one empty folder. Each page has a process of
its own, so a client or a setting that one leaves behind cannot reach another.
"""

import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!\w+:)([^)\s]+)\)")

# Given by -c, like a notebook's cells, so that a cluster's workers have no script to import again.
DRIVER = """
import ast, subprocess, sys
namespace = {"__name__": "__main__"}
for language, line, source in ast.literal_eval(sys.stdin.read()):
    if language == "python":
        exec(compile("\\n" * line + source, sys.argv[1], "exec"), namespace)
    else:
        subprocess.run(["bash", "-e", "-o", "pipefail", "-c", source], check=True)
"""


def steps(page):
    """Return (language, line, source) for each Python block and each `$ ` command."""
    text = page.read_text(encoding="utf-8")
    found = []
    for block in BLOCK.finditer(text):
        indent, language, body = block.groups()
        body = re.sub(f"^{indent}", "", body, flags=re.MULTILINE)
        line = text.count("\n", 0, block.start(3))
        if language == "python":
            found.append((language, line, body))
        elif language == "console":
            commands = re.findall(r"^\$ ((?:.*\\\n)*.*)", body, re.MULTILINE)
            assert commands, f"{page.name}, line {line}: a console block without a `$ ` line"
            found += [(language, line, command) for command in commands]
    return found


def run_page(page, folder):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    return subprocess.run(
        [sys.executable, "-c", DRIVER, str(page)],
        input=repr(steps(page)),
        cwd=folder,
        env={**os.environ, "PATH": path, "MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
    )


def anchors(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def example(page):
    embeds = any("--embed" in source for _, _, source in steps(page))
    return pytest.param(page, id=page.name, marks=[pytest.mark.embeds] if embeds else [])


@pytest.mark.parametrize("page", [example(page) for page in PAGES if steps(page)])
def test_examples_run(page, tmp_path):
    result = run_page(page, tmp_path)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-4000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in LINK.findall(BLOCK.sub("", page.read_text(encoding="utf-8"))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), f"{link} does not exist"
        if anchor and target.suffix == ".md":
            assert anchor in anchors(target), f"{link} names no heading"


@pytest.mark.parametrize(
    ("last_block", "complaint"),
    [
        ("```python\nassert open(name).read() == 'a b\\n'\n```", None),
        ("- item\n  ```python\n  assert name == 'other', 'drifted'\n  ```", "drifted"),
        ("```console\n$ dsubmod no-such-command | cat\n```", "no-such-command"),
    ],
)
def test_a_page_shares_its_state_and_fails_with_its_examples(last_block, complaint, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nname = 'out.txt'\n```\n```sh\nfalse\n```\n"
        f"```console\n$ echo a \\\n    b > out.txt\nfalse is output\n```\n{last_block}\n"
    )
    result = run_page(page, tmp_path)
    assert (result.returncode == 0) == (complaint is None), result.stderr
    assert (complaint or "") in result.stderr

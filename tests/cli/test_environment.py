"""`dsubmod --version`, and `dsubmod info` without a path."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import dsubmod as ds
from dsubmod.cli.main import main


def test_both_commands_give_what_a_bug_report_needs(capsys):
    assert main(["--version"]) == 0
    version = capsys.readouterr()
    assert version.out == f"dsubmod {ds.__version__}\n"
    assert main(["info"]) == 0
    for text in (version.err, capsys.readouterr().out):
        labels = [line[:13].strip() for line in text.splitlines()]
        assert {"python", "system", "vector path", "threads", "memory"} <= set(labels)
        assert f"numpy: {np.__version__}\n" in text
        assert "unknown: " not in text and "verified" not in labels


@pytest.mark.parametrize(
    ("asked", "shown"), [("portable", "portable (of "), ("mmx", "unknown: DSUBMOD_SIMD is 'mmx'")]
)
def test_the_vector_path_is_the_one_in_use_or_why_there_is_none(asked, shown):
    output = subprocess.check_output(
        [sys.executable, "-m", "dsubmod", "info", "--json"],
        env={**os.environ, "DSUBMOD_SIMD": asked},
    )
    facts = json.loads(output)
    assert facts["vector path"].startswith(shown)
    assert 1 <= facts["threads"] <= os.cpu_count()
    assert facts["dsubmod"] == ds.__version__

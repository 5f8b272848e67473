"""The examples run on a small part of their real data, where that is installed."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"

needs_images = pytest.mark.skipif(
    not os.path.exists("/usr/share/datasets/fashion-mnist"),
    reason="needs apt-get install dataset-fashion-mnist",
)
needs_text = pytest.mark.skipif(
    not (os.path.exists("/usr/share/wordnet/data.noun") and find_spec("onnxruntime")),
    reason="needs apt-get install wordnet-base, and the examples extra",
)


def table_from(script, flags):
    command = [sys.executable, "-B", EXAMPLES / script, *flags.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    lines = [line for line in done.stdout.splitlines() if line.startswith("|")]
    return [line.strip("| ").split(" | ") for line in lines[2:]]


@needs_images
def test_image_coreset_trains_far_above_chance():
    rows = table_from("image_coreset.py", "--items 2000 --budgets 100")
    assert len(rows) == 2
    assert all(float(selected.rstrip("%")) > 60 for _, _, selected, _ in rows)


@needs_images
def test_queries_find_the_rare_class():
    _, with_query, _, without_query, random = table_from(
        "rare_class.py", "--items 2000 --budget 20"
    )[-1]
    assert float(with_query) > 3 * max(float(without_query), float(random))


@needs_images
def test_the_map_is_drawn_in_colour(tmp_path):
    from PIL import Image

    table_from("image_map.py", f"{tmp_path}/map.png --items 1000 --budget 10")
    assert len(Image.open(tmp_path / "map.png").getcolors()) > 50


@needs_text
def test_token_budget_is_kept_and_well_spent():
    pytest.importorskip("tokenizers", "1.0")  # as the examples extra asks
    selected, _, random = table_from("token_budget.py", "--items 400 --budgets 300")
    assert int(selected[3]) <= 300
    assert float(selected[4]) > float(random[4])

"""Other machines: every vector path against the portable one, a broken path, and Windows.

paths/compare.c runs the trials of simd_check.c. test_core.py ties the portable path to NumPy.
"""

import ast
import json
import os
import platform
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dsubmod
from dsubmod.core import instruction_sets

ROOT = Path(__file__).resolve().parents[2]
CORE, PATHS = ROOT / "dsubmod/core", ROOT / "tests/core/paths"
FLAGS = ast.literal_eval(re.search(r"^FLAGS = (.*)", (ROOT / "setup.py").read_text(), re.M)[1])
N_ROUNDS = "300"
ARM_PACKAGES = "gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user"
WITH_DOT_PRODUCTS = ["neon-dotprod", "neon", "portable"]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-4000:]
    return done


def require(is_met, reason):
    if not is_met:
        (pytest.fail if os.environ.get("DSUBMOD_REQUIRE_EMULATORS") else pytest.skip)(reason)


def require_tools(packages, compiler, header, *programs):
    found = all(map(shutil.which, [compiler, *programs]))
    probe = [compiler, "-E", "-include", header, "-xc", os.devnull]
    found = found and subprocess.run(probe, capture_output=True).returncode == 0
    require(found, f"a tool is missing: apt-get install {packages}")


def build(folder, *compiler):
    sources = [CORE / "simd.c", CORE / "simd_check.c", PATHS / "compare.c"]
    run(*compiler, *FLAGS, "-O3", f"-I{CORE}", *sources, "-lm", "-o", folder / "compare")
    return folder / "compare"


@pytest.fixture(scope="module")
def native(tmp_path_factory):
    return build(tmp_path_factory.mktemp("native"), "cc")


@pytest.fixture(scope="module")
def agreeing_paths(native):
    """Names the paths that a command runs, each of which must equal this machine's portable one."""
    expected = run(native, N_ROUNDS).stdout.split()[-1]

    def paths(*command, **variables):
        output = run(*command, N_ROUNDS, env=os.environ | variables).stdout
        rows = [line.split()[1:] for line in output.splitlines()]
        for name, differing_loop, is_fused, digest in rows:
            assert (differing_loop, digest) == ("none", expected), name
            assert is_fused == "1" or name == "portable", name
        return [row[0] for row in rows]

    return paths


def test_the_paths_of_this_processor(agreeing_paths, native):
    assert agreeing_paths(native) == instruction_sets()


def test_the_check_notices_any_loop_that_does_nothing(native):
    loops = re.findall(r"\(\*(\w+)\)\(", (CORE / "simd.h").read_text())
    assert len(loops) > 20
    assert re.findall(r"idle (\w+)", run(native, "0", "idle").stdout) == loops


def test_avx512_over_simde(agreeing_paths, tmp_path):
    require("avx2" in instruction_sets(), "AVX-512 is emulated with AVX2, which is missing")
    require_tools("libsimde-dev", "gcc", "simde/simde-common.h")
    program = build(tmp_path, "gcc", "-mavx2", "-mfma", f"-I{PATHS / 'simde'}")
    assert agreeing_paths(program) == ["avx512-vnni", "avx512", "avx2", "portable"]


@pytest.mark.parametrize(
    ("processor", "paths"), [("Nehalem", ["portable"]), ("Haswell", ["avx2", "portable"])]
)
def test_older_x86_processors(agreeing_paths, native, processor, paths):
    require(platform.machine() == "x86_64", "this machine's compiler does not build for x86")
    require_tools("qemu-user", "cc", "stdio.h", "qemu-x86_64")
    assert agreeing_paths("qemu-x86_64", "-cpu", processor, native) == paths


def test_arm_with_gcc(agreeing_paths, tmp_path):
    require_tools(ARM_PACKAGES, "aarch64-linux-gnu-gcc", "stdio.h", "qemu-aarch64")
    program = build(tmp_path, "aarch64-linux-gnu-gcc", "-static")
    assert agreeing_paths("qemu-aarch64", "-cpu", "neoverse-n1", program) == WITH_DOT_PRODUCTS
    assert agreeing_paths("qemu-aarch64", "-cpu", "cortex-a72", program) == ["neon", "portable"]


def test_arm_with_clang_as_on_macos(agreeing_paths, tmp_path):
    packages = f"clang {ARM_PACKAGES}"
    require_tools(packages, "aarch64-linux-gnu-gcc", "stdio.h", "qemu-aarch64", "clang")
    as_apple = ["-D__APPLE__", f"-I{PATHS / 'apple'}"]
    program = build(tmp_path, "clang", "--target=aarch64-linux-gnu", "-static", *as_apple)
    command = ["qemu-aarch64", "-cpu", "neoverse-n1", program]
    assert agreeing_paths(*command, FEAT_DotProd="1") == WITH_DOT_PRODUCTS
    assert agreeing_paths(*command, FEAT_DotProd="0") == ["neon", "portable"]
    assert agreeing_paths(*command) == WITH_DOT_PRODUCTS


PRODUCTS = """
import numpy as np
from dsubmod.kernels.dense import dense_kernel
from dsubmod.kernels.metric import Metric

rows = np.arange(120, dtype=np.float32).reshape(20, 6)
print(np.array_equal(dense_kernel(Metric("dot"), rows), rows @ rows.T))
"""


def test_a_broken_path_gives_way_to_the_portable_one_with_a_warning(tmp_path):
    require(len(instruction_sets()) > 1, "this processor has no vector path")
    core = tmp_path / "dsubmod/core"
    # Without their sources, the other extensions are not built again.
    left_out = shutil.ignore_patterns("_simd*.so", "*.pyx", "__pycache__")
    shutil.copytree(Path(dsubmod.__file__).parent, core.parent, ignore=left_out)
    for source in [*CORE.glob("simd*"), CORE / "_simd.pyx", CORE / "_simd.pxd"]:
        shutil.copy(source, core)
    shutil.copy(ROOT / "setup.py", tmp_path)
    for name, right, wrong in [("simd.c", "_fmadd_", "_fmsub_"), ("simd_arm.h", "fmla", "fmls")]:
        (core / name).write_text((CORE / name).read_text().replace(right, wrong))

    environment = os.environ | {"DSUBMOD_BOUNDSCHECK": "1", "DSUBMOD_SIMD": ""}  # a quick build
    options = {"cwd": tmp_path, "env": environment | {"PYTHONPATH": str(tmp_path)}}
    run(sys.executable, "setup.py", "-q", "build_ext", "-i", **options)

    done = run(sys.executable, "-c", PRODUCTS, **options)
    assert done.stdout == "True\n"
    assert "RuntimeWarning" in done.stderr and "slower portable path is used" in done.stderr
    assert all(f"{name} in multiply" in done.stderr for name in instruction_sets()[:-1])
    facts = json.loads(run(sys.executable, "-m", "dsubmod", "info", "--json", **options).stdout)
    assert facts["vector path"] == f"portable (of {', '.join(instruction_sets())})"


def test_the_sound_build_keeps_its_fastest_path():
    script = "from dsubmod import core; print(core.instruction_set())"
    environment = os.environ | {"DSUBMOD_SIMD": ""}
    done = run(sys.executable, "-W", "error::RuntimeWarning", "-c", script, env=environment)
    assert done.stdout.strip() == instruction_sets()[0]


def test_the_build_stops_on_windows_with_one_line(monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    with pytest.raises(SystemExit, match=r"\A[^\n]*WSL[^\n]*\Z"):
        runpy.run_path(str(ROOT / "setup.py"))

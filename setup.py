"""Builds the compiled core. DSUBMOD_BOUNDSCHECK=1 makes every Cython array access checked."""

import os
import platform
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

if platform.system() == "Windows":
    sys.exit("dsubmod needs Linux or macOS; on Windows, install it inside WSL (wsl --install)")

CORE = Path("dsubmod/core")
LOOPS = [str(CORE / "simd.c"), str(CORE / "simd_check.c")]
CHECKED = os.environ.get("DSUBMOD_BOUNDSCHECK") == "1"
# One wheel for every Python from 3.11 on.
STABLE_ABI = os.environ.get("DSUBMOD_STABLE_ABI") == "1"

# No -march and no fast-math: simd.c picks its instruction set at run time, and every node of a
# cluster must round alike. The two -fno flags let sqrt and comparisons vectorise.
FLAGS = ["-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
FLAGS.append("-O0" if CHECKED else "-O3")

extensions = [
    Extension(
        f"dsubmod.core.{source.stem}",
        [str(source), *(LOOPS if source.stem == "_simd" else [])],
        include_dirs=[str(CORE)],
        depends=[str(header) for header in CORE.glob("*.h")],
        extra_compile_args=FLAGS,
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if STABLE_ABI else [],
        py_limited_api=STABLE_ABI,
    )
    for source in sorted(CORE.glob("*.pyx"))
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/checked" if CHECKED else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
    options={
        "build_ext": {"parallel": os.cpu_count()},
        "bdist_wheel": {"py_limited_api": "cp311"} if STABLE_ABI else {},
    },
)

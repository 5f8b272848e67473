# shellcheck shell=bash
# What the scripts in this folder share. They source it, and then stand in the repository's root.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

if [[ -n ${KEEP_IN:-} ]]; then
    mkdir "$KEEP_IN"
    work=$(cd "$KEEP_IN" && pwd)
    unset KEEP_IN  # the scripts that this one starts need folders of their own
else
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
fi

# The tests start hundreds of processes, each of which would otherwise compile what it imports.
unset PYTHONDONTWRITEBYTECODE PYTHONPATH
export PYTHONPYCACHEPREFIX="$work/bytecode"

step() { printf '\n== %s (at %d s)\n' "$1" "$SECONDS"; }

# The checkout as it stands, without anything built. `copy_checkout FOLDER`
copy_checkout() {
    mkdir "$1"
    if git ls-files --error-unmatch setup.py &>/dev/null; then
        git ls-files --cached --others --exclude-standard | sort |
            comm -23 - <(git ls-files --deleted | sort) | tar -cf - -T -
    else  # an exported tree, or no Git
        tar -cf - --exclude={.git,.venv,build,__pycache__,'*.so','*.egg-info'} .
    fi | tar -xf - -C "$1"
}

# A copy to run tests in. Some import the package from it, so it gets the wheel's compiled core.
# `copy_for_tests FOLDER WHEEL`
copy_for_tests() {
    copy_checkout "$1"
    python -m zipfile --extract "$2" "$work/unpacked"
    cp "$work"/unpacked/dsubmod/core/*.so "$1/dsubmod/core"
}

# What an extra, or "build", requires, one to a line. `requirements_of NAME`
requirements_of() {
    python - "$1" <<'PYTHON'
import sys
import tomllib

with open("pyproject.toml", "rb") as file:
    settings = tomllib.load(file)
lists = settings["project"]["optional-dependencies"] | {"build": settings["build-system"]["requires"]}
print(*lists[sys.argv[1]], sep="\n")
PYTHON
}

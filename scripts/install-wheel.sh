#!/usr/bin/env bash
# Create the folder $1 as a virtual environment, with pip alone and the versions in the file $2.
#
# It takes, in this order: a Python that already imports DOLFINx 0.9 or later; a Python 3.12 or
# later on PATH or in pyenv; one that uv downloads. PYTHON=... names one instead.
set -euo pipefail
venv=$1 constraints=$2

apt_install() {
    local sudo=
    [ "$(id -u)" = 0 ] || sudo=sudo
    echo "Installing $* with apt."
    if ! { $sudo apt-get update -qq &&
        $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"; } >/dev/null; then
        echo "Error: cannot install $*. Install them, or your system's equivalents, and try again." >&2
        exit 1
    fi
}

candidates() {
    if [ -n "${PYTHON:-}" ]; then
        command -v "$PYTHON"
    else
        type -ap python3 python3.13 python3.12 python3.14 || true
        ls -d "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python3 2>/dev/null | sort -rV || true
    fi
}

# The first candidate, from 3.12 on, that runs some code without an error.
first_python() {
    local python
    while read -r python; do
        if "$python" -c "import sys; assert sys.version_info >= (3, 12); $1" </dev/null 2>/dev/null; then
            echo "$python"
            return
        fi
    done < <(candidates)
}

# DOLFINx compiles each form with a C compiler, against Python's headers.
command -v "${CC:-gcc}" >/dev/null || apt_install gcc libc6-dev
[ -n "$(candidates)" ] || apt_install python3 python3-venv python3-dev ca-certificates

python=$(first_python "from mpi4py import MPI; import dolfinx.fem.petsc
assert tuple(map(int, dolfinx.__version__.split('.')[:2])) >= (0, 9)
assert sys.prefix == sys.base_prefix")
has_dolfinx=${python:+yes}
[ -n "$python" ] || python=$(first_python "assert sys.version_info < (3, 15)")

complete="import ensurepip, pathlib, sysconfig; assert pathlib.Path(sysconfig.get_path('include'), 'Python.h').exists()"
if [ -z "$python" ]; then
    python3 -c "import ensurepip" 2>/dev/null || apt_install python3-venv ca-certificates
    echo "There is no Python 3.12 or later here, so uv fetches one."
    tools=$(mktemp -d)
    trap 'rm -rf "$tools"' EXIT
    python3 -m venv "$tools"
    "$tools/bin/pip" install -q uv
    if ! "$tools/bin/uv" python install --no-bin 3.13; then
        echo "Error: cannot download Python. Install 3.12 or later and set PYTHON to it, or use Docker." >&2
        exit 1
    fi
    python=$("$tools/bin/uv" python find --no-project --managed-python 3.13)
elif ! "$python" -c "$complete" 2>/dev/null; then
    apt_install python3-venv python3-dev ca-certificates
fi

echo "Creating $venv with $python. This takes a minute or two."
if [ -n "$has_dolfinx" ]; then
    # No pins here: what that environment has was built to fit together.
    "$python" -m venv --system-site-packages "$venv"
    "$venv/bin/pip" install -q -e '.[dev,docs]'
    for mpirun in "$(dirname "$python")/mpirun" "$(command -v mpirun || true)"; do
        [ ! -x "$mpirun" ] || [ -e "$venv/bin/mpirun" ] ||
            printf '#!/bin/sh\nexec "%s" "$@"\n' "$mpirun" | install /dev/stdin "$venv/bin/mpirun"
    done
else
    if [ "$(uname -sm)" != "Linux x86_64" ]; then
        echo "Error: DOLFINx's wheels are for Linux x86-64. Use conda or Docker: docs/installation.md." >&2
        exit 1
    fi
    "$python" -m venv "$venv"
    "$venv/bin/pip" install -q uv
    "$venv/bin/uv" pip install -q --python "$venv/bin/python" --compile-bytecode \
        -c "$constraints" -e '.[fenicsx,dev,docs]' 2>/dev/null ||
        # uv does not read pip's configuration, which may name a mirror or certificates.
        "$venv/bin/pip" install -q -c "$constraints" -e '.[fenicsx,dev,docs]'
fi

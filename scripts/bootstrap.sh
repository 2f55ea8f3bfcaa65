#!/usr/bin/env bash
# Create an environment with this package, DOLFINx, an mpirun that fits it, and the development tools.
#
#   STACK=conda   from environment.yml
#   STACK=wheel   with pip alone
#   unset         conda if micromamba, mamba or conda is on PATH and it works, and else the wheel
#
# VENV names the folder, such as .venv-wheel. Its file `ready` says which stack it holds.
set -euo pipefail
cd "$(dirname "$0")/.."
name=${VENV:-.venv}
venv=$PWD/$name
stack=${STACK:-}

fail() {
    echo "Error: $*" >&2
    exit 1
}

case $stack in
conda | wheel | "") ;;
*) fail "STACK must be conda or wheel; it is $stack." ;;
esac
# The folder is cleared, so it must not be one of the user's own.
[[ $name =~ ^\.venv[A-Za-z0-9_-]*$ ]] || fail "VENV must be a name like .venv-wheel; it is $name."

# An activated copy of the folder is about to be replaced, so its programs must not be found.
PATH=$(tr : '\n' <<<"$PATH" | grep -vxF "$venv/bin" | paste -sd : -)

manager=$(type -P micromamba || type -P mamba || type -P conda || true)
if [ "$stack" = conda ] && [ -z "$manager" ]; then
    fail "STACK=conda needs micromamba, mamba or conda on PATH. Install one, or use STACK=wheel."
fi
# To name a Python is to ask for an environment that is made from it.
if [ -z "$stack" ] && { [ -z "$manager" ] || [ -n "${PYTHON:-}" ]; }; then
    stack=wheel
fi

rm -rf "$venv"

if [ "$stack" != wheel ]; then
    if bash scripts/install-conda.sh "$manager" "$venv"; then
        stack=conda
    else
        rm -rf "$venv"
        [ "$stack" != conda ] || fail "$manager did not make a working environment. Try STACK=wheel."
        echo "$manager did not make a working environment, so the DOLFINx wheel is used." >&2
        stack=wheel
    fi
fi
[ "$stack" != wheel ] || bash scripts/install-wheel.sh "$venv" constraints.txt

"$venv/bin/python" -m compileall -q fracdiff_homog
echo "$stack" >"$venv/ready"
echo "Ready. To use the command and mpirun directly: . $name/bin/activate"

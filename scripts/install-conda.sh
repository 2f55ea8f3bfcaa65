#!/usr/bin/env bash
# Create the folder $2 from environment.yml with the package manager $1. bootstrap.sh calls this.
set -euo pipefail
manager=$1 venv=$2
python=$venv/bin/python

echo "Creating $venv from conda-forge with $manager. This takes a few minutes."
# Not every version of these programs knows `env create --yes`. Anaconda's default channels must
# not mix with conda-forge, and some versions of conda take `nodefaults` for a channel's name.
CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true CONDA_DEFAULT_CHANNELS=conda-forge \
    "$manager" env create --quiet --prefix "$venv" --file environment.yml </dev/null

# What conda installed was built to fit together, so only the rest gets our pinned versions.
export PYTHONNOUSERSITE=1
installed=$("$python" -m pip list --format=freeze | cut -d = -f 1 | sed 's/[_.]/-/g' | paste -sd '|' -)
grep -viE "^($installed)==" constraints.txt >"$venv/constraints.txt"
"$python" -m pip install -q --root-user-action=ignore -c "$venv/constraints.txt" -e '.[dev,docs]'

# A conda environment has no bin/activate of its own, so it gets those of a virtual environment.
"$python" - "$venv" <<'END'
import sys
import venv

builder = venv.EnvBuilder()
builder.setup_scripts(builder.ensure_directories(sys.argv[1]))
END

# This compiles forms and solves with them.
"$venv/bin/fracdiff-homog" info >/dev/null

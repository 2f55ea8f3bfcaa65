#!/usr/bin/env bash
# Run the quick tests in a throwaway environment, with the DOLFINx wheel and each dependency at
# exactly its lower bound. What those need in turn is the newest that pip allows, as a user would
# get it. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

sed -nE '/^dependencies = \[/,/^\]/ s/^ *"([a-z0-9-]+)>=([0-9.]+).*/\1==\2/p' pyproject.toml >"$work/lowest.txt"
bash scripts/install-wheel.sh "$work/venv" "$work/lowest.txt"
# This fails unless they are what was installed.
"$work/venv/bin/pip" install -q --no-index --no-deps -r "$work/lowest.txt"
"$work/venv/bin/python" -m pytest -q -n 2 -m "not long and not slow" "$@"

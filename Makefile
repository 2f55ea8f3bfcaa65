# Every target sets up .venv first, if it has to.
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

.PHONY: demo test test-long lint bench setup

demo: setup
	"$(BIN)/fracdiff-homog" run demos/paper.toml -o results/demo --overwrite

test: setup
	"$(BIN)/python" -m pytest -n 2 -m "not long and not slow" $(ARGS)

test-long: setup
	"$(BIN)/python" -m pytest -n 2 --dist worksteal -m "long or slow" $(ARGS)

lint: setup
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

bench: setup
	"$(BIN)/python" benchmarks/run.py $(ARGS)

setup: .venv/ready

.venv/ready: pyproject.toml constraints.txt scripts/bootstrap.sh
	bash scripts/bootstrap.sh

# Every target sets up .venv first, if it has to: from conda-forge where micromamba, mamba or conda
# is on PATH, and otherwise with the DOLFINx wheel. STACK=conda or STACK=wheel chooses, and VENV
# names a second folder beside it, such as .venv-wheel.
VENV := .venv
BIN := $(CURDIR)/$(VENV)/bin
export PATH := $(BIN):$(PATH)

.PHONY: demo test test-long test-lower-bounds lint docs bench setup

demo: setup
	"$(BIN)/fracdiff-homog" run demos/paper.toml -o results/demo --overwrite

test: setup
	"$(BIN)/python" -m pytest -n 2 -m "not long and not slow" $(ARGS)

test-long: setup
	"$(BIN)/python" -m pytest -n 2 --dist worksteal -m "long or slow" $(ARGS)

test-lower-bounds:
	bash scripts/check-lower-bounds.sh $(ARGS)

lint: setup
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

docs: setup
	"$(BIN)/mkdocs" build

bench: setup
	"$(BIN)/python" benchmarks/run.py $(ARGS)

setup: $(VENV)/ready

# An environment keeps its stack when it is made again, unless STACK asks for the other one.
INSTALLED := $(shell cat "$(VENV)/ready" 2>/dev/null)
ifneq ($(filter-out $(INSTALLED),$(STACK)),)
.PHONY: $(VENV)/ready
endif

$(VENV)/ready: pyproject.toml constraints.txt environment.yml scripts/bootstrap.sh $(wildcard scripts/install-*.sh)
	STACK="$(or $(STACK),$(INSTALLED))" VENV="$(VENV)" bash scripts/bootstrap.sh

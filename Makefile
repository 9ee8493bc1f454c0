# `make run ARGS="solver.k=2"` passes overrides on. `make PYTHON=python3.12` picks the interpreter.
PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet -c $(CONSTRAINTS)
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: run test test-slow test-lowest docs lint torch-sparse

run: $(VENV)/.installed
	$(BIN)/python -m torchshot.train $(ARGS)

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow $(ARGS)

# All tests, on the lowest versions that pyproject.toml allows. They get a venv of their own.
test-lowest:
	mkdir -p .venv-lowest
	$(PYTHON) .ci/lowest.py >.venv-lowest/constraints.txt
	$(MAKE) test test-slow VENV=.venv-lowest CONSTRAINTS=.venv-lowest/constraints.txt

# What the examples print is shown only if the build fails.
docs: $(VENV)/.docs
	@log=$$($(BIN)/python -m sphinx --fail-on-warning --quiet docs docs/_build 2>&1) || \
		{ printf '%s\n' "$$log" >&2; exit 1; }
	@echo "Open docs/_build/index.html"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# There are no wheels, and the build imports torch. It takes about 15 minutes; pip caches the result.
torch-sparse: $(VENV)/.installed
	$(INSTALL) setuptools wheel
	$(INSTALL) --no-build-isolation torch-scatter torch-sparse

$(VENV)/.installed: pyproject.toml $(CONSTRAINTS)
	@test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	@echo "Installing torchshot into $(VENV); the first time takes a few minutes."
	@$(INSTALL) -e .
	@touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(INSTALL) -e ".[dev]"
	touch $@

$(VENV)/.docs: $(VENV)/.installed
	@$(INSTALL) -e ".[docs]"
	@touch $@

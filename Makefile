PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PARALLEL := -q -n auto --maxprocesses 4

.PHONY: run test lint bench bench-quick slow pages notebooks wheel newest

run: $(VENV)/.core
	$(BIN)/jaxsamplers run pumps

test: $(VENV)/.dev
	$(BIN)/pytest $(PARALLEL) --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

bench-quick: $(VENV)/.bench
	$(BIN)/python -m benchmarks --quick --out build/benchmarks

# Tests too slow for `make test`, by the markers that pyproject.toml explains.
slow pages notebooks: $(VENV)/.dev
	$(BIN)/pytest $(PARALLEL) -m $@ tests

# The built wheel, alone in a new environment, away from the checkout.
wheel: $(VENV)/.dev
	.ci/wheel $(BIN)/python

# The core tests on the newest jax, ArviZ and PyMC, which need Python 3.12 or later.
newest:
	.ci/newest

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[dev]"
	touch $@

# These two pin an old jax and an old NumPy, but run on ours.
$(VENV)/.bench: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[bench]"
	$(BIN)/pip install -q --no-deps pdmp-jax particles
	touch $@

# Each target installs what it needs into $(VENV). For another Python: make test PYTHON=python3.13
PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?=
# `oldest` installs the oldest JAX that pyproject.toml allows, and not the newest for this Python.
JAX ?= newest

BIN := $(VENV)/bin
VERSION := $(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
ifeq ($(JAX),oldest)
PIN := $(shell sed -n 's/.*"jax>=\([0-9.]*\).*/\1/p' pyproject.toml)
endif
# The versions are in the name, so that another Python or JAX gets a fresh environment.
CREATED := $(VENV)/created-with-$(VERSION)$(PIN:%=-jax-%)

.PHONY: demo docs test test-slow test-all test-oldest lint versions

demo: $(VENV)/installed-experiments
	$(BIN)/python -m experiments.demo

# The tests of one file share compiled programs, so a file stays on one worker.
test: $(VENV)/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m "not slow" $(PYTEST_ARGS)

test-slow: $(VENV)/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m slow $(PYTEST_ARGS)

test-all: $(VENV)/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(PYTEST_ARGS)

# What leans on JAX's private names, on XLA's choices or on its rounding.
OLDEST_TESTS := tests/core/execution tests/core/route tests/core/problem/test_certificates.py \
	tests/core/problem/test_sums.py

test-oldest:
	$(MAKE) versions test-all JAX=oldest VENV=$(VENV)-oldest \
		PYTEST_ARGS="$(PYTEST_ARGS) $(OLDEST_TESTS)"

versions: $(VENV)/installed-dev
	@$(BIN)/python -c 'import jax, platform; print("Testing with Python", platform.python_version(), "and JAX", jax.__version__)'

docs: $(VENV)/installed-dev
	$(BIN)/mkdocs build --strict

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/installed-%: pyproject.toml $(CREATED)
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check --editable '.[$*]' $(PIN:%=jax==%)
	@touch $@

$(CREATED):
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "$(PYTHON) is not Python 3.11 or newer: set PYTHON to one that is" >&2; exit 1; }
	$(PYTHON) -m venv $(if $(wildcard $(VENV)/created-with-*),--clear) $(VENV)
	@touch $@

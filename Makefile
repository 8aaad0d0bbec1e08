PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal
PLUGINS := $(wildcard plugins/*)

.PHONY: run test test-slow test-long lint

run: $(VENV)/.installed
ifdef ARGS
	@$(BIN)/raq-qutip run $(ARGS)
else
	@$(BIN)/raq-qutip run dual-band
	@echo
	@$(BIN)/raq-qutip run laboratory
endif

test: $(VENV)/.installed-dev
	$(PYTEST) $(ARGS)

# The manual's code, the examples, further cross-checks, and each plugin through its entry point.
test-slow: $(VENV)/.installed-plugins
	$(PYTEST) -m "slow and not long"
	for plugin in $(PLUGINS); do $(PYTEST) $$plugin || exit 1; done

# What CI has no time for.
test-long: $(VENV)/.installed-plugins
	$(PYTEST) -m long

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	@echo "Installing into $(VENV), which takes about a minute." >&2
	@$(PIP) --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(PIP) --editable ".[dev]"
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-plugins: $(VENV)/.installed-dev $(PLUGINS:=/pyproject.toml)
	$(PIP) $(addprefix --editable ,$(PLUGINS))
	@touch $@

# Each target first makes the virtual environment, and installs what it needs into it.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
# The release that trained the shipped policies.
TORCH ?= torch==2.13.0
# The install leaves bytecode to the first import. With none kept, each process takes seconds more.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: bench test lint wheel

bench: $(VENV)/installed
	$(BIN)/arm-bench run $(if $(findstring --scenario,$(ARGS)),,--scenario nominal hardware) \
	    $(if $(filter --workers% --scheduler%,$(ARGS)),,--workers 2) $(ARGS)

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

wheel: $(VENV)/installed-dev
	$(BIN)/python -m build --wheel

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --no-compile $(TORCH) --editable ".[dev]"
	touch $@ $(VENV)/installed

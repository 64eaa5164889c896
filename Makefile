# Each target first makes the virtual environment, and installs what it needs into it.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
# The release that trained the shipped policies.
TORCH ?= torch==2.13.0
# The install leaves bytecode to the first import. With none kept, each process takes seconds more.
unexport PYTHONDONTWRITEBYTECODE

# `make bench` scores these, unless ARGS chooses agents, or arms or scenarios that call for others.
FIRST_AGENTS := pd lqr spsa fdsa osc ilqr mppi ppo sac td3
ROBOTS := ArmPanda-v0 ArmUR5e-v0 ArmSO101-v0 ArmPose-v0
ALL_ENVS := Arm2Link-v0 Arm3Link-v0 Arm2LinkTrack-v0 Arm3LinkTrack-v0 Arm3LinkObstacles-v0 $(ROBOTS)
# The second argument, unless ARGS has a flag that starts like a word of the first.
unless = $(if $(filter $(addsuffix %,$(1)),$(ARGS)),,$(2))

.PHONY: bench bench-all test lint docs wheel

bench: $(VENV)/installed
	@$(BIN)/arm-bench run $(call unless,--brief,--brief) \
	    $(call unless,--agent --env --arm --scenario,--agents $(FIRST_AGENTS)) $(ARGS)
	@echo "Try next:"
	@echo "  $(BIN)/arm-bench watch --agents pd ilqr ppo  # see them move"
	@echo "  make bench ARGS='--scenario hardware'  # add latency, friction and noise"
	@echo "  make bench-all  # every agent, also on paths, obstacles and robots (slow)"

bench-all: $(VENV)/installed
	$(BIN)/arm-bench run $(call unless,--env --arm,--env $(ALL_ENVS)) \
	    $(call unless,--scenario,--scenario nominal hardware) \
	    $(call unless,--workers --scheduler,--workers 2) $(ARGS)
	$(call unless,--env --arm --action --agent --out,$(BIN)/arm-bench run --env $(ROBOTS) \
	    --action position --agents ik pd osc ilqr ppo --out results/position \
	    $(call unless,--workers --scheduler,--workers 2) $(ARGS))

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs/reference build/reference
	@echo "Open build/reference/index.html"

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

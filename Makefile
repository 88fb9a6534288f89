PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-postgres lint install-check benchmark

demo: $(VENV)/.installed
	$(BIN)/pyro-causal run hidden_gain --trials 300 --seed 0

test: $(VENV)/.installed
	$(BIN)/python -m pytest

test-postgres: $(VENV)/.installed
	bash .ci/with-postgres $(BIN)/python -m pytest

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install-check: $(VENV)/.installed
	bash .ci/check-installs $(BIN)/python

benchmark: $(VENV)/.installed
	$(INSTALL) --editable ".[bench]"
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.effects
	$(BIN)/python -m benchmarks.estimation
	$(BIN)/pyro-causal bench hidden_gain cosine psa psa_personalised many_variables \
		--methods auto coca cobo --seeds 20 --trials 300 --checkpoints 100 200
	$(BIN)/python -m benchmarks.storage

$(VENV)/.installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable ".[dev]"
	touch $@

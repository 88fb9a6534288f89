PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# One thread for each of the tests' processes, which would otherwise fight over the cores.
PYTEST := env OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-slow test-postgres lint docs install-check benchmark

demo: $(VENV)/.installed
	@$(BIN)/python -c "import pyro_causal as pc; \
	from pyro_causal.models.greenhouse import problem; \
	from pyro_causal.report.page import write_report; \
	study = pc.optimize(problem, trials=60, seed=0); \
	print(*write_report(study, 'report.html').summary, sep='\n')"
	@echo "Open report.html to see the policy, the learned mechanisms and which variables matter."

test: $(VENV)/.installed
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.installed
	$(PYTEST) -m slow

test-postgres: $(VENV)/.installed
	bash .ci/with-postgres $(PYTEST) -m "not slow"

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# From nothing each time, or a page that was removed would live on.
docs: $(VENV)/.installed
	rm -rf build/manual build/doctrees
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/manual
	@echo "Open build/manual/index.html."

install-check: $(VENV)/.installed
	bash .ci/check-installs $(BIN)/python

benchmark: $(VENV)/.installed
	$(INSTALL) --editable ".[bench]"
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.effects
	$(BIN)/python -m benchmarks.estimation
	$(BIN)/python -m benchmarks.workers
	$(BIN)/pyro-causal bench hidden_gain cosine psa_personalised --seeds 50 --trials 700 --checkpoints 100
	$(BIN)/python -m benchmarks.within_cost --methods auto
	$(BIN)/python -m benchmarks.coupling --seeds 10
	$(BIN)/python -m benchmarks.dynamic
	$(BIN)/python -m benchmarks.storage

$(VENV)/.installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable ".[dev]"
	touch $@

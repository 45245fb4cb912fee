PYTHON ?= python3
VENV ?= .venv
BENCH_VENV ?= .venv-bench
BIN = $(VENV)/bin

.PHONY: demo test lint test-long test-packaging test-slurm test-oldest bench calibration

demo: $(VENV)/.base
	$(BIN)/fusiglm demo demo

test: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(TESTS)

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-long: $(VENV)/.test
	$(BIN)/pytest -m long -n auto --maxprocesses 4 --dist worksteal

test-packaging: $(VENV)/.test
	$(BIN)/pytest -m packaging

# Needs root on Debian or Ubuntu, unless Slurm is installed.
test-slurm: $(VENV)/.test
	command -v sbatch || { apt-get update -qq && \
		DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends slurm-wlm munge; }
	$(BIN)/pytest -m slurm

# The tests with every dependency at its lower bound. Needs Python 3.11.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/^ *"\([a-z0-9-]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-oldest/bounds.txt
	PIP_CONSTRAINT=.venv-oldest/bounds.txt $(MAKE) test VENV=.venv-oldest

bench: $(BENCH_VENV)/.benchmark
	PYTHONPATH=tests $(BENCH_VENV)/bin/python tests/benchmarks/run.py $(PARTS)

calibration: $(BENCH_VENV)/.benchmark
	PYTHONPATH=tests $(BENCH_VENV)/bin/python tests/benchmarks/calibration.py $(PARTS)

# Each of these files marks a virtual environment that holds the package and one of its extras.
$(VENV)/.base $(VENV)/.test $(VENV)/.lint $(BENCH_VENV)/.benchmark: pyproject.toml setup.cfg
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".$(if $(filter .base,$(@F)),,[$(@F:.%=%)])"
	touch $@

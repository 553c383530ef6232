# Every target sets up what it needs in .venv. Only Python 3.11 or later and make are assumed.
PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv-oldest/bin
BENCH := .venv-bench/bin
# The tested torch. Installed first, so that Darts' open range does not pick another.
TORCH ?= torch==2.13.0
CORE_PACKAGES := -e ".[lightgbm,dask]" hypothesis polars psutil pytest pytest-xdist
CORE_TESTS := -m "not torch and not real" --ignore-glob "*/test_torch*.py" --ignore tests/test_manual.py

.PHONY: demo test test-core test-oldest lint bench-accuracy bench-compare bench-speed bench-dask paper clean

# Two test processes share the cores. LightGBM's idle threads would spin, and slow both down.
test test-core test-oldest: export OMP_WAIT_POLICY := passive

demo: .venv/core
	$(BIN)/python -m examples.$(if $(PANEL),compare $(PANEL),quickstart)

test: .venv/all
	$(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

# The core tests in a new environment, as of another Python: make test-core PYTHON=python3.13
test-core:
	$(PYTHON) -m venv --clear .venv-core
	.venv-core/bin/pip install -q $(CORE_PACKAGES)
	.venv-core/bin/python -m pytest -n 2 --dist loadfile $(CORE_TESTS) $(ARGS)

# The core tests on the declared floors. Then each environment opens what the other has saved.
test-oldest: .venv-oldest/ready .venv/all
	$(OLDEST)/python -m pytest -n 2 --dist loadfile $(CORE_TESTS) $(ARGS)
	$(OLDEST)/python -m tests.saved.exchange $(BIN)/python

lint: .venv/all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

bench-accuracy: .venv-bench/ready
	$(BENCH)/python -m benchmarks.accuracy $(ARGS)

bench-compare: .venv/core
	$(BIN)/python -m benchmarks.compare $(ARGS)

bench-speed: .venv-bench/ready
	$(BENCH)/python -m benchmarks.speed $(ARGS)

bench-dask: .venv/all
	$(BIN)/python -m benchmarks.dask_scale $(ARGS)

paper: .venv/core
	$(BIN)/python -m benchmarks.paper $(if $(QUICK),--quick) $(ARGS)

clean:
	rm -rf .venv .venv-core .venv-oldest .venv-bench output

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.venv/all: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q "$(TORCH)"
	$(BIN)/pip install -q -e ".[dev,torch,lightgbm,dask]"
	touch $@ .venv/core

.venv-oldest/ready: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	$(OLDEST)/python -m tests.floors > .venv-oldest/floors.txt
	$(OLDEST)/pip install -q -c .venv-oldest/floors.txt $(CORE_PACKAGES)
	touch $@

# The package beside its peers. They hold pandas below 3, and the tests are to see the newest.
.venv-bench/ready: pyproject.toml
	$(PYTHON) -m venv .venv-bench
	$(BENCH)/pip install -q "$(TORCH)"
	$(BENCH)/pip install -q -e ".[bench,torch]"
	touch $@

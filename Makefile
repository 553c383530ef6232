# Every target sets up what it needs in .venv. Only Python 3.11 or later and make are assumed.
PYTHON ?= python3
BIN := .venv/bin
PEER := .venv-peer/bin
# The tested torch. Installed first, so that Darts' open range does not pick another.
TORCH ?= torch==2.13.0

.PHONY: demo test lint bench-accuracy bench-speed bench-dask paper clean

demo: .venv/core
	$(BIN)/python -m examples.quickstart $(PANEL)

test: .venv/all
	$(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

lint: .venv/all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

bench-accuracy: .venv/core .venv-peer/ready
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

bench-speed: .venv/all .venv-peer/ready
	$(BIN)/python -m benchmarks.speed $(ARGS)

bench-dask: .venv/all
	$(BIN)/python -m benchmarks.dask_scale $(ARGS)

paper: .venv/core
	$(BIN)/python -m benchmarks.paper $(if $(QUICK),--quick) $(ARGS)

clean:
	rm -rf .venv .venv-peer output

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.venv/all: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q "$(TORCH)"
	$(BIN)/pip install -q -e ".[dev,torch,lightgbm,dask]"
	touch $@ .venv/core

# mlforecast needs an older pandas than Darts does.
.venv-peer/ready: benchmarks/peer-requirements.txt
	$(PYTHON) -m venv .venv-peer
	$(PEER)/pip install -q -r $<
	touch $@

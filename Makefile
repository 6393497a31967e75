PYTHON ?= python3
RELEASE_CHECKS ?= release
BIN := .venv/bin
# With a worker on each core, BLAS threads would only wait for each other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

.PHONY: demo test test-release lint docs notebooks benchmarks

demo: .venv/installed
	$(BIN)/teusqa demo --out demo --overwrite

test: .venv/installed-dev
	$(PYTEST) -m "not release"

test-release: .venv/installed-dev
	$(PYTEST) -m "$(RELEASE_CHECKS) and unoptimised"
	$(PYTEST) --optimised -m "$(RELEASE_CHECKS) and not unoptimised"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build

notebooks: .venv/installed-dev
	TQDM_DISABLE=1 PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter nbconvert --execute --inplace \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

benchmarks: .venv/installed
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/installed

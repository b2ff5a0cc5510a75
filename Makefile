# The torch requirement. `make test TORCH=torch` takes the newest build.
TORCH ?= torch==2.13.0
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint notebooks wheel benchmark

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable ".[all]"
	touch $@

.venv/dev .venv/benchmark: .venv/%: .venv/core
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

demo: .venv/core
	$(BIN)/diffoid tune --out out/demo

test: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/benchmark
	$(BIN)/python -m benchmarks.speed

# The torch requirement. `make test TORCH=torch` takes the newest build.
TORCH ?= torch==2.13.0
PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

.PHONY: demo test test-slow lint notebooks wheel benchmark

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
	$(PYTEST) -m "not slow"

test-slow: .venv/dev
	$(PYTEST) -m slow

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/dev
	PATH="$(CURDIR)/$(BIN):$$PATH" DIFFOID_SMALL=1 jupyter-execute notebooks/*.ipynb

wheel: .venv/dev
	rm -rf dist
	$(BIN)/python -m build --outdir dist
	PYTHON="$(PYTHON)" TORCH="$(TORCH)" .ci/check-install dist/*.whl

benchmark: .venv/benchmark
	$(BIN)/python -m benchmarks.speed $(ARGS)

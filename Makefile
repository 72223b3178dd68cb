PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test install-check

demo: .venv/base
	$(BIN)/python examples/demo.py

test: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

install-check: .venv/dev
	.ci/install-check $(BIN)/python

.venv/base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile -e .
	touch $@

.venv/dev: .venv/base
	$(BIN)/pip install -q --no-compile -e '.[dev]'
	touch $@

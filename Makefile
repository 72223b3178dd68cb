PYTHON ?= python3
BIN := .venv/bin

# Without cached bytecode, each new process spends seconds compiling NumPy, pandas and SciPy.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test docs install-check

demo: .venv/base
	$(BIN)/python examples/demo.py

test: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -rs -n auto --dist worksteal

# Every page is read again, so that its warnings recur. Its examples' outputs are cached.
docs: .venv/dev
	rm -rf build/docs
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/sphinx-build --quiet --fail-on-warning \
		--fresh-env --doctree-dir build/doctrees docs build/docs
	@echo "Open build/docs/index.html"

install-check: .venv/dev
	.ci/install-check $(BIN)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --no-compile -e .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q uv
	$(BIN)/uv pip install -q --python $(BIN)/python -e '.[dev]'
	touch $@ .venv/base

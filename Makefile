# Each target makes the virtual environment that it needs. PYTHON must be 3.11 or newer.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-long lint wheel benchmark

demo: .venv/base
	$(BIN)/secure-fedcr demo

test: .venv/with-test
	$(BIN)/pytest -n auto --dist loadgroup -m "not slow"

test-slow: .venv/with-test
	$(BIN)/pytest -n auto --dist loadgroup -m slow

test-long: .venv/with-test
	HYPOTHESIS_PROFILE=long $(BIN)/pytest -n auto $(addprefix tests/,method core protocol audit)

lint: .venv/with-test .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

wheel: .venv/with-lint
	$(BIN)/python -m build

benchmark: .venv/base
	$(BIN)/python benchmarks/run.py

.venv/base: pyproject.toml
	$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.PRECIOUS: .venv/with-%
.venv/with-%: .venv/base
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

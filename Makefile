# Every target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Small matrices gain nothing from threads, and parallel tests would fight over them.
ONE_THREAD = OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1

# Packages are installed uncompiled, which is quicker, and compiled when first imported.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo table test test-slow test-deep accuracy bench notebooks

demo: $(VENV)/with-nothing
	@$(BIN)/python -m examples.demo

table: $(VENV)/with-nothing
	@$(BIN)/python -m examples.table

test: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(ONE_THREAD) $(BIN)/pytest -q -n auto
	$(ONE_THREAD) $(BIN)/pytest -q -n auto --without-llvmlite tests/test_accuracy.py tests/test_recursions.py

test-slow: $(VENV)/with-dev
	$(ONE_THREAD) $(BIN)/pytest -q -n auto -m slow

test-deep: $(VENV)/with-dev
	$(ONE_THREAD) $(BIN)/pytest -q -n auto --hypothesis-profile=deep -m hypothesis

accuracy: $(VENV)/with-testing
	@$(ONE_THREAD) $(BIN)/python -m benchmarks.accuracy
	@$(ONE_THREAD) $(BIN)/python -m benchmarks.studies

bench: $(VENV)/with-bench
	@$(ONE_THREAD) $(BIN)/python -m benchmarks

notebooks: $(VENV)/with-dev
	$(BIN)/jupyter execute --inplace examples/notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check --editable ".$(if $(filter nothing,$*),,[$*])"
	@touch $@

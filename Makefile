PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Packages are installed without bytecode, which is quicker if Python may write it on first use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench

demo: $(VENV)/core
	$(BIN)/distmem demo

test: $(VENV)/test
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/bench
	$(BIN)/python -m jobs.benchmark.speed $(CASES)

$(VENV)/core: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/test $(VENV)/lint $(VENV)/bench: $(VENV)/core
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$(@F)]"
	touch $@

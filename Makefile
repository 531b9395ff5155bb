PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Packages are installed without bytecode, which is quicker if Python may write it on first use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-lowest lint bench

demo: $(VENV)/core
	$(BIN)/distmem demo

test: $(VENV)/test
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-quick: $(VENV)/test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

# The same tests, on the lowest version of each dependency that pyproject.toml allows.
test-lowest:
	mkdir -p $(VENV)-lowest
	$(PYTHON) .ci/lowest.py > $(VENV)-lowest/constraints.txt
	PIP_CONSTRAINT=$(abspath $(VENV)-lowest/constraints.txt) $(MAKE) test VENV=$(VENV)-lowest

lint: $(VENV)/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/bench
	$(BIN)/python -m jobs.benchmark.speed $(CASES)

$(VENV)/core: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/test $(VENV)/lint $(VENV)/bench: $(VENV)/core
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$(@F)]"
	touch $@

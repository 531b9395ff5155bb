PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Packages are installed without bytecode, which is quicker if Python may write it on first use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-lowest test-arm lint bench benchmarks

# Two processes share the cores, and BLAS's idle threads would spin on them.
test test-quick test-lowest: export OPENBLAS_NUM_THREADS = 1

demo: $(VENV)/core
	$(BIN)/distmem demo

test: $(VENV)/test
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-quick: $(VENV)/test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

# The same tests, on the lowest version of each dependency that pyproject.toml allows. pip takes too long to resolve those.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	$(PYTHON) .ci/lowest.py > $(VENV)-lowest/constraints.txt
	$(VENV)-lowest/bin/python -m pip install --quiet uv
	$(VENV)-lowest/bin/uv pip install --quiet --python $(VENV)-lowest -c $(VENV)-lowest/constraints.txt -e ".[test]"
	$(VENV)-lowest/bin/python -m pytest -n 2 --dist loadfile

test-arm: $(VENV)/core
	BIN=$(BIN) .ci/arm

lint: $(VENV)/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/bench
	$(BIN)/python -m jobs.benchmark.speed $(CASES)

# Every figure that the docs show, and then their tables. pypoman is in no extra, since pip must compile it against cddlib.
benchmarks: $(VENV)/bench
	$(BIN)/python -m pip install --quiet pypoman
	$(BIN)/python -m jobs.benchmark

$(VENV)/core: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/test $(VENV)/lint $(VENV)/bench: $(VENV)/core
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$(@F)]"
	touch $@

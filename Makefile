# Each target sets up what it needs in $(VENV). PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long test-docs notebooks lint bench bbob replicate clean

demo: $(VENV)/.run
	$(BIN)/evojax-robust run demo --overwrite

test: $(VENV)/.test
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadgroup -m "not long and not docs"

test-long: $(VENV)/.test
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadgroup -m long

test-docs: $(VENV)/.test
	$(BIN)/pytest -q -n auto --maxprocesses 8 -m docs

notebooks: $(VENV)/.notebooks
	$(BIN)/jupyter lab notebooks

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/speed

bbob: $(VENV)/.bench
	$(BIN)/python benchmarks/bbob.py

replicate: $(VENV)/.run
	$(BIN)/python benchmarks/replication $(STUDY)

clean:
	rm -rf $(VENV) dist

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

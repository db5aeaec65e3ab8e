PYTHON ?= python3
BIN := .venv/bin
SOURCES := $(shell find streamhawkes -name '*.py')
COMPILED := $(shell grep -lE '_numeric|numba' $(SOURCES))

.PHONY: install demo lint check test test-spark bench

install: .venv/installed

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "streamhawkes needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@

# numba's cache does not notice an edit to a function that is called from another file.
.venv/compiled: $(COMPILED) $(wildcard streamhawkes/_numeric/*.py) | .venv/installed
	@find streamhawkes -name '*.nb[ic]' -delete
	@touch $@

# As in an installed wheel. Where Python may not write bytecode, each process would compile it anew.
.venv/bytecode: $(SOURCES) | .venv/installed
	@$(BIN)/python -m compileall -q streamhawkes adapters
	@touch $@

.venv/spark: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[dev,spark]'
	@touch $@

.venv-bench/installed: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --editable . -r benchmarks/requirements.txt
	@touch $@

demo: install .venv/compiled
	$(BIN)/streamhawkes demo

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check: lint .venv/compiled .venv/bytecode
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'not slow and not spark'

# The tests start their own Kafka brokers, on loopback.
test: lint .venv/compiled .venv/bytecode
	$(BIN)/pytest --numprocesses 2 --dist loadfile

test-spark: .venv/spark .venv/compiled
	@command -v java > /dev/null || test -n "$$JAVA_HOME" || { echo "Spark needs Java 17 or later"; exit 1; }
	$(BIN)/pytest -m spark tests

bench: .venv-bench/installed .venv/compiled .venv/bytecode
	.venv-bench/bin/python benchmarks/speed.py

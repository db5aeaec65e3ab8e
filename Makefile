PYTHON ?= python3
BIN := .venv/bin
SOURCES := $(shell find streamhawkes -name '*.py')

.PHONY: install demo lint check test test-kafka test-spark bench

install: .venv/installed

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "streamhawkes needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@

# As in an installed wheel. Where Python may not write bytecode, each process would compile it anew.
.venv/bytecode: $(SOURCES) | .venv/installed
	@$(BIN)/python -m compileall -q streamhawkes adapters
	@touch $@

.venv/spark: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[dev,spark]'
	@touch $@

# Apache Kafka, and Spark's connector for it. Maven takes its repositories from your own settings.
.venv/jars/spark: VERSION = -Dspark.version=$$($(BIN)/python -c 'import pyspark; print(pyspark.__version__)')
.venv/jars/spark: .venv/spark
.venv/jars/kafka .venv/jars/spark: tests/java/pom.xml | .venv/installed
	@command -v mvn > /dev/null || { echo "this needs Maven, and Java 17 or later"; exit 1; }
	@rm -rf $@ $@.part
	mvn --quiet --batch-mode --file tests/java/pom.xml -P $(@F) $(VERSION) \
		dependency:copy-dependencies -DincludeScope=runtime -DoutputDirectory=$(CURDIR)/$@.part
	@mv $@.part $@

.venv-bench/installed: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --editable . -r benchmarks/requirements.txt
	@touch $@

demo: install
	$(BIN)/streamhawkes demo

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check: lint .venv/bytecode
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'not slow and not spark and not kafka'

# It needs no Java: the tests start two stand-ins for Kafka, on loopback.
test: lint .venv/bytecode
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# The tests start Apache Kafka on loopback, and stop it.
test-kafka: .venv/jars/kafka .venv/bytecode
	$(BIN)/pytest -m kafka tests

test-spark: .venv/jars/kafka .venv/jars/spark .venv/bytecode
	$(BIN)/pytest -m spark tests

bench: .venv-bench/installed .venv/bytecode
	.venv-bench/bin/python benchmarks/speed.py

PYTHON ?= python3
BIN := .venv/bin
SOURCES := $(shell find streamhawkes -name '*.py')

.PHONY: install demo lint check test test-kafka test-spark test-prometheus test-browser test-floors bench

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

.venv/playwright: .venv/installed
	$(BIN)/python -m pip install --quiet 'playwright>=1.48'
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

# The oldest version of each dependency that pyproject.toml allows.
.venv-floors/installed: pyproject.toml tools/floors.py
	$(PYTHON) -m venv --clear .venv-floors
	$(PYTHON) tools/floors.py > .venv-floors/floors.txt
	.venv-floors/bin/python -m pip install --quiet --constraint .venv-floors/floors.txt \
		--editable '.[avro]' hypothesis jsonschema noida-db pytest pytest-asyncio pytest-timeout
	@touch $@

demo: install
	$(BIN)/streamhawkes demo

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check: lint .venv/bytecode
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'not slow and not spark and not kafka and not prometheus and not browser'

# It needs no Java: the tests start two stand-ins for Kafka, on loopback.
test: lint .venv/bytecode
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# The tests start Apache Kafka on loopback, and stop it.
test-kafka: .venv/jars/kafka .venv/bytecode
	$(BIN)/pytest -m kafka tests

test-spark: .venv/jars/kafka .venv/jars/spark .venv/bytecode
	$(BIN)/pytest -m spark tests

# The tests start Alertmanager on loopback, and stop it. .ci/install-prometheus installs it.
test-prometheus: .venv/bytecode
	$(BIN)/pytest -m prometheus tests

# The live page, in the Chromium that is on the PATH.
test-browser: .venv/playwright .venv/bytecode
	$(BIN)/pytest -m browser tests

# Something of each dependency at its oldest. `make test` has the newest, numba's cache included.
FLOOR_TESTS = tests/released tests/stream/test_metrics.py tests/adapters/test_kafka_messages.py \
	tests/adapters/test_pagers.py tests/serve/test_api.py::test_any_text_is_a_key \
	tests/cli/test_warm.py::test_a_cache_that_cannot_be_written_is_read \
	tests/cli/test_warm.py::test_what_such_a_cache_lacks_is_kept_in_the_users_own \
	tests/io/test_files.py::test_a_workbook_gives_its_sheet_of_events \
	tests/report/test_page.py::test_a_fits_page_has_every_part_and_needs_nothing_else \
	tests/stored/test_stored_runs.py::test_a_checkpoint_from_mid_stream_is_continued[format-2-calendar]
test-floors: .venv-floors/installed
	NUMBA_CACHE_DIR=.venv-floors/compiled .venv-floors/bin/pytest $(FLOOR_TESTS)

bench: .venv-bench/installed .venv/bytecode
	.venv-bench/bin/python benchmarks/speed.py

# Each target makes its own environment. Choose another Python with PYTHON=/path/to/python.
# Later versions have no wheels of h5py and nutpie yet.
SUPPORTED = import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 14))
CANDIDATES = python3 python3.13 python3.14 python3.12 python3.11 python
ifndef PYTHON
PYTHON := $(shell for p in $(CANDIDATES); do $$p -c '$(SUPPORTED)' 2>/dev/null && echo $$p && break; done)
endif
ifneq ($(shell $(or $(PYTHON),false) -c '$(SUPPORTED)' 2>/dev/null && echo yes),yes)
$(error bayesepi installs on Python 3.11 to 3.14. Get one of those, and name it: make PYTHON=/path/to/python3.13)
endif
VENV ?= .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BIN = $(VENV)/bin

.PHONY: demo test coverage test-slow notebooks docs lint package lowest benchmark

demo: $(VENV)/has-package
	$(BIN)/bayesepi run models/registers/demo.toml --out demo-results

test: $(VENV)/has-test
	$(BIN)/pytest -n auto --dist worksteal

coverage: $(VENV)/has-test
	$(BIN)/pytest -n auto --dist worksteal --cov bayesepi --cov-report term-missing:skip-covered

test-slow: $(VENV)/has-test
	$(BIN)/pytest -n auto -m slow

notebooks: $(VENV)/has-test
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pytest -n auto -m notebook

# The manual as a searchable site. `$(BIN)/mkdocs serve` shows it.
docs: $(VENV)/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Builds the distributions and runs every example from the wheel. FROM=git installs this commit.
package:
	bash .ci/check-package $(PYTHON) $(FROM)

# The tests, with the oldest version of each dependency that pyproject.toml allows.
lowest: $(VENV)/has-lint
	$(BIN)/uv venv --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --python .venv-lowest/bin/python --resolution lowest-direct --compile-bytecode --editable '.[test]'
	.venv-lowest/bin/pytest -n auto --dist worksteal

benchmark: $(VENV)/has-benchmark
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.example
	$(BIN)/python -m benchmarks.registers
	$(BIN)/python -m benchmarks.case_series
	$(BIN)/python -m benchmarks.new_users

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@ $(VENV)/has-package

# Each target makes the virtual environment that it needs, and reinstalls when the source changes.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml meson.build $(shell find detkit_cy -type f -not -name '*.pyc')
BENCHMARKS ?= accuracy speed fits imports structured

.PHONY: demo test lint bench check-install test-oldest sanitize clean

demo: $(VENV)/.package
	$(BIN)/python examples/demo.py

test: $(VENV)/.package $(VENV)/.with-test
	$(TEST_ENV) $(BIN)/pytest $(PYTEST_ARGS)

# cython-lint looks for pycodestyle on the path.
lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint detkit_cy/_kernels/*.pyx detkit_cy/_kernels/*.pxd
	$(BIN)/mypy

bench: $(VENV)/.package $(VENV)/.with-test $(VENV)/.with-bench
	set -e; for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py; done

check-install:
	PYTHON=$(PYTHON) bash .ci/check-install

test-oldest:
	$(MAKE) test VENV=$(VENV)-oldest PIP_ARGS="-c .ci/oldest.txt"

# Python keeps memory until it exits, so leaks are left to tests/kernels/test_memory.py.
# The sanitizer's own page faults would spoil the exact counts in test_counter.py.
sanitize:
	$(MAKE) test VENV=$(VENV)-sanitize \
	  PYTEST_ARGS="--capture=sys --ignore=tests/perf/test_counter.py $(PYTEST_ARGS)" \
	  BUILD_ARGS="-Csetup-args=-Db_sanitize=address -Csetup-args=-Ddebug=true" \
	  TEST_ENV="PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
	    LD_PRELOAD=$$($(CC) -print-file-name=libasan.so):libstdc++.so.6"

clean:
	rm -rf $(VENV) $(VENV)-oldest $(VENV)-sanitize build dist

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install $(PIP_ARGS) $(BUILD_ARGS) .
	touch $@

# An extra's packages alone, so that the kernels are compiled once.
$(VENV)/.with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -c 'import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	  print(*project["optional-dependencies"]["$*"], sep="\n")' > $@.txt
	$(BIN)/pip install $(PIP_ARGS) -r $@.txt
	mv $@.txt $@

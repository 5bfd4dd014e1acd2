# Each target makes the virtual environment that it needs, and recompiles only what has changed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The folder of the wheel to install. After `make wheel`, WHEELS=dist tests the one to be released.
WHEELS ?= $(VENV)/wheel
SOURCES := pyproject.toml meson.build $(shell find detkit_cy -not -path '*__pycache__*')
# Name the others to run them: maps, mixed, mixed_boundary and repeated_measures need R, large and
# out_of_core take long, and experiment is the paper's.
BENCHMARKS ?= accuracy speed likelihood fits maxima imports structured sparse_factors gradients kriging
NOTEBOOKS ?= $(wildcard examples/*.ipynb)
WORKERS ?= auto

# The tools call one another by name: meson, ninja, cython, patchelf, pycodestyle.
IN_VENV := PATH="$(abspath $(BIN)):$$PATH"
# Compiling every installed module would double the time; Python caches those that it imports.
INSTALL := $(BIN)/pip install --quiet --no-compile $(PIP_ARGS)
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs notebooks bench wheel clean
.PHONY: environments test-oldest test-portable test-torch sanitize
.PHONY: arm-system test-arm test-arm-counter test-arm-rest experiment-arm

demo: $(VENV)/.package
	$(BIN)/python examples/demo.py

# A worker for each core, with one BLAS thread each. tests/test_threads.py starts more.
test: $(VENV)/.package $(VENV)/.with-test
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(TEST_ENV) \
	  $(BIN)/pytest --numprocesses=$(WORKERS) --dist=worksteal $(PYTEST_ARGS)

lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(IN_VENV) cython-lint $(filter %.pyx %.pxd %.pxi,$(SOURCES))
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/python .ci/check_privacy.py detkit_cy
	$(BIN)/python .ci/check_docstrings.py
	$(BIN)/mypy

docs: $(VENV)/.package $(VENV)/.with-test $(VENV)/.with-docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet --conf-dir docs/site . build/site
	@echo "The site is at build/site/index.html"

# Rerun the notebooks, and store their outputs in them.
notebooks: $(VENV)/.package $(VENV)/.with-test
	$(BIN)/python tests/support/notebooks.py $(NOTEBOOKS)

bench: $(VENV)/.package $(VENV)/.with-test $(VENV)/.with-bench
	set -e; for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py; done

# The last commit in dist/: an sdist, and a manylinux wheel that pip builds from the git URL. The
# sdist holds the same files, so one build vouches for both.
wheel: $(VENV)/.with-build $(VENV)/.with-wheel
	rm -rf dist
	$(IN_VENV) python -m build --sdist --no-isolation
	$(BIN)/pip wheel --no-deps --no-cache-dir --wheel-dir dist/plain \
	  "git+file://$(CURDIR)@$$(git rev-parse HEAD)"
	$(IN_VENV) auditwheel repair --wheel-dir dist dist/plain/*.whl
	rm -r dist/plain
	PYTHON=$(PYTHON) bash .ci/check-dist
	touch dist/.built

OLDEST = VENV=$(VENV)-oldest WHEELS=$(WHEELS) PIP_ARGS="-c .ci/oldest.txt"
test-oldest: $(WHEELS)/.built
	$(MAKE) test $(OLDEST)

# What test-oldest and docs install, which needs no wheel and so can go on beside a build.
environments: $(VENV)/.with-test $(VENV)/.with-docs
	$(MAKE) $(VENV)-oldest/.with-test $(OLDEST)

# Stand-ins for macOS (clang; no long double wider than double) and Windows (no UTF-8 locale).
test-portable:
	CC=clang $(MAKE) test VENV=$(VENV)-portable BUILD_ARGS="-Csetup-args=-Dc_args=-mlong-double-64" \
	  TEST_ENV="LC_ALL=POSIX PYTHONUTF8=0 PYTHONCOERCECLOCALE=0"

test-torch: $(VENV)/.with-torch
	$(MAKE) test PYTEST_ARGS="-k torch $(PYTEST_ARGS)"

# Python keeps memory until it exits, so leaks are left to tests/kernels/test_memory.py.
# The sanitizer's own page faults would spoil the exact counts in test_counter.py.
sanitize:
	$(MAKE) test VENV=$(VENV)-sanitize \
	  PYTEST_ARGS="--capture=sys --ignore=tests/perf/test_counter.py $(PYTEST_ARGS)" \
	  BUILD_ARGS="-Csetup-args=-Db_sanitize=address -Csetup-args=-Ddebug=true" \
	  TEST_ENV="PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
	    LD_PRELOAD=$$($(CC) -print-file-name=libasan.so):libstdc++.so.6"

# ARM runs the two-lane vector code, and its emulator has an instruction counter. The tests that
# count need a booted machine. The others run as processes of the host, which is faster.
ARM = $(VENV)-arm
ARM_COUNTING = $(addprefix tests/perf/test_,calibration.py counter.py syscall.py)
ARM_TESTS ?= tests/kernels tests/spatial tests/determinants tests/covariance tests/perf
ARM_CASES ?= 3
ARM_SIZE ?= 256
ARM_PYTEST = -m pytest $(addprefix --deselect=,$(shell grep ^tests/ .ci/arm/too-slow.txt))
test-arm: test-arm-counter test-arm-rest

test-arm-counter: arm-system
	@.ci/arm/boot $(ARM) $(ARM_PYTEST) $(ARM_COUNTING) $(PYTEST_ARGS)

test-arm-rest: arm-system
	@.ci/arm/run $(ARM) $(ARM_PYTEST) -p xdist --numprocesses=$(WORKERS) --dist=worksteal \
	  --cases=$(ARM_CASES) --hypothesis-profile=emulated \
	  $(addprefix --ignore=,$(ARM_COUNTING)) $(ARM_TESTS) $(PYTEST_ARGS)

experiment-arm: arm-system
	.ci/arm/boot $(ARM) benchmarks/experiment.py --rounds 0 --points 6 --size $(ARM_SIZE)

arm-system:
	.ci/arm/build $(ARM)

clean:
	rm -rf $(VENV) $(addprefix $(VENV)-,arm oldest portable sanitize wheel) build dist

$(BIN)/pip:
	sh .ci/prerequisites $(PYTHON)
	$(PYTHON) -m venv $(VENV)

$(VENV)/wheel/.built: $(SOURCES) $(VENV)/.with-build
	rm -rf $(@D)
	$(IN_VENV) pip wheel --no-deps --no-build-isolation --wheel-dir $(@D) \
	  -Cbuild-dir=$(VENV)/build $(BUILD_ARGS) .
	touch $@

$(VENV)/.package: $(WHEELS)/.built | $(BIN)/pip
	$(INSTALL) --force-reinstall --no-deps $(WHEELS)/*.whl
	$(INSTALL) $(WHEELS)/*.whl
	touch $@

# The packages of one extra, or those that build the wheel.
.PRECIOUS: $(VENV)/.with-%
$(VENV)/.with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -c 'import tomllib; file = tomllib.load(open("pyproject.toml", "rb")); \
	  lists = file["project"]["optional-dependencies"]; \
	  lists["build"] = [*file["build-system"]["requires"], "ninja"]; \
	  print(*lists["$*"], sep="\n")' > $@.txt
	$(INSTALL) -r $@.txt
	mv $@.txt $@

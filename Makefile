PYTHON ?= python3
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN := .venv/$(SCRIPTS)
PINNED := --quiet --constraint constraints.txt
# uv installs in seconds. It does not read pip's settings, such as a mirror, so pip stands by.
INSTALL = $(BIN)/uv pip install --python .venv $(PINNED) --editable ".[$(EXTRAS)]" \
	|| $(BIN)/python -m pip install $(PINNED) --editable ".[$(EXTRAS)]"
# uv compiles no bytecode, so let the first import do it for the other processes.
export PYTHONDONTWRITEBYTECODE :=
# The kernels compile once, here, and not in the middle of the first run.
COMPILE := $(BIN)/python -c "from sfilter.estimator import warm_up; warm_up()"

LOWEST := .venv-lowest/$(SCRIPTS)
# A few tests for each library.
LOWEST_TESTS := \
	tests/cli/test_fit.py \
	tests/cli/test_main.py \
	tests/cli/test_whole_path.py \
	tests/client/test_loop.py \
	tests/examples/test_qcodes.py \
	tests/files/test_arrays.py \
	tests/files/test_workbooks.py \
	tests/inference/test_regions.py \
	tests/models/test_kernels.py \
	tests/server/test_wire.py \
	tests/test_spec.py

.PHONY: demo test test-lowest lint accuracy

demo: .venv/demo-installed
	$(BIN)/sfilter demo tune-up --seed 1
	$(BIN)/sfilter demo

test: .venv/compiled $(if $(shell command -v npm),clients/node/node_modules)
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# Needs Python 3.11 or 3.12, as the lowest versions have no wheels for later ones.
# Two versions of numba would overwrite each other's kernels in one cache.
test-lowest: export NUMBA_CACHE_DIR := $(CURDIR)/.venv-lowest/kernels
test-lowest: .venv-lowest/installed
	$(LOWEST)/pytest --quiet -p no:cacheprovider $(LOWEST_TESTS)

lint: .venv/all-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/buf breaking proto --against proto/released.binpb

# For example: make accuracy ARGS="goals walk --scale 2"
accuracy: .venv/compiled
	$(BIN)/python -m benchmarks.accuracy --quick $(ARGS)

clients/node/node_modules: clients/node/package.json
	cd clients/node && npm install --silent --no-package-lock --no-audit --no-fund --ignore-scripts
	touch $@

.venv/uv-installed:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install $(PINNED) uv
	touch $@

.venv/demo-installed: EXTRAS := qiskit
.venv/demo-installed: pyproject.toml constraints.txt | .venv/uv-installed
	$(INSTALL)
	$(COMPILE)
	touch $@

.venv/all-installed: EXTRAS := hdf5,ibm,postgres,dev
.venv/all-installed: pyproject.toml constraints.txt | .venv/uv-installed
	$(INSTALL)
	touch $@

# A step of its own, so that the linters need not wait for it.
.venv/compiled: .venv/all-installed
	$(COMPILE)
	touch $@ .venv/demo-installed

# The date holds still all that pyproject.toml does not name.
.venv-lowest/installed: pyproject.toml .ci/lowest.py | .venv/uv-installed
	$(PYTHON) -m venv --clear --without-pip .venv-lowest
	$(LOWEST)/python .ci/lowest.py > .venv-lowest/requirements.txt
	$(BIN)/uv pip install --quiet --python .venv-lowest --exclude-newer 2026-01-01 \
		--requirements .venv-lowest/requirements.txt --editable .
	touch $@

PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
# The kernels compile once, here, and not in the middle of the first run.
COMPILE := $(BIN)/python -c "from sfilter.estimator import warm_up; warm_up()"

.PHONY: demo test lint

demo: .venv/demo-installed
	$(BIN)/sfilter demo

test: .venv/all-installed $(if $(shell command -v npm),clients/node/node_modules)
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/all-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/buf breaking proto --against proto/released.binpb

clients/node/node_modules: clients/node/package.json
	cd clients/node && npm install --silent --no-package-lock --no-audit --no-fund --ignore-scripts
	touch $@

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/demo-installed: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) ".[qiskit]"
	$(COMPILE)
	touch $@

.venv/all-installed: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) ".[ibm,postgres,dev]"
	$(COMPILE)
	touch $@ .venv/demo-installed

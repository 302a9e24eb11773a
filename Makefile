PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test test-cuda test-install lint docs

demo: $(VENV)/.installed
	$(BIN)/torchbio train

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest --numprocesses 2 -rs -m "not cuda_suite"

test-cuda: $(VENV)/.installed-dev
	$(BIN)/python -m pytest --numprocesses 2 -rs -m cuda_suite

test-install: $(VENV)/.installed-dev
	$(BIN)/python .ci/installed.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build

$(VENV)/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) --editable .
	$(BIN)/python -m compileall -q torchbio
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(PIP) --editable ".[dev]"
	touch $@

# Every target makes its own environment in $(VENV), with the versions in constraints.txt.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: install test lint docs notebooks demo benchmarks

install: $(VENV)/.base

test: $(VENV)/.test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build

notebooks: $(VENV)/.test
	$(BIN)/python notebooks/refresh.py

demo: $(VENV)/.base
	$(BIN)/python examples/demo.py

benchmarks: $(VENV)/.benchmarks
	for script in benchmarks/[a-z]*.py; do $(BIN)/python $$script || exit; done

$(VENV)/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

$(VENV)/.test $(VENV)/.docs $(VENV)/.benchmarks: $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@

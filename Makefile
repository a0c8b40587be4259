PYTHON ?= python3
VENV ?= .venv
# The release that the tests and benchmarks run on. The package itself accepts a wide range.
TORCH ?= torch==2.13.0

# The theme's notice about future releases, which pyproject.toml excludes.
export NO_MKDOCS_2_WARNING := 1

BIN := $(VENV)/bin
# The package alone, and with all that its development needs.
INSTALLED := $(VENV)/.installed
READY := $(VENV)/.ready

.PHONY: run test lint site serve wheel interface

run: $(INSTALLED)
	$(BIN)/torchspde estimate --equation trigonometric --tolerance 1e-4 --trainer.accelerator auto

test: $(READY)
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

site: $(READY)
	$(BIN)/mkdocs build

serve: $(READY)
	$(BIN)/mkdocs serve --open

wheel: $(READY)
	rm -rf dist
	$(BIN)/python -m build --quiet
	$(BIN)/python tools/check_install.py "$(TORCH)" dist/*.whl

interface: $(READY)
	$(BIN)/python -m tools.interface

$(INSTALLED): pyproject.toml Makefile
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "$(TORCH)"
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(READY): $(INSTALLED)
	$(BIN)/python -m pip install --quiet --editable ".[dev,docs,netcdf]"
	touch $@

PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PACKAGE := $(PIP) --no-build-isolation --config-settings build-dir=build/kernels --editable
KERNELS := CMakeLists.txt $(wildcard hpc_ldm/kernels/cpp/*)
CPP := $(wildcard hpc_ldm/kernels/cpp/* benchmarks/*.cpp)
# Files keep their order, so that the short unit tests come last and no core waits for a long file.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder
export PATH := $(BIN):$(PATH)

.PHONY: demo install lint unit check slurm test dolfinx acceptance bench results scoreboard sanitize docs

demo: $(VENV)/.package
	$(BIN)/hpc-ldm run burgers-quick --out runs/demo

install: $(VENV)/.package $(VENV)/.tools $(VENV)/.dev $(VENV)/.petsc

lint: $(VENV)/.package $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(CPP)
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

unit: $(VENV)/.package $(VENV)/.tools
	$(PYTEST) tests/unit

# The two run side by side, because mypy takes a minute until it has a cache.
check: $(VENV)/.package $(VENV)/.tools
	$(MAKE) --no-print-directory --jobs=2 --output-sync lint unit

slurm:
	scripts/install-slurm.sh

test: install lint slurm
	$(PYTEST)

dolfinx:
	scripts/install-dolfinx.sh $(abspath build/dolfinx)

acceptance: install slurm dolfinx
	$(BIN)/pytest -m acceptance --capture=no

bench: install
	$(BIN)/python -m benchmarks

results: $(VENV)/.package
	$(BIN)/python -m benchmarks.accuracy

# PUBLISHED names the folder of the published datasets, and CASES the cases to run in place of all.
scoreboard: $(VENV)/.package $(VENV)/.dev
	$(BIN)/python -m benchmarks.scoreboard $(CASES) $(if $(PUBLISHED),--published "$(PUBLISHED)")

sanitize: $(VENV)/.package $(VENV)/.tools
	scripts/sanitize.sh $(VENV)

docs: $(VENV)/.package
	$(BIN)/python scripts/reference_pages.py

$(VENV)/.base: constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) pip scikit-build-core nanobind cmake ninja
	scripts/install-torch.sh $(VENV)
	@touch $@

$(VENV)/.package: $(VENV)/.base pyproject.toml $(KERNELS)
	$(PACKAGE) .
	@touch $@

$(VENV)/.tools: $(VENV)/.base pyproject.toml
	$(PIP) --group check
	@touch $@

$(VENV)/.dev: $(VENV)/.base pyproject.toml
	$(PIP) --group dev
	@touch $@

$(VENV)/.petsc: $(VENV)/.base scripts/install-petsc.sh
	scripts/install-petsc.sh $(VENV)
	@touch $@

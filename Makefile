PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PACKAGE := $(PIP) --no-build-isolation --config-settings build-dir=build/kernels --editable
KERNELS := CMakeLists.txt $(wildcard hpc_ldm/kernels/cpp/*)
CPP := $(wildcard hpc_ldm/kernels/cpp/* benchmarks/*.cpp)
# Files keep their order, so that the short unit tests come last and no core waits for a long file.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder
PAGES := $(BIN)/python scripts/reference_pages.py
WAITING := $(addprefix tests/integration/,test_gpu_requests.py test_slurm.py test_tune.py)
# A stamp's name holds what was asked for, so that another GPU or PETSC_DIR installs again, and leaving it out does not.
TORCH := $(if $(GPU),$(VENV)/.torch-$(GPU))
PETSC := $(VENV)/.petsc$(if $(PETSC_DIR),-$(firstword $(shell echo '$(PETSC_DIR) $(PETSC_ARCH)' | cksum)))
export PATH := $(BIN):$(PATH)

.PHONY: demo install lint unit check test-programs test waiting-tests other-tests dolfinx acceptance bench results scoreboard trust sanitize pages docs

demo: $(VENV)/.package
	$(BIN)/hpc-ldm run burgers-quick --out runs/demo

install: $(VENV)/.package $(VENV)/.tools $(VENV)/.dev $(PETSC)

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

test-programs:
	scripts/install-test-programs.sh

# The tests of Slurm and Ray mostly wait, so they run beside all the rest. Hundreds of processes share one bytecode.
test: install test-programs
	$(BIN)/python -m compileall -q hpc_ldm benchmarks
	$(MAKE) --no-print-directory --jobs=3 --output-sync lint waiting-tests other-tests

waiting-tests: install test-programs
	OMP_NUM_THREADS=1 $(BIN)/pytest $(WAITING)

other-tests: install test-programs
	$(PYTEST) $(addprefix --ignore ,$(WAITING))

dolfinx:
	scripts/install-dolfinx.sh $(abspath build/dolfinx)

acceptance: install test-programs dolfinx
	$(BIN)/pytest -m acceptance --capture=no

bench: install
	$(BIN)/python -m benchmarks
	$(PAGES)

results: install
	$(BIN)/python -m benchmarks.accuracy
	OMP_NUM_THREADS=1 $(BIN)/pytest -m acceptance --write-docs --capture=no
	$(PAGES)

# PUBLISHED names the folder of the published datasets, and CASES the cases to run in place of all.
scoreboard: $(VENV)/.package $(VENV)/.dev
	$(BIN)/python -m benchmarks.scoreboard $(CASES) $(if $(PUBLISHED),--published "$(PUBLISHED)")
	$(PAGES)

trust: $(VENV)/.package $(VENV)/.dev
	$(BIN)/python -m benchmarks.trust $(if $(PUBLISHED),--published "$(PUBLISHED)")
	$(PAGES)

sanitize: $(VENV)/.package $(VENV)/.tools
	scripts/sanitize.sh $(VENV)

pages: $(VENV)/.package
	$(PAGES)

docs: pages $(VENV)/.dev
	$(BIN)/python scripts/readme_picture.py
	OMP_NUM_THREADS=1 $(BIN)/python scripts/tutorial.py

$(VENV)/.base: constraints.txt
	@scripts/require-tools.sh $(PYTHON)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) pip scikit-build-core nanobind cmake ninja
	scripts/install-torch.sh $(VENV)
	@touch $@

$(VENV)/.torch-%: $(VENV)/.base
	scripts/install-torch.sh $(VENV)
	@rm -f $(VENV)/.torch-*
	@touch $@

$(VENV)/.package: $(VENV)/.base pyproject.toml $(KERNELS) | $(TORCH)
	$(PACKAGE) .
	@touch $@

$(VENV)/.tools: $(VENV)/.base pyproject.toml
	$(PIP) --group check
	@touch $@

# A GPU build of torch brings its own Triton, which for ROCm is another package with the same files.
$(VENV)/.dev: $(VENV)/.base pyproject.toml $(TORCH)
	$(PIP) --group dev
	test "$$(uname)" != Linux || $(BIN)/python -c 'import triton' 2>/dev/null || $(PIP) triton
	@touch $@

$(PETSC): $(VENV)/.base scripts/install-petsc.sh $(if $(PETSC_DIR),scripts/use-petsc.sh)
	scripts/install-petsc.sh $(VENV)
	@rm -f $(VENV)/.petsc-*
	@touch $@ $(VENV)/.petsc

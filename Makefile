# Every target sets up .venv for itself.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt
NATIVE := setup.py CMakeLists.txt $(wildcard csrc/*/*)

# With nvcc present, developers always build the CUDA extension, and a failure is an error.
ifneq ($(shell command -v nvcc),)
export NSTAGGER_BUILD_CUDA ?= 1
endif

.PHONY: demo test lint bench test-gpu test-install
demo: .venv/package
	$(BIN)/nstagger demo

test: .venv/package .venv/tools
	OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(BIN)/pytest --numprocesses logical --maxprocesses 4 --dist worksteal

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/package .venv/tools
	mkdir -p bench/results
	$(BIN)/pytest bench --benchmark-json bench/results/benchmark.json --benchmark-quiet
	$(BIN)/python bench/report.py bench/results/benchmark.json

test-gpu: .venv/package .venv/tools
	$(BIN)/pytest -m gpu
	mkdir -p bench/results/gpu
	$(BIN)/pytest bench --device cuda --benchmark-json bench/results/gpu/benchmark.json --benchmark-quiet
	$(BIN)/python bench/report.py bench/results/gpu/benchmark.json

test-install: .venv/tools
	.ci/check-installs

.venv/torch: constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) --upgrade "pip>=25.1"
	$(PIP) torch
ifeq ($(NSTAGGER_BUILD_CUDA),1)
	$(BIN)/pip freeze | grep -q '^nvidia-cufft' || $(PIP) nvidia-cufft
endif
	touch $@

.venv/package: .venv/torch pyproject.toml $(NATIVE)
	NSTAGGER_BUILD_CPU=$(if $(CI),1) $(PIP) --editable .
	touch $@

.venv/tools: .venv/package
	$(PIP) --group dev
	touch $@

# Every target sets up .venv for itself.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt
NATIVE := setup.py CMakeLists.txt $(wildcard csrc/*/*)
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses logical --maxprocesses 4 --dist worksteal

# With nvcc present, developers always build the CUDA extension, and a failure is an error.
ifneq ($(shell command -v nvcc),)
export NSTAGGER_BUILD_CUDA ?= 1
endif

.PHONY: demo test test-all lint bench test-gpu test-install test-torch test-platforms
demo: .venv/package
	@echo "== Training the demo: about two minutes on 2 cores"
	$(BIN)/nstagger demo

test: .venv/tools
	@echo "== Testing: under ten minutes on 2 cores"
	$(PYTEST) -m "not slow"

test-all: .venv/tools
	@echo "== Running every test, then other torch releases, platforms and installs: about an hour"
	$(PYTEST)
	$(MAKE) test-torch test-platforms test-install

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/tools
	@echo "== Benchmarking: about half an hour on 2 cores; keep the machine idle"
	mkdir -p bench/results
	$(BIN)/pytest bench --benchmark-json bench/results/benchmark.json --benchmark-quiet
	$(BIN)/python bench/report.py bench/results/benchmark.json

test-gpu: .venv/tools
	$(BIN)/pytest -m gpu
	mkdir -p bench/results/gpu
	$(BIN)/pytest bench --device cuda --benchmark-json bench/results/gpu/benchmark.json --benchmark-quiet
	$(BIN)/python bench/report.py bench/results/gpu/benchmark.json

test-install: .venv/tools
	.ci/check-installs

test-torch: .venv/package
	.ci/check-torch-releases

test-platforms: .venv/tools
	.ci/check-platforms

.venv/torch: constraints.txt
	@echo "== Installing torch into .venv: a minute, or several if it brings CUDA (3 GB)"
	$(PYTHON) -m venv .venv
	$(PIP) --upgrade "pip>=25.1"
	$(PIP) torch
ifeq ($(NSTAGGER_BUILD_CUDA),1)
	$(BIN)/pip freeze | grep -q '^nvidia-cufft' || $(PIP) nvidia-cufft
endif
	touch $@

.venv/package: .venv/torch pyproject.toml $(NATIVE)
	@echo "== Compiling the kernels: about a minute and a half on 2 cores"
	NSTAGGER_BUILD_CPU=$(if $(CI),1) $(PIP) --editable .
	touch $@

.venv/tools: .venv/package
	@echo "== Installing the test tools: about two minutes"
	$(PIP) --group dev
	touch $@

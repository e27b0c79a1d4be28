# Every target but the two for a GPU sets up .venv for itself.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt
NATIVE := setup.py CMakeLists.txt $(wildcard csrc/*/*)
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses logical --maxprocesses 4 --dist worksteal
# These spare neuraloperator the page faults that our kernels avoid by themselves.
TUNED := MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=4000000000
BENCH = $(BIN)/pytest bench/test_$$part.py --benchmark-quiet --benchmark-json

# With nvcc present, developers always build the CUDA extension, and a failure is an error.
ifneq ($(shell command -v nvcc),)
export NSTAGGER_BUILD_CUDA ?= 1
CUDA_12 := $(findstring release 12,$(shell nvcc --version))
endif

.PHONY: demo test test-all lint docs bench bench-channels test-gpu gpu-wheels test-install test-torch test-platforms
demo: .venv/package
	@echo "== Training the demo: about two minutes on 2 cores"
	$(BIN)/nstagger demo

test: .venv/tools
	@echo "== Testing: under ten minutes on 2 cores"
	$(PYTEST) -m "not slow"

test-all: .venv/tools
	@echo "== Running every test, then other torch releases, platforms and installs: about an hour and a half"
	$(PYTEST)
	$(MAKE) test-torch test-platforms test-install

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/tools
	$(BIN)/mkdocs build --strict

# The results page also holds these, which need repeating only when the channel changes.
bench-channels: .venv/tools
	@echo "== Measuring the channel solvers: four to eight hours"
	for part in channels unseen_shapes tunnel published features races explicit; do $(BENCH) bench/results/default-$$part.json || exit; done
	for part in scenes_3d lordnet; do $(TUNED) $(BENCH) bench/results/tuned-$$part.json || exit; done
	$(BIN)/python -m bench.report bench/results docs/results.md

bench: .venv/tools
	@echo "== Benchmarking: about an hour on 2 cores; keep the machine idle"
	for part in drop_in idioms fno whole ops reactor; do $(TUNED) $(BENCH) bench/results/tuned-$$part.json || exit; done
	for part in drop_in solvers audit busy scaling equations defaults apebench live leaks; do $(BENCH) bench/results/default-$$part.json || exit; done
	$(BIN)/python -m bench.report bench/results docs/results.md

# Offline, with the Python and torch that the machine has. docs/gpu.md lists the variables.
test-gpu:
	$(PYTHON) -m bench.gpu $(STAGE) $(if $(OUT),--out "$(OUT)") $(if $(WHEELS),--wheels "$(WHEELS)") \
		$(if $(MINUTES),--minutes $(MINUTES)) $(if $(filter-out 0,$(REHEARSE)),--rehearse)

gpu-wheels:
	$(PYTHON) -m pip download --no-deps --only-binary=:all: --dest "$(or $(WHEELS),.whl)" \
		neuraloperator==2.0.0 tensorly==0.10.0 tensorly-torch==0.5.0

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
	$(BIN)/pip freeze | grep -q '^nvidia-cufft' || $(PIP) nvidia-cufft$(if $(CUDA_12),-cu12)
endif
	touch $@

.venv/package: .venv/torch pyproject.toml $(NATIVE)
	@echo "== Compiling the kernels: about two minutes on 2 cores"
	NSTAGGER_BUILD_CPU=$(if $(CI),1) $(PIP) --editable .
	touch $@

.venv/tools: .venv/package
	@echo "== Installing the test tools: about two minutes"
	$(PIP) --group dev
	touch $@

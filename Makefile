# Each target sets up what it needs in $(VENV). PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest

# Packages are installed without bytecode, which Python writes on first use. If it may not, every
# process takes three times as long to import them.
unexport PYTHONDONTWRITEBYTECODE

# XLA's GPU compiler, which needs no GPU. It is kept apart, so that JAX does not otherwise load it.
CUDA := $(abspath $(VENV))/cuda
WITH_CUDA := JAX_PLATFORMS=cpu PYTHONPATH=$(CUDA) TF_CPP_MIN_LOG_LEVEL=2 \
	XLA_FLAGS=--xla_gpu_cuda_data_dir=$(CUDA)/nvidia/cuda_nvcc

# The tests run in one process for each core, where the threads of BLAS would only be in the way.
test test-slow test-newest test-docs test-lowest: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test test-slow test-newest test-docs test-lowest test-gpu docs notebooks lint bench bench-gpu bbob replicate clean

demo: $(VENV)/.run
	$(BIN)/evojax-robust run demo --overwrite

test: $(VENV)/.test
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadgroup \
		-m "not slow and not docs and not gpu"

test-slow: $(VENV)/.test
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadgroup -m slow

# Strategies whose code is that of others.
RELATIVES := FES or CEP or FEP or JADE or OpenES or DXNESUE or Portfolio or AxisSearch or QuasiNewton \
	or paired-plus or discrete-correlated or intermediate-isotropic or box-exponential \
	or accelerated-neighbours or adapted-rates or lagrangian-restarts

# The tests that lean most on JAX's internals, for its newest version, which needs a later Python.
test-newest: $(VENV)/.test
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadgroup \
		-k "not test_conformance or test_converges and not ($(RELATIVES))" \
		--deselect tests/test_promises.py::test_a_stored_state_still_fits \
		--deselect tests/engine/test_in_trace.py::test_other_kinds_of_problem \
		--deselect tests/engine/test_lanes.py::test_processes_share_out_the_unstarted_lanes_exactly \
		--deselect 'tests/engine/test_args.py::test_so_do_large_arrays_in_a_closure[plain]' \
		tests/strategies/test_conformance.py tests/engine/test_in_trace.py tests/core/test_sines.py \
		tests/strategies/test_low_rank_operations.py tests/strategies/test_low_rank_models.py \
		tests/core/test_kernels.py tests/core/test_random.py tests/core/test_precision.py \
		tests/engine/test_faithful.py tests/engine/test_args.py tests/engine/test_lanes.py \
		tests/engine/test_spreading.py tests/engine/test_devices.py tests/test_promises.py

test-docs: $(VENV)/.test
	$(BIN)/pytest -q -n auto --maxprocesses 8 -m docs

# The tests that lean most on other libraries, with the lowest versions that pyproject.toml allows.
# Old releases use what their own dependencies have deprecated since.
test-lowest: $(LOWEST)/.lowest
	$(LOWEST)/bin/pytest -q -n auto --maxprocesses 8 --dist loadgroup -m "not docs" \
		-k "not (evosax or shipped_studies_are_valid or trial_in_flight) or gradient" \
		-W ignore::DeprecationWarning -W ignore::pyparsing.PyparsingDeprecationWarning \
		tests/analysis tests/studies tests/test_cli.py tests/interop/test_scipy.py \
		tests/engine/test_environment.py tests/engine/test_results.py tests/engine/test_store.py \
		tests/engine/test_each_stores.py::test_large_results_are_written_in_pieces \
		tests/engine/test_large_results.py tests/engine/test_released.py tests/strategies/test_gradient.py

test-gpu: $(VENV)/.cuda
	$(WITH_CUDA) $(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadgroup -m gpu tests/gpu

docs: $(VENV)/.docs
	$(BIN)/zensical build --strict --clean

notebooks: $(VENV)/.notebooks
	$(BIN)/jupyter lab notebooks

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/speed

ifeq ($(shell nvidia-smi -L 2>/dev/null | grep -c '^GPU'),0)
bench-gpu: $(VENV)/.cuda
	$(WITH_CUDA) $(BIN)/python benchmarks/gpu $(ARGS)
else
bench-gpu: $(VENV)/.test
	$(BIN)/pip install --quiet 'jax[cuda12]'
	$(BIN)/python benchmarks/gpu $(ARGS)
endif

bbob: $(VENV)/.bench
	$(BIN)/python benchmarks/quality bbob $(ARGS)

replicate: $(VENV)/.run
	$(BIN)/python benchmarks/replication $(STUDY)

clean:
	rm -rf $(VENV) $(LOWEST) dist site

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(LOWEST)/.lowest: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/constraints.txt --editable . \
		hypothesis markdown-it-py pytest pytest-xdist
	touch $@

$(VENV)/.cuda: $(VENV)/.test
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
		$(BIN)/pip install --quiet --no-deps --upgrade --target $(CUDA) \
		jax-cuda12-pjrt==$$version jax-cuda12-plugin==$$version nvidia-cuda-nvcc-cu12
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@

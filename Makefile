PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal
CUDA ?= cuda13
INSTALL ?= $(BIN)/pip install --quiet

.PHONY: demo test test-extra test-long lint validate benchmark gpu-check gpu-install gpu-report \
	calibrate coverage false-alarms random-fits comparisons plans benchmark-batches \
	benchmark-derivatives benchmark-buffers experiments docs

demo: $(VENV)/.installed
	mkdir -p output
	$(BIN)/jaxactin simulate --rho-c 1e-2 --concentration 1 --duration 300 --records 30 \
		--filaments 4096 -o output/run.nc --force
	$(BIN)/jaxactin plot output/run.nc -o output/run.png --force
	@echo "Fitting simulated measurements, whose true rates are rho_c = 0.001 and omega_c = 0.3 /s"
	$(BIN)/jaxactin fit examples/islands.csv --plot output/fit.png --force

test: $(VENV)/.installed-test
	$(PYTEST) -m "not extra and not long" $(TESTS)

test-extra: $(VENV)/.installed-test
	$(PYTEST) -m extra $(TESTS)

test-long: $(VENV)/.installed-test
	$(PYTEST) -m long $(TESTS)

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

validate: $(VENV)/.installed
	$(BIN)/python -m tests.validate $(ARGS)

benchmark: $(VENV)/.installed-benchmark
	$(BIN)/python -m benchmarks.speed $(ARGS)

benchmark-batches: $(VENV)/.installed-benchmark
	$(BIN)/python -m benchmarks.batches $(ARGS)

benchmark-derivatives: $(VENV)/.installed
	$(BIN)/python -m benchmarks.derivatives $(ARGS)

benchmark-buffers: $(VENV)/.installed
	$(BIN)/python -m benchmarks.buffer_speed $(ARGS)

# In an environment of its own, since the CUDA plugin makes JAX look for a card. That needs
# Python 3.12 or later, as in `make gpu-check PYTHON=python3.12`.
gpu-check:
	$(MAKE) VENV=$(VENV)/cuda $(VENV)/cuda/.installed-gpu-check
	$(VENV)/cuda/bin/python -m benchmarks.gpu_check $(ARGS)
	$(VENV)/cuda/bin/python -m benchmarks.gpu_emulation $(EMULATED)

gpu-install: $(VENV)/.installed-$(CUDA)

# It installs nothing, since a compute node often has no network. Run `make gpu-install` first where
# there is one, or activate any environment that has jaxactin with a CUDA extra.
gpu-report:
	$(if $(wildcard $(VENV)/.installed-$(CUDA)),$(BIN)/python,$(PYTHON)) -m benchmarks.gpu_report $(ARGS)

calibrate: $(VENV)/.installed
	$(BIN)/python -m benchmarks.calibration $(ARGS)

coverage: $(VENV)/.installed
	$(BIN)/python -m benchmarks.coverage $(ARGS)

false-alarms: $(VENV)/.installed
	$(BIN)/python -m benchmarks.false_alarms $(ARGS)

random-fits: $(VENV)/.installed
	$(BIN)/python -m benchmarks.random_fits $(ARGS)

comparisons plans: $(VENV)/.installed
	$(BIN)/python -m benchmarks.$@ $(ARGS)

experiments: $(VENV)/.installed
	$(BIN)/python -m experiments $(ARGS)

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable ".[$*]"
	touch $@

# PYTHON makes the virtual environments, as in `make test PYTHON=python3.13 VENV=.venv-3.13`.
PYTHON ?= python3
VENV ?= .venv
DEMO_VENV ?= .venv-demo
FLOORS_VENV ?= .venv-floors
GPU_VENV ?= .venv-gpu
COLAB_PYTHON ?= python3.13

# The extra for the newest CUDA that the driver takes; none without a driver.
CUDA ?= $(shell nvidia-smi 2>/dev/null | sed -n 's/.*CUDA.* Version: *\([0-9]*\).*/\1/p')
GPU_EXTRA = $(if $(CUDA),[cuda$(if $(filter 12,$(CUDA)),12,13)])

.PHONY: demo gpu docs outputs test test-slow test-all lint benchmarks test-colab test-floors

demo: $(DEMO_VENV)/installed
	@$(DEMO_VENV)/bin/sparsevl paper --method paper --out results

gpu: $(GPU_VENV)/installed
	@$(GPU_VENV)/bin/python benchmarks/gpu.py

test: $(VENV)/installed
	$(VENV)/bin/pytest --numprocesses auto --maxprocesses 4 --dist worksteal -m "not slow and not exhaustive"

test-slow: $(VENV)/installed
	$(VENV)/bin/pytest --numprocesses auto --maxprocesses 4 --dist worksteal -m "slow and not exhaustive"

test-all: $(VENV)/installed
	$(VENV)/bin/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

docs: $(VENV)/installed
	$(VENV)/bin/mkdocs build
	@echo "open build/site/index.html"

# Writes afresh what the manual's examples and the notebooks print. PAGES may name some.
outputs: $(VENV)/installed
	$(VENV)/bin/python tests/examples.py $(PAGES)

# Slow: each notebook installs the package over Colab's own versions, in a new environment.
test-colab: $(VENV)/installed
	$(VENV)/bin/python tests/colab.py $(COLAB_PYTHON)

# Runs the tests on the oldest version that pyproject.toml allows of each requirement.
test-floors:
	$(PYTHON) -m venv --clear $(FLOORS_VENV)
	$(FLOORS_VENV)/bin/python -m pip install --quiet uv
	$(FLOORS_VENV)/bin/uv pip compile --quiet --python $(FLOORS_VENV) --resolution lowest-direct \
		--extra sklearn --extra arviz --extra numpyro pyproject.toml > $(FLOORS_VENV)/floors.txt
	$(FLOORS_VENV)/bin/uv pip install --quiet --python $(FLOORS_VENV) --constraint $(FLOORS_VENV)/floors.txt --editable ".[dev]"
	$(FLOORS_VENV)/bin/pytest --numprocesses auto --maxprocesses 4 --dist worksteal -m "not slow and not exhaustive"

benchmarks: $(VENV)/installed
	$(VENV)/bin/python benchmarks/run.py

$(DEMO_VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(DEMO_VENV)
	$(DEMO_VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(GPU_VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet --editable ".$(GPU_EXTRA)"
	touch $@

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable ".[dev]"
	touch $@

# Every target makes its own environment in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Compiling every dependency's bytecode would double the time to the first report.
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
# So let Python keep the bytecode of what it does import.
unexport PYTHONDONTWRITEBYTECODE

# With an NVIDIA driver, install the CuPy that matches it. Without one, the tests emulate a GPU.
CUDA ?= $(shell nvidia-smi 2>/dev/null | sed -n 's/.*CUDA [UMD ]*Version *: *\(1[23]\).*/cuda\1/p')
COMMA := ,

.PHONY: demo test quick lint docs bench validate paper

demo: $(VENV)/.run
	$(BIN)/aosim run demo --out runs/demo --force

PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

test: $(VENV)/.test
	$(PYTEST)

# The promises, the layout, the keys, and every fast path against its plain form.
quick: lint
	$(PYTEST) tests/system/test_reference.py tests/test_formats.py tests/test_release.py \
		tests/test_structure.py tests/control tests/loop tests/optics tests/scenario

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# With TUTORIALS=0 their pages have the text and the code, but are not run.
TUTORIALS ?= 1

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --define plot_gallery=$(TUTORIALS) docs site

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/release.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/gpu.py
	$(BIN)/python benchmarks/memory.py
	$(BIN)/python -m benchmarks.model
	$(BIN)/python -m benchmarks.training
	$(BIN)/python -m benchmarks.instruments
	$(BIN)/python -m benchmarks.features
	$(BIN)/python -m benchmarks.estimates

validate: $(VENV)/.test $(VENV)/.bench docs
	$(PYTEST) -m long
	$(BIN)/aosim run paper --out runs/paper --force
	$(BIN)/aosim compare runs/paper
	$(BIN)/python -m validation.model_checks
	$(BIN)/python -m validation.paper_estimator
	$(BIN)/python -m validation.controllers
	$(BIN)/python -m validation.real_sky
	$(BIN)/python -m validation.adaptive
	$(BIN)/python -m validation.learning
	$(BIN)/python -m validation.instruments
	$(BIN)/python -m validation.exact
	$(BIN)/python -m validation.peers
	$(BIN)/python -m validation.specula_peer

# From the full run of `make validate` if there is one, or else from the demo.
RUN ?= $(if $(wildcard runs/paper/summary.json),runs/paper,runs/demo)

paper: $(RUN)/summary.json | $(VENV)/.run
	$(BIN)/python -m validation.paper_page $(RUN) runs/paper-figures.html

runs/demo/summary.json: | $(VENV)/.run
	$(BIN)/aosim run demo --out runs/demo --force

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("aosim needs Python 3.11 or newer: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV) || (rm -f $@; false)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[test,$(or $(CUDA),emulator)]'
	@touch $@ $(VENV)/.run

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[docs]'
	@touch $@ $(VENV)/.run

$(VENV)/.bench: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[bench$(if $(CUDA),$(COMMA)$(CUDA))]'
	@touch $@ $(VENV)/.run

# Every target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
CUDA ?= cuda12
BIN := $(VENV)/bin
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python

.PHONY: run test stress lint docs paper bench bench-quick gpu-check test-gpu bench-gpu

run: $(VENV)/.base  ## solve the synthetic city
	$(BIN)/stjax run configs/city.toml --out out/city --overwrite

test: $(VENV)/.dev
	$(BIN)/pytest -n auto --maxprocesses 8 --dist loadfile $(ARGS)

stress: $(VENV)/.dev  ## the long random tests
	$(BIN)/pytest -n auto --maxprocesses 8 -m stress $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.dev  ## build the manual into out/site
	$(BIN)/python -m docs.site.reference
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build --strict

paper: $(VENV)/.base  ## redraw the paper's figures and table
	$(BIN)/python -m experiments.paper --out out/paper

bench: $(VENV)/.dev
	$(BIN)/python -m experiments.benchmarks --out out/bench $(ARGS)

bench-quick: $(VENV)/.dev
	$(BIN)/python -m experiments.benchmarks --quick --out out/bench-quick $(ARGS)

gpu-check: .venv-ptx/.ptx  ## compile city scale to PTX; needs no GPU
	.venv-ptx/bin/python -m experiments.gpu_check

test-gpu: $(VENV)/.$(CUDA)
	JAX_PLATFORMS=cuda,cpu XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/pytest $(ARGS)

bench-gpu: $(VENV)/.$(CUDA)
	$(BIN)/python -m experiments.benchmarks --device gpu --out out/bench-gpu $(ARGS)

%/bin/uv:
	$(PYTHON) -m venv $*
	$*/bin/pip install --quiet --disable-pip-version-check uv

.PRECIOUS: %/bin/uv

$(VENV)/.base: pyproject.toml | $(BIN)/uv
	$(INSTALL) -e .
	$(BIN)/python -m compileall -q stjax
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/uv
	$(INSTALL) -e ".[dev]"
	$(BIN)/python -m compileall -q stjax
	touch $@

$(VENV)/.$(CUDA): $(VENV)/.dev
	$(INSTALL) -e ".[$(CUDA)]"
	touch $@

# The CUDA compiler alone, without the gigabytes of libraries that running would need.
.venv-ptx/.ptx: pyproject.toml | .venv-ptx/bin/uv
	.venv-ptx/bin/uv pip install --quiet --python .venv-ptx/bin/python -e .
	version=$$(.venv-ptx/bin/python -c "import jaxlib; print(jaxlib.__version__)"); \
	.venv-ptx/bin/uv pip install --quiet --python .venv-ptx/bin/python --no-deps \
		jax-cuda12-pjrt==$$version jax-cuda12-plugin==$$version nvidia-cuda-nvcc-cu12
	touch $@

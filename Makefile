# Each target installs what it needs into VENV, which is made from PYTHON (3.11 or newer).
# For a second interpreter, name a second folder: make test PYTHON=python3.12 VENV=.venv-312
PYTHON ?= python3
VENV ?= .venv
PEERS_PYTHON ?= python3.11
PEERS_VENV ?= .venv-peers
LOWEST_PYTHON ?= python3.11
LOWEST_VENV ?= .venv-lowest
BIN = $(VENV)/bin
INSTALL ?= $(BIN)/python -m pip install --quiet

ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 VECLIB_MAXIMUM_THREADS=1
PYTEST = $(ONE_THREAD) $(BIN)/python -m pytest -n 2
# Against exact answers, on clusters, of killed runs, and of the user's own PyMC terms.
THOROUGH = tests/exactness tests/test_executors.py tests/test_shards.py tests/test_stored_cells.py \
	$(wildcard tests/storage/test_long_runs*.py tests/model/test_pymc_own_*.py) \
	tests/storage/test_run_length.py
# Between them these call every dependency.
SMOKE = tests/test_docs.py::"test_the_code_of_a_page_runs[README.md]" \
	tests/test_docs.py::"test_the_code_of_a_page_runs[docs/saving.md]" \
	tests/test_docs.py::"test_the_code_of_a_page_runs[docs/interpretation.md]" \
	tests/test_docs.py::"test_the_code_of_a_page_runs[docs/pymc.md]" \
	tests/kernels/test_threads.py tests/storage/test_long_runs_killed.py \
	tests/storage/test_storage_versions.py

.PHONY: help install demo test test-thorough test-manual test-slow test-release test-lowest test-packaging lint format hooks docs bench
.NOTPARALLEL:

help:
	@echo "make demo            fit 100,000 real ratings and their genres"
	@echo "make test            run the quick tests; ARGS=tests/data chooses some"
	@echo "make test-thorough   run the tests of exactness, clusters and long runs"
	@echo "make test-manual     run the code of the manual and the examples"
	@echo "make test-slow       run the long statistical tests"
	@echo "make test-release    run the releases' manuals and examples on this package"
	@echo "make test-lowest     fit, save and plot with the lowest declared dependencies"
	@echo "make test-packaging  install a wheel and the last commit, and fit with each"
	@echo "make lint            check style, types and the direction of imports"
	@echo "make format          fix what ruff can"
	@echo "make hooks           install the pre-commit hooks"
	@echo "make docs            build the manual into site/"
	@echo "make bench DATA=dir  measure beside the peers (see benchmarks/README.md)"
	@echo "make install         only install the package, with what the tests need"

install: $(VENV)/.has-test

demo: $(VENV)/.has-examples
	$(BIN)/python examples/demo.py $(ARGS)

test: $(VENV)/.has-test
	@$(PYTEST) --dist loadfile $(addprefix --ignore=,$(THOROUGH)) $(ARGS)

test-thorough: $(VENV)/.has-test
	@$(PYTEST) --dist loadfile $(THOROUGH) $(ARGS)

test-manual: $(VENV)/.has-test
	@$(PYTEST) --dist loadgroup -m manual $(ARGS)

test-slow: $(VENV)/.has-test
	@$(PYTEST) --dist worksteal -m slow $(ARGS)

test-release: $(VENV)/.has-test
	@$(PYTEST) --dist worksteal -m release tests/release $(ARGS)

# Its own kernel cache, since two versions of numba would overwrite each other's.
test-lowest: $(LOWEST_VENV)/.has-lowest
	@$(ONE_THREAD) NUMBA_CACHE_DIR=$(abspath $(LOWEST_VENV))/kernels \
	$(LOWEST_VENV)/bin/python -m pytest -m "not slow" $(SMOKE) $(ARGS)

test-packaging: $(VENV)/.has-test
	@$(PYTEST) -m packaging tests/test_packaging.py $(ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

format: $(VENV)/.has-lint
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

hooks: $(VENV)/.has-lint
	$(BIN)/pre-commit install

docs: $(VENV)/.has-docs
	$(BIN)/python -m mkdocs build --strict

ifneq ($(filter bench,$(MAKECMDGOALS)),)
ifeq ($(DATA),)
$(error Name the data folder: make bench DATA=FOLDER. benchmarks/README.md describes it)
endif
endif

bench: $(VENV)/.has-bench $(PEERS_VENV)/.has-peers
	$(BIN)/python -m benchmarks.accuracy --data "$(DATA)" --peers $(PEERS_VENV)/bin/python
	$(BIN)/python -m benchmarks.claims --data "$(DATA)"
	$(BIN)/python -m benchmarks.ranks --data "$(DATA)"
	$(BIN)/python -m benchmarks.ecology --data "$(DATA)" $(if $(RSCRIPT),--rscript "$(RSCRIPT)")
	$(BIN)/python -m benchmarks.structured --data "$(DATA)"
	$(BIN)/python -m benchmarks.panels --data "$(DATA)"
	$(BIN)/python -m benchmarks.clicks --data "$(DATA)" --peers $(PEERS_VENV)/bin/python
	$(BIN)/python -m benchmarks.survey --data "$(DATA)"
	$(BIN)/python -m benchmarks.omics --data "$(DATA)" --peers $(PEERS_VENV)/bin/python
	$(BIN)/python -m benchmarks.parts --data "$(DATA)"
	$(BIN)/python -m benchmarks.tensors --data "$(DATA)" --peers $(PEERS_VENV)/bin/python
	$(BIN)/python -m benchmarks.side_data --data "$(DATA)"
	$(BIN)/python -m benchmarks.serving --data "$(DATA)"
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.own_model --data "$(DATA)"
	$(BIN)/python -m benchmarks.waits --data "$(DATA)"
	$(BIN)/python -m benchmarks.moves --data "$(DATA)"
	$(BIN)/python -m benchmarks.speed --data "$(DATA)" --peers $(PEERS_VENV)/bin/python

# Stamps are written last, so an interrupted set-up is done again.
$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"pymc_cmf needs Python 3.11 or newer. Name one: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/.has-%: pyproject.toml $(VENV)/.created
	$(INSTALL) --editable ".[$*]"
	@touch $@

$(VENV)/.has-bench: pyproject.toml benchmarks/requirements.txt $(VENV)/.created
	$(INSTALL) --editable . --requirement benchmarks/requirements.txt
	@touch $@

$(LOWEST_VENV)/.has-lowest: pyproject.toml .ci/lowest.py
	$(LOWEST_PYTHON) -m venv $(LOWEST_VENV)
	$(LOWEST_VENV)/bin/python .ci/lowest.py > $(LOWEST_VENV)/lowest.txt
	$(LOWEST_VENV)/bin/python -m pip install --quiet --no-compile --editable . pytest \
	--requirement $(LOWEST_VENV)/lowest.txt
	@touch $@

$(PEERS_VENV)/.has-peers: benchmarks/peers/requirements.txt
	$(PEERS_PYTHON) -m venv $(PEERS_VENV)
	$(PEERS_VENV)/bin/python -m pip install --quiet --requirement $<
	@touch $@

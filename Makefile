PYTHON ?= python3
BIN := .venv/bin
RUNS := .venv/.runs
READY := .venv/.ready
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo test test-all test-cluster lint bench bench-service bench-scaling bench-ablation bench-fft pins kernels

demo: $(RUNS)
	$(BIN)/sparsestream demo $(ARGS)

test: kernels
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow and not cluster" $(ARGS)

test-all: kernels
	.ci/system-packages
	$(BIN)/pytest -n 2 --dist loadfile -m "not cluster" $(ARGS)

test-cluster: kernels
	.ci/system-packages
	$(BIN)/pytest -m cluster $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# A peer that cannot be installed is named and skipped.
bench: kernels
	-$(INSTALL) --group bench
	$(BIN)/python benchmarks/against_peers.py $(ARGS)

bench-service: kernels
	$(BIN)/python benchmarks/service.py $(ARGS)

bench-scaling: kernels
	$(BIN)/python benchmarks/scaling.py $(ARGS)

bench-ablation: $(READY)
	$(BIN)/python benchmarks/ablation.py $(ARGS)

bench-fft: $(READY)
	-$(INSTALL) --group bench
	$(BIN)/python benchmarks/fft.py

pins: $(READY)
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		--all-extras --group dev --group bench pyproject.toml --output-file constraints.txt

# Once, before the tests' processes would all compile them into one cache.
kernels: $(READY)
	$(BIN)/python -c "from sparsestream._server.sessions.warm_up import compile_all; compile_all()"

# What the demo uses, and no more.
$(RUNS): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable ".[mri]"
	touch $@

$(READY): $(RUNS)
	$(INSTALL) "pip>=25.1"
	$(INSTALL) --group dev --editable ".[all]"
	touch $@

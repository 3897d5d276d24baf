PYTHON ?= python3
BIN := .venv/bin
RUNS := .venv/.runs
READY := .venv/.ready
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo test test-all test-cluster lint docs figures bench bench-channels bench-plain bench-service bench-scaling bench-ablation bench-fft pins kernels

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

# Any warning fails the build, and a broken link is one.
docs: $(RUNS)
	$(INSTALL) "pip>=25.1"
	$(INSTALL) --group docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs site
	@echo "The manual is at site/index.html"

figures: $(RUNS)
	cd docs/figures && for example in ../../examples/*.py; do ../../$(BIN)/python $$example || exit; done
	cd docs/figures && sed -n '/^```python/,/^```$$/{/^```/!p;/savefig/q;}' ../tutorial.md | ../../$(BIN)/python -
	$(BIN)/python benchmarks/film.py
	$(BIN)/python docs/parameters.py

# A peer that cannot be installed is named and skipped.
bench: kernels
	-$(INSTALL) --group bench
	$(BIN)/python benchmarks/against_peers.py $(ARGS)
	$(BIN)/python benchmarks/hindsight.py

bench-channels: kernels
	$(BIN)/python benchmarks/channels.py

bench-plain: $(READY)
	$(BIN)/python benchmarks/against_plain.py $(ARGS)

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
		--all-extras --group dev --group bench --group docs pyproject.toml --output-file constraints.txt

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

PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-all lint export outputs check-sync check-install check-oldest docs benchmark

demo: .venv/.base
	$(BIN)/flmmar demo

PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

test: .venv/.dev
	$(PYTEST) -m "not slow"

# The long simulations, and every notebook in a fresh kernel.
test-slow: .venv/.dev
	$(PYTEST) -m slow

test-all: test test-slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

export: .venv/.dev
	$(BIN)/ruff format --quiet .
	$(BIN)/nbdev-clean
	$(BIN)/nbdev-export
	$(BIN)/python -m tools.readme

# Rerun notebooks and store their outputs: make outputs NBS=nbs/index.ipynb
outputs: export
	$(BIN)/python -m tools.outputs $(NBS)
	$(BIN)/nbdev-clean
	$(BIN)/python -m tools.readme

check-sync: .venv/.dev
	$(BIN)/python -m tools.check_sync

check-install: .venv/.dev
	bash tools/check_install.sh

check-oldest: .venv/.dev
	bash tools/check_oldest.sh

docs: .venv/.dev build/static/mathjax
	rm -rf site build/sphinx nbs/api/generated
	$(BIN)/python -m sphinx -M html nbs build/sphinx --conf-dir tools/site --quiet --fail-on-warning --jobs auto
	mv build/sphinx/html site
	$(BIN)/python -m tools.check_site

# The site carries its own MathJax, so that it needs no network.
build/static/mathjax:
	mkdir -p build/static
	cd build && npm pack --silent mathjax@3.2.2 && tar xzf mathjax-3.2.2.tgz package/LICENSE package/es5/tex-svg-full.js
	mv build/package $@

benchmark: .venv/.base
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: settings.ini setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.dev: settings.ini setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) -e ".[dev]"
	touch $@ .venv/.base

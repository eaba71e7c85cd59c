# Everything runs in .venv. Another torch: make setup CONSTRAINTS=my-pins.txt
PYTHON ?= python3
CONSTRAINTS ?= constraints.txt
BIN := .venv/bin

.PHONY: setup demo test test-slow test-gpu lint

setup: .venv/installed

demo: setup
	$(BIN)/lrplan demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m 'not slow'

test-slow: .venv/installed-dev
	$(BIN)/pytest -m slow

# On a GPU node. The doctor goes first, since it says why a GPU cannot be used.
test-gpu: .venv/installed-dev
	$(BIN)/lrplan doctor --device cuda
	$(BIN)/pytest -m cuda
	$(BIN)/python scripts/bench_train/run.py

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# torch goes first, so that no other package picks its version.
.venv/installed: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c $(CONSTRAINTS) torch
	$(BIN)/pip install --quiet -c $(CONSTRAINTS) -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet -c $(CONSTRAINTS) -e '.[dev]'
	touch $@

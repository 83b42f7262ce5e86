PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint test-slurm test-wheel

run: .venv/installed
	$(BIN)/python train.py -m optimizer=pgdot,adam problem=mnist epochs=150

test: .venv/installed
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-slurm: .venv/installed
	scripts/local_slurm.sh $(BIN)/pytest -q -m slurm tests/cli/test_slurm.py

test-wheel: .venv/installed
	scripts/check_wheel.sh

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e '.[dev]'
	touch $@

PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PACKAGES := import sysconfig; print(sysconfig.get_path("purelib"))
NEEDS_A_GPU := import sys, torch; torch.cuda.is_available() or sys.exit("torch finds no GPU here: make test-cuda emulates one")
# The checks start many processes, each of which would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint docs hooks test-slow test-stuck test-cuda test-gpu test-gpu-optimizers test-ecosystem test-slurm test-wheel

run: .venv/runnable
	$(BIN)/python train.py -m optimizer=pgdot,adam problem=mnist epochs=150

test: .venv/installed
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . site

hooks: .venv/installed
	$(BIN)/pre-commit install

test-slow: .venv/installed
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup -m "slow and not exhaustive"

test-stuck: .venv/ecosystem/installed
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not cuda" tests/stuck tests/released
	.venv/ecosystem/bin/python -m pytest -q -n 2 --dist loadfile -m exhaustive tests/ecosystem/test_*.py

test-cuda: .venv/installed
	PYTHONPATH=tests $(BIN)/pytest -q -p support.emulated_cuda -m cuda

test-gpu: .venv/installed
	$(BIN)/python -c '$(NEEDS_A_GPU)'
	$(BIN)/pytest -q -m "cuda or triton"
	$(BIN)/python scripts/benchmark_gpu.py

# With any Python that has torch and pytest. It installs nothing.
test-gpu-optimizers:
	$(PYTHON) -c '$(NEEDS_A_GPU)'
	PYTHONPATH=src $(PYTHON) -m pytest -q --noconftest -m triton tests/optim/backend/test_gpu_kernel.py
	PYTHONPATH=src $(PYTHON) scripts/benchmark_gpu.py --steps 0

test-ecosystem: .venv/ecosystem/installed
	.venv/ecosystem/bin/python -m pytest -q -n 2 --dist loadfile tests/ecosystem/test_*.py

test-slurm: .venv/installed
	scripts/local_slurm.sh $(BIN)/pytest -q -m slurm tests/sweep/test_slurm.py

test-wheel: .venv/installed
	scripts/check_wheel.sh

# Without --no-compile, pip spends minutes on bytecode for modules that are never imported.
.venv/runnable: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -e .
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -e '.[dev]'
	touch .venv/runnable $@

# A layer over .venv: where transformers is installed, importing Lightning takes twice as long.
.venv/ecosystem/installed: .venv/installed
	$(BIN)/python -m venv .venv/ecosystem
	$(BIN)/python -c '$(PACKAGES)' > "$$(.venv/ecosystem/bin/python -c '$(PACKAGES)')/base.pth"
	.venv/ecosystem/bin/pip install --quiet --no-compile -e '.[ecosystem]'
	touch $@

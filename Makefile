PYTHON ?= python3
BIN := .venv/bin
# Else every process that a test starts compiles torch's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-thorough test-gpu test-lowest test-arm test-windows lint docs bench

demo: .venv/installed-demo
	$(BIN)/python examples/demo.py

test: .venv/installed-dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal

test-thorough: .venv/installed-dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal -m thorough

# It installs nothing, and takes the Python that has the machine's own torch.
test-gpu:
	$(PYTHON) -m pytest -q tests/cuda --needs-gpu
	$(PYTHON) -m benchmarks.gpu_times

# Its environment lies inside .venv, and two jobs must not make that folder at once.
test-lowest: | $(BIN)/python
	PYTHON=$(PYTHON) .ci/lowest

test-arm: | $(BIN)/python
	.ci/arm

test-windows: | $(BIN)/python
	.ci/windows

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks
	$(BIN)/python -m benchmarks report

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@

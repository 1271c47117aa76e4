PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs wheel-check

demo: .venv/installed
	$(BIN)/qiskit-nonmarkov run --backend fake_brussels --qubit 49 --seed 1

test: .venv/installed-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-docs
	$(BIN)/sphinx-build -W --keep-going -E -q docs docs/_build/html

# Installs a wheel into a new environment, and runs the main job outside the checkout.
wheel-check: .venv/installed
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder" build' EXIT && \
	$(BIN)/pip wheel -q --no-deps -w "$$folder" . && $(PYTHON) -m venv "$$folder/env" && \
	(cd "$$folder" && env/bin/pip install -q ./*.whl && \
	env/bin/qiskit-nonmarkov run --backend fake_brussels --qubit 49 --out out && test -s out/report.html)

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/installed-%: .venv/installed
	$(BIN)/pip install -q -e ".[$*]"
	touch $@

PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2
MAIN_JOB := qiskit-nonmarkov run --backend fake_pittsburgh --qubit 83 --realistic --seed 1

# One line for each step; the installer's own output is shown only if it fails.
quietly = @printf '%s ' $(1); \
	($(2)) >.venv/install.log 2>&1 & job=$$!; \
	while kill -0 $$job 2>/dev/null; do printf .; sleep 2; done; \
	wait $$job && echo ' done' || { echo ' failed'; cat .venv/install.log; exit 1; }

.PHONY: demo test lint docs install-check oldest
demo: .venv/installed
	$(BIN)/$(MAIN_JOB)

test: .venv/installed-test
	$(PYTEST) --dist worksteal -rfEs

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-docs .venv/installed-test
	$(BIN)/sphinx-build -W --keep-going -E -q docs docs/_build/html
	$(PYTEST) tests/manual.py

# Runs the main job in a new environment outside the checkout: from a wheel, then from the last commit.
install-check: .venv/installed
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder" build' EXIT && \
	$(BIN)/pip wheel -q --no-deps -w "$$folder" . && $(PYTHON) -m venv "$$folder/env" && \
	(cd "$$folder" && for source in ./*.whl "git+file://$(CURDIR)"; do \
		env/bin/pip install -q "$$source" && env/bin/$(MAIN_JOB) --out out && \
		test -s out/report.html && rm -r out && env/bin/pip uninstall -qy qiskit-nonmarkov || exit 1; \
	done)

# The lower ends of pyproject.toml, beside IQM's client. These tests need no snapshot of a newer device.
OLDEST := iqm-client==36.0.0 qiskit==2.1.2 qiskit-aer==0.17.2 qiskit-ibm-runtime==0.45.1
OLDEST_TESTS := acquire compatibility experiments/test_experiments.py framework/test_stock.py
oldest:
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder" build' EXIT && $(PYTHON) -m venv "$$folder" && \
	"$$folder/bin/pip" install -q ".[all]" $(OLDEST) hypothesis pytest pytest-xdist && \
	"$$folder/bin/python" -c "import h5netcdf, iqm.qiskit_iqm, xarray" && \
	OPENBLAS_NUM_THREADS=1 "$$folder/bin/pytest" -q -n 2 $(OLDEST_TESTS:%=tests/%)

.venv/installed: pyproject.toml
	@mkdir -p .venv
	$(call quietly,'Creating the environment .venv',$(PYTHON) -m venv .venv)
	$(call quietly,'Installing Qiskit and this package (a few minutes the first time)',$(BIN)/pip install -e .)
	@touch $@

.venv/installed-%: .venv/installed
	$(call quietly,'Installing the tools for $*',$(BIN)/pip install -e ".[$*]")
	@touch $@

PYTHON ?= python3
BIN := .venv/bin

# The tests that compile few kernels and train little.
QUICK := learnfbp tests/test_geometry.py tests/test_memory.py tests/test_metrics.py tests/data tests/evaluation \
	tests/filters/test_windows.py tests/filters/test_from_the_scan.py tests/operators/test_accuracy.py \
	tests/operators/test_fourier.py tests/models/test_saving.py tests/models/test_spectral.py \
	$(patsubst %,tests/scans/test_%.py,angles formats mismatch odd_input reading sharing streaming volumes) \
	tests/cli/test_experiment.py::test_train_then_evaluate tests/test_documents.py::test_links_lead_somewhere

.PHONY: demo test quick lint docs benchmark

demo: .venv/base
	$(BIN)/learnfbp train

test: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4

quick: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 $(QUICK)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/dev
	$(BIN)/sphinx-build --fail-on-warning --keep-going --quiet --conf-dir docs/site --doctree-dir build/doctrees . build/site

benchmark: .venv/dev
	$(BIN)/python scripts/benchmark.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --editable .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --editable '.[dev]'
	touch $@ .venv/base

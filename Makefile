# Each target makes the virtual environment that it needs, so it works alone on a fresh clone.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench bench-real bench-planted bench-sparse bench-models bench-quick paper clean

demo: $(VENV)/.has-demo
	$(BIN)/gpucpd demo

# Two test processes with one BLAS thread each: the tensors are small.
test: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 -q $(PYTEST_ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint docker/*Dockerfile*

# In parts, so that each takes under 20 minutes.
bench: bench-real bench-planted bench-sparse bench-models

bench-sparse: $(VENV)/.has-bench
	$(BIN)/python -m bench --only sparse --out bench/results/sparse $(BENCH_ARGS)

bench-models: $(VENV)/.has-bench
	$(BIN)/python -m bench --only losses,validation --out bench/results/models $(BENCH_ARGS)

bench-real: $(VENV)/.has-bench
	$(BIN)/python -m bench --only real --out bench/results/real $(BENCH_ARGS)

bench-planted: $(VENV)/.has-bench
	$(BIN)/python -m bench --only speed,kernels,reliability,stack,constrained,large,tables \
		--out bench/results/planted $(BENCH_ARGS)

bench-quick: $(VENV)/.has-bench
	$(BIN)/python -m bench --quick
	GPUCPD_BENCH_SIZE=40 $(BIN)/python -m pytest -q bench/test_kernels.py --benchmark-max-time=0.1
	$(BIN)/python -m bench.paper --quick

paper: $(VENV)/.has-bench
	$(BIN)/python -m bench.paper

clean:
	rm -rf $(VENV) bench/results build dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

PYTHON ?= python3
BIN := .venv/bin
DEMO := checkpoints/demo
# Most of the installed modules are never imported, and compiling them all takes minutes.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable

.PHONY: setup demo lint pytest test docs gpu-check

setup: .venv/installed

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/extras: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[ja,neural,parquet,datasets,plot,tensorboard,wandb,mlflow,optuna,joblib,submitit,dev]'
	touch .venv/core $@

# KenLM takes minutes to compile, so that is done while the rest is installed.
.venv/wheels: | $(BIN)/pip
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir .venv/built kenlm
	mv .venv/built $@

.venv/installed: .venv/extras | .venv/wheels
	$(INSTALL) '.[peers]' --find-links .venv/wheels
	touch $@

.venv/docs: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[docs]'
	touch .venv/core $@

demo: .venv/core
	$(BIN)/ebmt train data=tatoeba checkpoint=$(DEMO)
	$(BIN)/ebmt evaluate data=tatoeba checkpoint=$(DEMO) samples=8

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Two processes of one thread fill two cores. tests/systems/test_machines.py starts more threads.
pytest: setup
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

test:
	$(MAKE) --jobs 2 lint pytest

# Run as a module, mkdocs finds docs/hooks on Python's path.
docs: .venv/docs
	$(BIN)/python -m mkdocs build --strict

# It installs nothing, as a GPU node is often offline.
gpu-check:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) benchmarks/gpu_check.py $(DATA:%=--data=%) $(OPTIONS)

PYTHON ?= python3
BIN := .venv/bin
DEMO := checkpoints/demo

.PHONY: setup demo lint test

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[ja,neural,tensorboard,optuna,joblib,submitit,dev,peers]'
	touch $@

demo: setup
	$(BIN)/ebmt train data=tatoeba checkpoint=$(DEMO)
	$(BIN)/ebmt evaluate data=tatoeba checkpoint=$(DEMO) samples=8

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

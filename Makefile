PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet -c constraints.txt

.PHONY: install demo test lint benchmark

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) -e .
	touch $@

.venv/.tools: .venv/.installed
	$(INSTALL) -e ".[test,dev]"
	touch $@

demo: .venv/.installed
	$(BIN)/mfl-games solve pursuit --q neural --out pursuit.safetensors
	$(BIN)/mfl-games play pursuit pursuit.safetensors --episodes 200 --out pursuit.gif

test: .venv/.tools
	$(BIN)/pytest -q -n 2

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/.tools
	$(BIN)/python -m scripts.benchmark

ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := .venv/Scripts
else
PYTHON ?= python3
BIN := .venv/bin
endif

CHECK := import platform, sys; sys.version_info >= (3, 11) or sys.exit("mfl-games needs Python \
	3.11 or later, and this is %s. Name another, as in: make PYTHON=python3.12" \
	% platform.python_version())
# A .venv is of no use if its Python is too old or gone, or if it was moved or half built.
USABLE := $(shell { $(BIN)/python -c '$(CHECK)' && $(BIN)/pip --version; } >/dev/null 2>&1 && echo yes)

# Some platforms have no wheel of a pinned version. CI must test the pins, so it never falls back.
PIP := $(BIN)/python -m pip install --quiet
install_project = $(PIP) -c constraints.txt -e $(1) || { test -z "$$CI" \
	&& echo "The pinned versions did not install. Trying any that pyproject.toml allows." \
	&& $(PIP) -e $(1); }
# Named, since a comma would end an argument of call.
TOOLS := ".[test,dev]"

.PHONY: install demo test test-accuracy test-slow lint benchmark figures new-venv

install: .venv/.installed

new-venv:
	@command -v $(firstword $(PYTHON)) >/dev/null \
		|| { echo "There is no $(PYTHON). Name Python 3.11 or later, as in: make PYTHON=python3.12"; exit 1; }
	@$(PYTHON) -c '$(CHECK)'
	$(PYTHON) -m venv --clear .venv

.venv/.installed: pyproject.toml constraints.txt $(if $(USABLE),,new-venv)
	@echo "Installing into .venv"
	@$(call install_project,.)
	@touch $@

.venv/.tools: .venv/.installed
	@echo "Installing the tools for tests and lint"
	@$(call install_project,$(TOOLS))
	@touch $@

demo: .venv/.installed
	$(BIN)/mfl-games solve pursuit --solver ag --q neural --out pursuit.safetensors
	$(BIN)/mfl-games play pursuit pursuit.safetensors --episodes 200 --out pursuit.gif

test: .venv/.tools
	$(BIN)/pytest -q -n 2

test-accuracy: .venv/.tools
	$(BIN)/pytest -q -n 2 -m accuracy

test-slow: .venv/.tools
	$(BIN)/pytest -q -n 2 -m slow

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/.installed
	@$(call install_project,".[benchmark]")
	$(BIN)/python -m scripts.figures --again speed defaults parts finite peers

figures: .venv/.installed
	@$(call install_project,".[benchmark]")
	$(BIN)/python -m scripts.figures

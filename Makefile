PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard degas_zmq/*/*.[ch] degas_zmq/*/csrc/*.[ch])

.PHONY: demo test lint

demo: $(VENV)/.installed
	"$(BIN)/degas-zmq" solve configs/demo.toml

test: $(VENV)/.installed-dev
	PATH="$(BIN):$$PATH" "$(BIN)/pytest" -n auto $(PYTEST_FLAGS)

lint: $(VENV)/.installed-dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(BUILD_INPUTS) | $(VENV)/pyvenv.cfg
	"$(BIN)/pip" install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: $(BUILD_INPUTS) | $(VENV)/pyvenv.cfg
	"$(BIN)/pip" install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed

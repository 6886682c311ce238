PYTHON ?= python3
VENV ?= .venv
OLDEST_VENV ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/degas-zmq/oldest
BIN := $(abspath $(VENV))/bin
OLDEST_BIN := $(abspath $(OLDEST_VENV))/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard degas_zmq/*/*.[ch] degas_zmq/*/csrc/*.[ch])

.PHONY: demo test test-oldest lint

demo: $(VENV)/.installed
	"$(BIN)/degas-zmq" solve configs/demo.toml

test: $(VENV)/.installed-dev
	PATH="$(BIN):$$PATH" "$(BIN)/pytest" -n auto $(PYTEST_FLAGS)

# The same tests, with every dependency at the lowest version that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv "$(OLDEST_VENV)"
	"$(OLDEST_BIN)/python" .ci/oldest.py > "$(OLDEST_VENV)/oldest.txt"
	"$(OLDEST_BIN)/pip" install --quiet --constraint "$(OLDEST_VENV)/oldest.txt" --editable '.[test]'
	PATH="$(OLDEST_BIN):$$PATH" "$(OLDEST_BIN)/pytest" -n auto $(PYTEST_FLAGS)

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

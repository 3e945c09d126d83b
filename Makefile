PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest --quiet -n logical --maxprocesses 8 --dist loadfile

.PHONY: demo test test-thorough test-slow lint bench

demo: $(VENV)/.installed
	$(BIN)/flightsw run cubesat --out out/demo --overwrite

test: $(VENV)/.installed-test
	$(PYTEST)

test-thorough: $(VENV)/.installed-interop
	$(PYTEST) -m 'thorough and not slow'

test-slow: $(VENV)/.installed-interop
	$(PYTEST) -m slow

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed-test
	$(BIN)/pytest benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-test: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test,stars,cluster,targets]'
	touch $@

$(VENV)/.installed-interop: $(VENV)/.installed-test
	$(BIN)/pip install --quiet --editable '.[interop]'
	touch $@

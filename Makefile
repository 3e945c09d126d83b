PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint bench

demo: $(VENV)/.installed
	$(BIN)/flightsw run spinner --out out/demo --overwrite

test: $(VENV)/.installed-test
	$(BIN)/pytest -n auto --dist loadfile

test-slow: $(VENV)/.installed-test
	$(BIN)/pytest -n auto --dist loadfile -m slow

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
	$(BIN)/pip install --quiet --editable '.[test,stars,cluster]'
	touch $@

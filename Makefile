PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint bench

demo: $(VENV)/.installed
	$(BIN)/dafilter run lorenz63 -o lorenz63.nc --plot lorenz63.png --overwrite

test: lint
	$(BIN)/pytest -n auto --maxprocesses 4

# mypy cannot follow package-dir, so it reads a copy that is laid out as the installed package is.
lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/source && mkdir -p build/source
	cp -Rp dafilter build/source/ && cp -Rp cases models observations build/source/dafilter/
	cd build/source && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache dafilter

bench: $(VENV)/.installed
	$(BIN)/python benchmarks/kmed_update.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ $(VENV)/.installed

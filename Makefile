PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
WHICH = not slow

.PHONY: demo test test-all lint docs bench scores figures clean-cache

demo: $(VENV)/.installed
	$(BIN)/dafilter run lorenz63 -o lorenz63.nc --plot lorenz63.png --overwrite

# Many tests start a process, which without stored bytecode would compile its imports anew.
test: lint
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "$(WHICH)"

test-all:
	$(MAKE) test WHICH=

# mypy and the import check cannot follow package-dir, so they read a copy laid out as installed.
lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/source && mkdir -p build/source
	cp -Rp dafilter build/source/ && cp -Rp cases models observations build/source/dafilter/
	cd build/source && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache dafilter
	cd build/source && $(abspath $(BIN))/lint-imports ../../pyproject.toml --no-cache --no-logo

docs: $(VENV)/.installed-docs
	$(BIN)/python docs/reference/generate.py
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site
	@echo "Open build/site/index.html"

bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/kmed_update.py
	$(BIN)/python benchmarks/small_cycles.py
	$(BIN)/python benchmarks/cycles.py
	$(BIN)/python benchmarks/local_filters.py
	$(BIN)/python benchmarks/large_updates.py
	$(BIN)/python benchmarks/outside_filter.py
	$(BIN)/python benchmarks/first_run.py
	$(BIN)/python benchmarks/memory.py
	$(BIN)/python benchmarks/moving_data.py
	$(BIN)/python benchmarks/restart_files.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/reading.py

# Accuracy over several seeds. Little of dysts and particles is used, so their dependencies are left out.
scores: $(VENV)/.installed-bench
	$(BIN)/python -m pip install --quiet --no-deps dysts==0.96 particles==0.4 joblib
	$(BIN)/python benchmarks/published_scores.py
	$(BIN)/python benchmarks/beyond_lorenz.py
	$(BIN)/python benchmarks/smooth_fields.py
	$(BIN)/python benchmarks/attractors.py
	$(BIN)/python benchmarks/compare_filters.py
	$(BIN)/python benchmarks/learned_radius.py
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/posteriors.py
	$(BIN)/python benchmarks/intervals.py
	$(BIN)/python benchmarks/particle_mcmc.py
	$(BIN)/python benchmarks/learned_sizes.py
	$(BIN)/python benchmarks/corrections.py
	$(BIN)/python benchmarks/river.py
	$(BIN)/python benchmarks/oceans.py
	$(BIN)/python benchmarks/dapper_scores.py

figures: $(VENV)/.installed
	$(BIN)/python docs/figures/draw.py

clean-cache:
	find dafilter models observations -name '*.nb[ic]' -delete

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@ $(VENV)/.installed

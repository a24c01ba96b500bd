# Every target builds the environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := $(VENV)-oldest
ACCURACY := sweep false_alarms coefficients intervals gaps hard_cases hunt imputation \
	visits surveys treatment answers departures deployment censoring
# These run R too: every_cell, wide_gaps and cox need mice, and small_trials needs mmrm.
BESIDE_R := every_cell wide_gaps small_trials cox

.PHONY: demo actg test test-oldest lint notebooks docs install-check replicate bench \
	accuracy beside-r clean

demo: $(VENV)/has-package
	@$(BIN)/python examples/demo.py

actg: $(VENV)/has-package
	@$(BIN)/python examples/actg.py

test: $(VENV)/has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

# The oldest versions have wheels for Python 3.10 and 3.11 only.
test-oldest: $(OLDEST)/has-test
	$(OLDEST)/bin/python -m pytest -q -n auto --maxprocesses 4

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/has-dev
	$(BIN)/python vignettes/execute.py

docs: $(VENV)/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict
	@echo "The manual is at build/site/index.html"

install-check: $(VENV)/has-dev
	bash .ci/install-check $(BIN)/python

replicate: $(VENV)/has-plot
	$(BIN)/python -m benchmarks.replicate

bench: $(VENV)/has-package
	$(BIN)/python -m benchmarks.speed

accuracy: $(VENV)/has-test
	for name in $(ACCURACY); do $(BIN)/python -m benchmarks.$$name || exit 1; done
	for part in robustness odds; do $(BIN)/python -m benchmarks.responses $$part 500 || exit 1; done

beside-r: $(VENV)/has-test
	for name in $(BESIDE_R); do $(BIN)/python -m benchmarks.$$name || exit 1; done

clean:
	rm -rf $(VENV) $(OLDEST) build dist *.egg-info

$(VENV)/has-package: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/has-docs: website/requirements.txt $(VENV)/has-package
	$(BIN)/python -m pip install -q -r $<
	@touch $@

$(VENV)/has-%: $(VENV)/has-package
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@

$(OLDEST)/has-test: setup.cfg
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -nE 's/^ +([a-z-]+)(\[.*\])?>=([0-9.]+)$$/\1==\3/p' setup.cfg > $(OLDEST)/oldest.txt
	$(OLDEST)/bin/python -m pip install -q -c $(OLDEST)/oldest.txt -e ".[test]"
	@touch $@

PYTHON ?= python3
BIN := .venv/bin
# The make of macOS is too old to keep the outputs of parallel jobs apart.
EACH_PART_WHOLE := $(if $(filter output-sync,$(.FEATURES)),--output-sync=target)

.PHONY: install demo test test-inline test-ray test-long test-deploy lint bench docs measure

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e ".[dev]"
	touch $@

demo: install
	$(BIN)/cfisac run demo

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The tests that start Ray mostly wait, so the three parts run side by side. The tests start
# hundreds of processes, and each would compile the package where Python writes no bytecode.
test: install
	$(BIN)/python -m compileall -q cfisac_ray
	$(MAKE) --jobs=3 --keep-going --no-print-directory $(EACH_PART_WHOLE) lint test-inline test-ray

test-inline: install
	$(BIN)/pytest -q -m "not ray and not long" -n 2 --dist worksteal

test-ray: install
	$(BIN)/pytest -q -m "ray and not long"

test-long: install
	$(BIN)/pytest -q -m long

# The image, SLURM, Ray jobs and a cut link, on two test hosts. See docs/clusters.md.
test-deploy: install
	$(BIN)/pytest -v -rsfEP --durations=0 --durations-min=1 tests/deploy

bench: install
	$(BIN)/python -m benchmarks $(ONLY)

# Builds the manual into site/. tests/project/test_docs.py makes the same strict build.
docs: install
	$(BIN)/mkdocs build --strict

# Regenerates the manual's figures, measured tables and reference.
measure: install
	$(BIN)/python -m docs_tools $(ONLY)

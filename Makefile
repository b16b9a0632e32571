PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint bench docs measure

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

# The tests that start Ray run one at a time, after the others.
test: lint
	$(BIN)/pytest -q -m "not ray" -n 2 --dist worksteal
	$(BIN)/pytest -q -m ray

bench: install
	$(BIN)/python -m benchmarks $(ONLY)

# Builds the manual into site/. tests/project/test_docs.py makes the same strict build.
docs: install
	$(BIN)/mkdocs build --strict

# Regenerates the manual's figures, measured tables and reference.
measure: install
	$(BIN)/python -m manual $(ONLY)

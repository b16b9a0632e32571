name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.14"]
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: make test

  # Much of the suite uses POSIX signals, so the other systems run the demo and a part of it.
  laptops:
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
        python: ["3.11", "3.14"]
        include:
          - { os: macos-15-intel, python: "3.13" } # Ray has no wheel here
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install -c constraints.txt -e ".[dev]"
      - run: cfisac run demo
      - run: cfisac run demo --backend inline --out results/inline
      - name: The default back end writes the same table as inline
        run: git diff --no-index --exit-code results/demo/runs.csv results/inline/runs.csv
      - run: python -m pytest -q -n 2 -m "not ray" tests/radio tests/fronthaul tests/protocols
      - run: python -m pytest -q tests/engine/test_time_limits.py -k "without_a_signal or own_limit"

"""Helpers that many test files share."""

from pathlib import Path

import pytest

import cfisac_ray

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT.parent / "shared" / "reference"


def reference(name):
    """A file of the authors' reference data, which is not part of this project."""
    path = REFERENCE / name
    if not path.exists():
        pytest.skip(f"the reference file {name} is not in ../shared/reference")
    return path


def run_inline(*protocols, **scenario):
    """Run protocols (names, classes or tables) in this process, with no report."""
    return cfisac_ray.run({"protocols": list(protocols), **scenario}, backend="inline")

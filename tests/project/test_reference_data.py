"""A comparison with the reference data may skip on a laptop, and never in CI."""

import re

import pytest
from support import ROOT, reference


@pytest.mark.parametrize(("required", "outcome"), [("", pytest.skip), ("1", pytest.fail)])
def test_missing_reference_data_fails_where_it_is_required(monkeypatch, required, outcome):
    monkeypatch.setenv("CFISAC_REQUIRE_REFERENCE", required)
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception), match="absent") as raised:
        reference("absent.npz")
    assert raised.type is outcome.Exception


def test_ci_requires_it_and_no_test_looks_for_it_in_another_way():
    assert "export CFISAC_REQUIRE_REFERENCE=1" in (ROOT / ".ci" / "run").read_text()
    for path in (ROOT / "tests").rglob("test_*.py"):
        assert not re.search(r"\bREFERENCE\b", path.read_text(encoding="utf-8")), path

"""Installed away from the checkout, the package still has its scenarios and templates."""

import os
import subprocess
import sys

import pytest
from support import ROOT

PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
OFFLINE = ["--quiet", "--no-index", "--no-deps", "--no-build-isolation"]


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_installed_copy_runs_a_built_in_scenario(tmp_path, way):
    if way == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, "-w", tmp_path, ROOT], check=True)
        (source,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        source = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this copy is not a git checkout")
    site = tmp_path / "site"
    subprocess.run([*PIP, "install", *OFFLINE, "--target", site, source], check=True)

    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}, "check": True}
    code = "from cfisac_ray.scenario.loading import *; print(built_in_scenarios()['demo'])"
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert found.stdout.startswith(str(site))
    flags = ["--backend", "inline", "--set", "drops=2", "--set", 'protocols=["splitopt"]']
    subprocess.run([site / "bin" / "cfisac", "run", "demo", *flags], **options)
    assert "splitopt" in (tmp_path / "results/demo/report.html").read_text(encoding="utf-8")

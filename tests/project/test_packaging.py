"""Installed away from the checkout, the package still has its scenarios and templates."""

import os
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from support import ROOT

PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
OFFLINE = ["--quiet", "--no-index", "--no-deps", "--no-build-isolation"]


@pytest.mark.parametrize("way", ["wheel", pytest.param("git", marks=pytest.mark.long)])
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
    code = "from cfisac_ray.study.scenario.loading import *; print(built_in_scenarios()['demo'])"
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert found.stdout.startswith(str(site))
    flags = ["--backend", "inline", "--set", "drops=2", "--set", 'protocols=["splitopt"]']
    subprocess.run([site / "bin" / "cfisac", "run", "demo", *flags], **options)
    assert "splitopt" in (tmp_path / "results/demo/report.html").read_text(encoding="utf-8")
    if way == "wheel":  # this scenario names a file of examples/
        flags = ["--backend", "inline", "--set", "drops=1", "--no-report"]
        subprocess.run([site / "bin" / "cfisac", "run", "stragglers", *flags], **options)


@pytest.mark.parametrize(
    ("system", "machine", "python", "has_ray"),
    [
        ("linux", "x86_64", "3.11", True),
        ("linux", "aarch64", "3.14", True),
        ("darwin", "arm64", "3.14", True),
        ("win32", "AMD64", "3.13", True),
        ("darwin", "x86_64", "3.13", False),
        ("win32", "ARM64", "3.13", False),
        ("linux", "x86_64", "3.15", False),
    ],
)
def test_ray_is_required_only_where_it_has_a_wheel(system, machine, python, has_ray):
    platform = {"sys_platform": system, "platform_machine": machine, "python_version": python}

    def applying(lines):
        parsed = (Requirement(line) for line in lines if line and not line.startswith("#"))
        return [each for each in parsed if not each.marker or each.marker.evaluate(platform)]

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = applying(project["dependencies"])
    assert ("ray" in {each.name for each in required}) == has_ray
    pins = applying((ROOT / "constraints.txt").read_text().splitlines())
    for each in required:
        (pin,) = (pin for pin in pins if pin.name.lower().replace("_", "-") == each.name)
        assert str(pin.specifier).removeprefix("==") in each.specifier

"""The files for other systems, checked by those systems' own linters."""

import subprocess

from hosts import needs
from support import ROOT


@needs("actionlint")
def test_the_github_workflow():
    subprocess.run(["actionlint", ROOT / ".github/workflows/tests.yml"], check=True)


@needs("shellcheck")
def test_the_shell_scripts():
    subprocess.run(["shellcheck", ROOT / "slurm/run.sh", ROOT / ".ci/run"], check=True)

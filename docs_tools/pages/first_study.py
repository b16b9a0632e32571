"""The output and the figure of docs/first-study.md."""

from contextlib import chdir
from tempfile import TemporaryDirectory

from click.testing import CliRunner

from cfisac_ray.cli import main
from docs_tools.registry import part
from docs_tools.studies import keep_image
from docs_tools.text import code, fill

PAGE = "docs/first-study.md"


def _table(command: str) -> str:
    done = CliRunner().invoke(main, f"{command} --backend inline", catch_exceptions=False)
    return code(done.stdout.partition("\nResults:")[0], "text")


@part
def overhead_of_a_new_protocol() -> None:
    with TemporaryDirectory() as folder, chdir(folder):
        CliRunner().invoke(main, "new mine", catch_exceptions=False)
        fill(PAGE, "table", _table("run mine.toml --no-report"))
        fill(PAGE, "overhead", _table("overhead mine.py:Mine --set fronthaul.topology=chain"))
        with open("results/overhead-Mine/figures/overhead.png", "rb") as png:
            keep_image(png, "first-study")

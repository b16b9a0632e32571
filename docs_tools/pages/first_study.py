"""The output and the figure of docs/first-study.md, and the README's output of the demo."""

from click.testing import CliRunner

from cfisac_ray.cli import main
from docs_tools.registry import part
from docs_tools.studies import keep_figure, printed_table, run
from docs_tools.text import ROOT, code, fill

PAGE, SCENARIO = "docs/first-study.md", "examples/first_study.toml"


@part
def demo() -> None:
    results = run("demo")
    fill(PAGE, "demo", printed_table(results))
    command = ["trace", str(results.path), "--protocol", "splitopt"]
    trace = CliRunner().invoke(main, command, catch_exceptions=False).stdout
    fill(PAGE, "trace", code(trace, "text"))


@part
def sensing_against_floor() -> None:
    results = run(SCENARIO)
    fill(PAGE, "scenario", code((ROOT / SCENARIO).read_text("utf-8"), "toml"))
    fill(PAGE, "table", printed_table(results))
    keep_figure(results, "sensing", "first-study")

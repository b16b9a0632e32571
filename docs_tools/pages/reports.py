"""The figures of the four examples of `[[report.plots]]`."""

from docs_tools import studies, text
from docs_tools.registry import part

EXAMPLES = {
    "worst_user_cdf": "worst-user",
    "outage_curve": "outage",
    "score_against_error": "coverage",
    "convergence": "convergence",
}


@part
def example_plots() -> None:
    for example, figure in EXAMPLES.items():
        path = f"examples/{example}.toml"
        studies.keep_figure(studies.run(path), figure, f"plot-{figure}")
        source = (text.ROOT / path).read_text("utf-8")
        text.fill("docs/reports.md", figure, text.code(source, "toml"))

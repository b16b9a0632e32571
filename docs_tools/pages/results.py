"""The example of `[[report.plots]]`, and its figure."""

from docs_tools import studies, text
from docs_tools.registry import part

EXAMPLE = "examples/worst_user_cdf.toml"


@part
def example_plot() -> None:
    studies.keep_figure(studies.run(EXAMPLE), "worst-user", "plot-worst-user")
    source = (text.ROOT / EXAMPLE).read_text("utf-8")
    text.fill(
        "docs/results.md",
        "worst-user",
        text.code(source[source.index("[[report.plots]]") :], "toml"),
    )

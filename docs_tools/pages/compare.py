"""The table of tracks, and the chart on the README's first screen."""

import io

from cfisac_ray.cli.compare.other_rankings import ranking_of
from cfisac_ray.cli.compare.page import gap_chart
from cfisac_ray.cli.compare.ranking import Edition, Ranking
from cfisac_ray.cli.compare.tracks import TRACKS
from cfisac_ray.report.style import report_style
from docs_tools import studies, text
from docs_tools.registry import part

PAGE = "docs/compare.md"


def _ranking(name: str) -> Ranking:
    return ranking_of(Edition(name, TRACKS[name].version), studies.run(TRACKS[name].scenario()))


@part
def tracks() -> None:
    rows = [
        [f"`{each.name}`", each.version, each.description, each.settings["drops"]]
        for each in TRACKS.values()
    ]
    text.fill(PAGE, "tracks", text.table(["Track", "Version", "Network", "Drops"], rows))


@part
def gap_vs_bytes() -> None:
    ranking, png = _ranking("urban"), io.BytesIO()
    with report_style():
        chart = gap_chart(ranking)
        (chart.wide or chart.figure).savefig(png, format="png", dpi=200)
    studies.keep_image(png, "gap-vs-bytes")

"""The built-in protocols' ranking on one track, and the chart on the README's first screen."""

import io
from functools import cache

from cfisac_ray.cli.compare import tables
from cfisac_ray.cli.compare.other_rankings import ranking_of
from cfisac_ray.cli.compare.page import gap_chart
from cfisac_ray.cli.compare.ranking import Edition, Ranking
from cfisac_ray.cli.compare.tracks import TRACKS
from cfisac_ray.report.style import report_style
from docs_tools import studies, text
from docs_tools.registry import part

PAGE = "docs/compare.md"


@cache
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
def rankings() -> None:
    table = tables.ranking_table(_ranking("urban"))
    rows = [[place.replace("*", r"\*"), f"`{label}`", *rest] for place, label, *rest in table.rows]
    text.fill(PAGE, "ranking-urban", f"{text.table(table.header, rows)}\n\n{table.caption}")


@part
def gap_vs_bytes() -> None:
    ranking, png = _ranking("urban"), io.BytesIO()
    with report_style():
        chart = gap_chart(ranking)
        (chart.wide or chart.figure).savefig(png, format="png", dpi=200)
    studies.keep_image(png, "gap-vs-bytes")

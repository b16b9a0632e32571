"""The report of a comparison, and its chart of gap against wire bytes."""

from collections.abc import Iterator, Sequence
from math import isfinite
from pathlib import Path

import numpy as np

from cfisac_ray.cli.compare import tables
from cfisac_ray.cli.compare.ranking import Ranking
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Note, Unsuited, attempt
from cfisac_ray.report.build import write_page
from cfisac_ray.report.canvas import Curve, Panel, Scale
from cfisac_ray.report.names import column_name
from cfisac_ray.report.style import GUIDE, WIDE_IN, WIDTH_IN, Styles, report_style
from cfisac_ray.report.summary import warnings_of


def write_report(folder: Path, rankings: Sequence[Ranking], plug_ins: Sequence[str]) -> Path:
    """`plug_ins` are labels."""
    studies = {each.edition.track: each.study.results.scenario for each in rankings}
    with report_style():
        return write_page(
            folder,
            ((x.edition.track, block) for x in rankings for block in _blocks(x, plug_ins)),
            description=f"{', '.join(plug_ins) or 'The built-in protocols'} on fixed tracks",
            extent=tables.HOW_TO_READ,
            packages=next(iter(studies.values()))["provenance"].get("packages", {}),
            settings={
                name: {key: each for key, each in study.items() if key != "provenance"}
                for name, study in studies.items()
            },
        )


def _blocks(ranking: Ranking, plug_ins: Sequence[str]) -> Iterator[Block]:
    yield from map(Note, warnings_of(ranking.study))
    yield tables.ranking_table(ranking)
    yield attempt(f"the chart of {ranking.edition.track}", gap_chart, ranking)
    for label in plug_ins:
        if any(variant.label == label for variant in ranking.study.variants):
            yield tables.differences_table(ranking, label)


def gap_chart(ranking: Ranking) -> Chart:
    if not ranking.has_gaps:
        raise Unsuited("no bound holds over a slot")
    caption = (
        f"{ranking.study.results.scenario.get('description', '')}. Lower and further left is "
        "better. Bars are 95% intervals, and the dashed line joins the protocols that no other "
        "beats on both axes. Those with no rank stand in a strip above, at their wire bytes."
    )
    name, panels = f"gap-vs-bytes-{ranking.edition.track}", _panels(ranking)
    heights = [0.45, 1.7][-len(panels) :]
    narrow, wide = (
        canvas.figure_of(panels, 1, 0.5 + sum(heights), width_in, height_ratios=heights)
        for width_in in (WIDTH_IN, WIDE_IN)
    )
    for figure in (narrow, wide) if len(panels) > 1 else ():
        figure.axes[0].set(yticks=[], facecolor="#f3f3f3")
    return Chart(name, "Gap against wire bytes", caption, narrow, wide)


def _panels(ranking: Ranking) -> list[Panel]:
    """The strip, if any protocol has no rank, and the gaps."""
    drawn = [each for each in ranking.standings if isfinite(each.wire_bytes)]
    entries = Styles(ranking.variants).lines([each.variant for each in drawn])
    served = "met" if ranking.has_floor else "served"
    ranked: list[Curve] = []
    unranked: list[Curve] = []
    for each, (name, look) in zip(drawn, entries, strict=True):
        look |= {"linestyle": "none", "markersize": 8 if look["marker"] == "*" else 5.2}
        if each.served_share < 1:
            name += f" ({words.share(each.served_share)} {served})"
        if each.rank:
            ranked.append(Curve(name, look, [each.wire_bytes], *np.transpose([each.gap_db])))
        else:
            unranked.append(Curve(name, look, [each.wire_bytes], [len(unranked)]))
    if front := sorted((x.wire_bytes, x.gap_db.value) for x in drawn if x.is_unbeaten):
        corners = np.transpose([*front, (max(x.wire_bytes for x in drawn), front[-1][1])])
        ranked.append(Curve("unbeaten", GUIDE | {"drawstyle": "steps-post", "zorder": 1}, *corners))
    score = column_name(ranking.score).title.replace("Minimum e", "E")
    x = Scale(ranking.cost_title, is_log=True)
    strip = Panel(x, Scale("No\nrank", limits=(len(unranked), -1)), unranked)
    gaps = Panel(x, Scale(f"{score} below\n{ranking.best} ({ranking.unit})"), ranked)
    return [panel for panel in (strip, gaps) if panel.curves]

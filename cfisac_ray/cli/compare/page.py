"""The report of a comparison, and its chart of gap against wire bytes."""

from collections.abc import Iterator, Sequence
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cfisac_ray.cli.compare import tables
from cfisac_ray.cli.compare.ranking import Ranking, Standing
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Note, Unsuited, attempt
from cfisac_ray.report.build import write_page
from cfisac_ray.report.names import column_name
from cfisac_ray.report.style import GREY, WIDE_IN, WIDTH_IN, Styles, report_style
from cfisac_ray.report.summary import warnings_of

_FRONT: dict[str, Any] = {"color": "#999999", "linewidth": 0.8, "linestyle": (0, (3, 2))}
_ROW_IN = 0.11  # of the strip above the chart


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
    yield attempt(f"the chart of {ranking.edition.track}", gap_chart, ranking)
    yield tables.ranking_table(ranking)
    for label in plug_ins:
        if any(variant.label == label for variant in ranking.study.variants):
            yield tables.differences_table(ranking, label)


def gap_chart(ranking: Ranking) -> Chart:
    if not ranking.has_gaps:
        raise Unsuited("no bound holds over a slot")
    name, styles = ranking.edition.track, Styles(ranking.study.variants)
    caption = (
        f"{ranking.study.results.scenario.get('description', '')}. Lower and further left is "
        "better. Bars are 95% intervals, and the dashed line joins the protocols "
        "that no other beats on both axes."
    )
    narrow, wide = (_figure(ranking, styles, width) for width in (WIDTH_IN, WIDE_IN))
    return Chart(f"gap-vs-bytes-{name}", "Gap against wire bytes", caption, narrow, wide)


def _figure(ranking: Ranking, styles: Styles, width_in: float) -> Figure:
    """Protocols with no rank stand in a strip above the others, at their wire bytes."""
    drawn = [each for each in ranking.standings if isfinite(each.wire_bytes)]
    unranked = [each for each in drawn if each.rank is None]
    rows = _strip_rows(unranked)
    heights = [_ROW_IN * (max(rows) + 2)] if unranked else []
    heights.append(1.6 if width_in == WIDTH_IN else 1.9)
    figure, (*strip, axes) = canvas.panels(
        len(heights), 1, 0.5 + sum(heights), width_in, sharex=True, height_ratios=heights
    )
    entries = []
    looks = styles.lines([each.variant for each in drawn])
    for each, (name, style) in zip(drawn, looks, strict=True):
        style |= {"linestyle": "none", "markersize": 8 if style["marker"] == "*" else 5.2}
        if each.rank is None:
            strip[0].plot(each.wire_bytes, rows[unranked.index(each)], **style)
        else:
            axes.plot(each.wire_bytes, each.gap_db.value, **style)
        share = f" ({words.share(each.served_share)})" * (each.served_share < 1)
        entries.append((name + share, style))
    _gap_axis(axes, ranking)
    for each, (_, style) in zip(drawn, entries, strict=True):
        if each.rank is not None:
            low, high = np.clip([each.gap_db.low, each.gap_db.high], *axes.get_ylim())
            axes.vlines(each.wire_bytes, low, high, style["color"], linewidth=0.7)
    canvas.log_axis(axes, "x", [each.wire_bytes for each in drawn])
    axes.set_xlabel("Wire bytes per run, on all links")
    _draw_front(axes, ranking)
    if strip:
        cause = "Floor missed" if ranking.has_floor else "No signal or score"
        extent = "some drop" if ranking.is_aged else "half of the drops or more"
        strip[0].set_title(f"{cause} in {extent}", color=GREY)
        strip[0].set(ylim=(max(rows) + 0.9, -0.9), yticks=[], facecolor="#f3f3f3")
        strip[0].spines[:].set_visible(False)
        strip[0].tick_params(length=0)
    is_partial = any(each.served_share < 1 for each in drawn)
    meaning = "In brackets: the share of " + ("floors met" if ranking.has_floor else "scored runs")
    canvas.legend(figure, entries, title=meaning * is_partial)
    return figure


def _strip_rows(standings: Sequence[Standing]) -> list[int]:
    """The first row in which each one's marker hides no other."""
    places, rows = [np.log10(1 + each.wire_bytes) for each in standings], list[int]()
    for place in places:
        taken = {row for other, row in zip(places, rows, strict=False) if abs(other - place) < 0.2}
        rows.append(min(set(range(len(places))) - taken))
    return rows


def _gap_axis(axes: Axes, ranking: Ranking) -> None:
    gaps = [value for each in ranking.standings if each.rank for value in each.gap_db]
    top = max([1, *filter(isfinite, gaps)])
    title = column_name(ranking.objective.maximises).title.replace("Minimum e", "E")
    best = "level 4" if ranking.is_uplink else "the optimum"
    axes.set(ylim=(-0.07 * top, 1.07 * top), ylabel=f"{title} below\n{best} ({ranking.unit})")


def _draw_front(axes: Axes, ranking: Ranking) -> None:
    front = sorted((x.wire_bytes, x.gap_db.value) for x in ranking.standings if x.is_unbeaten)
    if front:
        corners = [*front, (axes.get_xlim()[1], front[-1][1])]
        axes.plot(*np.transpose(corners), drawstyle="steps-post", zorder=1, **_FRONT)

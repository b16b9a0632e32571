"""Fronthaul load against the network's size: the `overhead` and `busiest-link` figures."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from cfisac_ray.report import link_costs
from cfisac_ray.report.blocks import Block, Chart, Unsuited, attempt
from cfisac_ray.report.curves import Curves, curve_figure, curves_along
from cfisac_ray.report.names import key_name
from cfisac_ray.report.quantities import SINR, main_scores
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import Study

_SIZES = ("network.aps", "network.antennas", "network.users")


def overhead(study: Study, styles: Styles) -> Iterator[Block]:
    for curves in _against_sizes(study):
        yield attempt(f"the overhead against {curves.key}", _overhead_chart, curves, styles)


def busiest_link(study: Study, styles: Styles) -> Iterator[Block]:
    for curves in _against_sizes(study):
        yield attempt(f"the busiest link against {curves.key}", _link_chart, curves, styles)


def _overhead_chart(curves: Curves, styles: Styles) -> Chart:
    columns = [link_costs.BUSIEST, link_costs.CS, *main_scores(curves.variants)]
    figure = curve_figure(curves, styles, columns, str(key_name(curves.key)), paired=True)
    caption = "Wire bytes of one run in both directions, on the busiest link and on all links of "
    caption += f"the CS, and the scores that they buy. {curves.caption(columns)}"
    name = curves.key.removeprefix("network.")
    return Chart(f"overhead-{name}", f"Overhead against {curves.key}", caption, figure)


def _link_chart(curves: Curves, styles: Styles) -> Chart:
    columns = [link_costs.BUSIEST, SINR, "fronthaul_time_s"]
    figure = curve_figure(curves, styles, columns, str(key_name(curves.key)))
    caption = "Wire bytes of one run on the link that carries most, the SINR that they buy, and "
    caption += f"the virtual time that the run takes. {curves.caption(columns)}"
    name = curves.key.removeprefix("network.")
    return Chart(f"busiest-link-{name}", f"Busiest link against {curves.key}", caption, figure)


def _against_sizes(study: Study) -> list[Curves]:
    found = [curves_along(study.distinct, key) for key in _SIZES if key in study.sweep_keys]
    if not any(curves.lines for curves in found):
        raise Unsuited(f"it needs scored runs from a sweep over one of {', '.join(_SIZES)}")
    with_costs = partial(link_costs.with_link_costs, study)
    return [
        replace(curves, lines=[list(map(with_costs, line)) for line in curves.lines])
        for curves in found
        if curves.lines
    ]

"""Fronthaul load against the network's size: the `overhead` and `busiest-link` figures."""

from collections.abc import Iterator

from cfisac_ray.report import canvas
from cfisac_ray.report.blocks import Block, Chart, Unsuited
from cfisac_ray.report.curves import Curves, curve_figure, curves_along
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import Study

_SIZES = {"network.aps": "APs", "network.antennas": "Antennas per AP", "network.users": "Users"}


def overhead(study: Study, styles: Styles) -> Iterator[Block]:
    for curves in _against_sizes(study):
        columns = ["busiest_link_bytes", "cs_bytes", *canvas.measured(curves.variants)]
        across = 2 if len(columns) == 4 else 1
        figure = curve_figure(curves, styles, columns, _SIZES[curves.key], across)
        caption = "Bytes of one run in both directions, on the busiest link and on all links of "
        caption += f"the CS, and the scores that they buy. {curves.caption}"
        name = curves.key.removeprefix("network.")
        yield Chart(f"overhead-{name}", f"Overhead against {curves.key}", caption, figure)


def busiest_link(study: Study, styles: Styles) -> Iterator[Block]:
    for curves in _against_sizes(study):
        columns = canvas.measured(
            curves.variants, ["busiest_link_bytes", canvas.SINR, "fronthaul_time_s"]
        )
        figure = curve_figure(curves, styles, columns, _SIZES[curves.key])
        caption = "Bytes of one run on the link that carries most, the SINR that they buy, and "
        caption += f"the virtual time that the run takes. {curves.caption}"
        name = curves.key.removeprefix("network.")
        yield Chart(f"busiest-link-{name}", f"Busiest link against {curves.key}", caption, figure)


def _against_sizes(study: Study) -> list[Curves]:
    found = [curves_along(study.distinct, key) for key in _SIZES if key in study.sweep_keys]
    if not any(curves.lines for curves in found):
        raise Unsuited(f"it needs scored runs from a sweep over one of {', '.join(_SIZES)}")
    return [curves for curves in found if curves.lines]

"""The time that each node spent in its own code."""

from collections.abc import Iterator

import pandas as pd

from cfisac_ray.errors import InputError
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Unsuited
from cfisac_ray.report.canvas import Curve, Panel, Scale
from cfisac_ray.report.style import Entry, Styles
from cfisac_ray.report.variants import Study, Variant, held_settings

_MOST_ROWS = 20
#: By the start of a node's name.
_KINDS: dict[str, Entry] = {
    "ap": ("each AP", {"marker": "|", "color": "#0072B2", "markersize": 7}),
    "rx": ("each receive AP", {"marker": "v", "color": "#009E73", "mfc": "none"}),
    "cs": ("CS", {"marker": "s", "color": "black", "mfc": "none"}),
}


def compute_times(study: Study, styles: Styles) -> Iterator[Block]:
    variants = study.shown[:_MOST_ROWS]
    try:
        times = [_seconds_per_run(study, variant) for variant in variants]
    except InputError:  # no result depends on that file, so the report does without it
        raise Unsuited("timings.csv is missing or damaged") from None
    rows, curves = list(zip(styles.lines(variants), times, strict=True)), []
    for kind, (name, look) in _KINDS.items():
        if points := [(x, row) for (row, _), own in rows for x in own.filter(regex=f"^{kind}")]:
            curves.append(Curve(name, look | {"linestyle": "none"}, *zip(*points, strict=True)))
    if not curves:
        raise Unsuited("no run was scored, or the folder is older than these measurements")
    caption = (
        "Measured on the machines that ran the study, so it differs from one run to the next. "
        "Each mark is a node's median over the batches of drops. The few steps that load a "
        "solver are left out, so a study of very few drops comes out too low."
    )
    caption += held_settings(variants) + words.left_out(len(study.shown) - _MOST_ROWS, "more row")
    panels = [Panel(Scale("Compute time per run (s)", is_log=True), Scale(""), curves)]
    height_in = 0.6 + 0.19 * len(variants)
    yield canvas.chart("compute", "Compute time of each node", caption, panels, height_in=height_in)


def _seconds_per_run(study: Study, variant: Variant) -> pd.Series:
    """By the node's column of timings.csv."""
    batches = study.tables.of("timings", variant.facts, [])
    runs = (batches.last_drop - batches.first_drop + 1) * variant.facts["realizations"]
    seconds = batches.filter(regex=r"^[^.]*_compute_s$").div(runs, axis=0)
    medians = seconds.dropna(axis=1, how="all").median()
    return medians[medians > 0]

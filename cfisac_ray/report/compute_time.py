"""The time that each node spent in its own code."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cfisac_ray.errors import InputError
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Chart, Unsuited
from cfisac_ray.report.style import Entry, Styles
from cfisac_ray.report.variants import Study, Variant, held_settings

_SUFFIX = "_compute_s"
_MOST_ROWS = 20
#: By the start of a node's name: what the legend calls it, its marker, and its shift in a row.
_KINDS: dict[str, tuple[str, dict[str, Any], float]] = {
    "ap": ("each AP", {"marker": "|", "color": "#0072B2", "markersize": 6}, -0.12),
    "rx": ("each receive AP", {"marker": "v", "color": "#009E73", "mfc": "none"}, 0.0),
    "cs": ("CS", {"marker": "s", "color": "black", "markersize": 3.5}, 0.12),
}


def compute_times(study: Study, styles: Styles) -> Iterator[Block]:
    variants = study.shown[:_MOST_ROWS]
    try:
        times = [seconds_per_run(study, variant) for variant in variants]
    except InputError:  # no result depends on that file, so the report does without it
        raise Unsuited("timings.csv is missing or damaged") from None
    if not any(map(len, times)):
        raise Unsuited("no run was scored, or the folder is older than these measurements")
    figure, (axes,) = canvas.panels(height_in=0.6 + 0.19 * len(variants))
    entries: list[Entry] = []
    for kind, (name, look, shift) in _KINDS.items():
        points = [
            (seconds, row + shift)
            for row, by_node in enumerate(times)
            for node, seconds in by_node.items()
            if str(node).startswith(kind)
        ]
        if points:
            entries.append((name, look | {"linestyle": "none"}))
            axes.plot(*np.transpose(points), **entries[-1][1])
    canvas.log_axis(axes, "x", np.concatenate(times), 4, unit="s")
    names = [words.short(name, 24) for name, _ in styles.lines(variants)]
    axes.set_yticks(range(len(variants)), names)
    axes.set(xlabel="Compute time per run", ylim=(len(variants) - 0.5, -0.5))
    canvas.legend(figure, entries)
    caption = (
        "Measured on the machines that ran the study, so it differs from one run to the next. "
        "Each mark is a node's median over the batches of drops. The few steps that load a "
        "solver are left out, so a study of very few drops comes out too low."
    )
    caption += held_settings(variants) + words.left_out(len(study.shown) - _MOST_ROWS, "more row")
    yield Chart("compute", "Compute time of each node", caption, figure)


def seconds_per_run(study: Study, variant: Variant) -> pd.Series:
    """By the node's name."""
    batches = study.tables.of("timings", variant.facts, [])
    runs = (batches.last_drop - batches.first_drop + 1) * variant.facts["realizations"]
    columns = [name for name in batches if name.endswith(_SUFFIX) and "." not in name]
    medians = batches[columns].div(runs, axis=0).dropna(axis=1, how="all").median()
    return medians[medians > 0].rename(lambda name: name.removesuffix(_SUFFIX))

"""The values that nodes recorded in the first drop."""

from collections.abc import Iterator

import pandas as pd

from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Block, Note
from cfisac_ray.report.canvas import Curve, Panel, Scale
from cfisac_ray.report.style import SPARE_COLOURS, Styles
from cfisac_ray.report.variants import Study

_MOST_VARIANTS, _MOST_TRACES = 4, 6


def recorded_traces(study: Study, styles: Styles) -> Iterator[Block]:
    traces = {each: study.first_drop("samples/traces.parquet", each) for each in study.shown}
    traced = [variant for variant, rows in traces.items() if len(rows)]
    for variant in traced[:_MOST_VARIANTS]:
        panels = [_panel(name, rows) for name, rows in traces[variant].groupby("name", sort=False)]
        caption = f"{variant}, drop 0, at up to {len(SPARE_COLOURS)} nodes."
        caption += words.left_out(len(panels) - _MOST_TRACES, "more trace")
        if (traces[variant].value.abs() > canvas.LARGEST_DRAWN).any():
            caption += f" Values beyond ±{canvas.LARGEST_DRAWN:g} are not drawn."
        title = f"Recorded by {variant.label}"
        yield canvas.chart(f"traces-{variant.number}", title, caption, panels[:_MOST_TRACES])
    if rest := traced[_MOST_VARIANTS:]:
        yield Note(f"samples/traces.parquet also has the traces of {', '.join(map(str, rest))}.")


def _panel(name: str, rows: pd.DataFrame) -> Panel:
    """Residuals, and other values that span decades, get a logarithmic axis."""
    by_node = rows.groupby("node", sort=False)
    curves = [
        Curve(node, {"color": colour, "marker": "."}, own["round"], own.value)
        for colour, (node, own) in zip(SPARE_COLOURS, by_node, strict=False)
    ]
    positive = rows.value[rows.value > 0]
    least_span = 1 if any(word in name.lower() for word in ("resid", "error", "change")) else 30
    is_log = rows.value.min() >= 0 and positive.max() / least_span > positive.min()
    return Panel(Scale("Round"), Scale(words.short(name, 20), is_log), curves)

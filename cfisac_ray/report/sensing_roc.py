"""ROC curves, from the statistic that the CS declared in each look."""

from collections.abc import Sequence

import numpy as np

from cfisac_ray.arrays import Booleans, Real
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Chart, Unsuited
from cfisac_ray.report.canvas import Curve, Panel, Scale
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import MAX_LINES, Study, Variant

#: In a large study, a curve starts at this many false alarms, since fewer say little of the rate.
_LEAST_FALSE_ALARMS = 10
_POINTS = 200


def roc(statistics: Real, is_present: Booleans) -> tuple[Real, Real]:
    """The rates of false alarm and of detection, as one threshold on the statistic falls."""
    quiet, loud = np.sort(statistics[~is_present]), np.sort(statistics[is_present])
    least = min(_LEAST_FALSE_ALARMS, max(len(quiet) // 1000, 1))
    counts = np.unique(np.geomspace(least, len(quiet), _POINTS).round().astype(int))
    levels = np.unique(quiet[-counts])[::-1]
    false_alarms, detections = (1 - each.searchsorted(levels) / len(each) for each in (quiet, loud))
    return false_alarms, detections


def roc_curves(study: Study, variants: Sequence[Variant], styles: Styles) -> Chart:
    shown, curves = variants[:MAX_LINES], []
    for variant, (name, look) in zip(shown, styles.schemes(shown), strict=True):
        columns = ["statistic", "present", "detected"]
        rows = study.tables.of("looks", variant.facts, columns)
        statistics, is_present, detected = (rows[name].to_numpy() for name in columns)
        if is_present.all() or not is_present.any() or np.isnan(statistics).any():
            continue
        if variant.scheme == "bit":
            look["linestyle"] = "none"
        else:
            curves.append(Curve(name, look | {"marker": "none"}, *roc(statistics, is_present)))
        declared = [detected[~is_present].mean()], [detected[is_present].mean()]
        curves.append(Curve(name, look | {"zorder": 3}, *declared))
    if not curves:
        raise Unsuited("they need looks with and without a target, and declare()'s statistics")
    x, y = Scale("False-alarm rate", is_log=True), Scale("Detection rate", limits=(0, 1.02))
    caption = (
        "Each curve moves one threshold over the stored statistics of all looks, so both rates are "
        "measured. The marker is what the CS declared. The scheme bit has no curve, since its "
        "receivers would need other thresholds."
    )
    caption += words.left_out(len(variants) - MAX_LINES)
    title = "Receiver operating characteristic"
    return canvas.chart("sensing-roc", title, caption, [Panel(x, y, curves)], height_in=2.6)

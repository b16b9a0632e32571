"""ROC curves, from the statistic that the CS declared in each look."""

from collections.abc import Sequence

import numpy as np

from cfisac_ray.arrays import Booleans, Real
from cfisac_ray.report import canvas, words
from cfisac_ray.report.blocks import Chart, Unsuited
from cfisac_ray.report.style import Styles
from cfisac_ray.report.variants import MAX_LINES, Study, Variant
from cfisac_ray.results.layout import LOOKS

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
    shown = variants[:MAX_LINES]
    figure, (axes,) = canvas.panels(height_in=2.6)
    entries, rates = [], [1.0]
    for variant, (name, style) in zip(shown, styles.schemes(shown), strict=True):
        rows = study.rows(LOOKS, variant, ["statistic", "present", "detected"])
        statistics, is_present, detected = (each.to_numpy() for each in rows.columns)
        if is_present.all() or not is_present.any() or np.isnan(statistics).any():
            continue
        own = detected[~is_present].mean(), detected[is_present].mean()
        if variant.scheme == "bit":
            style = {**style, "linestyle": "none"}
        else:
            false_alarms, detections = roc(statistics, is_present)
            axes.plot(false_alarms, detections, **{**style, "marker": "none"})
            rates.append(false_alarms[0])
        axes.plot(*own, zorder=3, **style)
        entries.append((name, style))
        rates.append(own[0] or 1.0)
    if not entries:
        raise Unsuited("they need looks with and without a target, and declare()'s statistics")
    canvas.log_axis(axes, "x", rates, unit=None)
    axes.set(xlabel="False-alarm rate", ylabel="Detection rate", xlim=(None, 1), ylim=(0, 1.02))
    canvas.legend(figure, entries)
    caption = (
        "Each curve moves one threshold over the stored statistics of all looks, so both rates are "
        "measured. The marker is what the CS declared. The scheme bit has no curve, since its "
        "receivers would need other thresholds."
    )
    caption += words.left_out(len(variants) - MAX_LINES)
    return Chart("sensing-roc", "Receiver operating characteristic", caption, figure)

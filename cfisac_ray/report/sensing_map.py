"""One drop: where the target was in each look, where the CS put it, and the bound's ellipse."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from cfisac_ray.arrays import Real
from cfisac_ray.report import canvas
from cfisac_ray.report.blocks import Chart, Unsuited
from cfisac_ray.report.network_map import KINDS, draw_places
from cfisac_ray.report.one_run import by_role, first_roles, places
from cfisac_ray.report.style import GREY, GUIDE
from cfisac_ray.report.variants import Study, Variant
from cfisac_ray.results.layout import LOOKS, SENSING_TARGETS

_MOST_ERRORS, _MOST_PAIRS = 500, 20
#: A Gaussian in the plane lies within this many standard deviations 95% of the time.
_DEVIATIONS = float(np.sqrt(-2 * np.log(0.05)))
_DOTS: dict[str, Any] = {"linestyle": "none", "markersize": 2.5}
_DETECTED = {**_DOTS, "marker": "o", "color": "#0072B2", "markeredgewidth": 0}
_MISSED = {**_DOTS, "marker": "x", "color": GREY, "markeredgewidth": 0.5}
_TARGET = {**KINDS["target"][1], "linestyle": "none", "markersize": 5}
_ELLIPSE: dict[str, Any] = {"color": "black", "linewidth": 0.9}


def sensing_map(study: Study, variants: Sequence[Variant]) -> Chart:
    """Of the scheme that locates best. With a known position, there is nothing to locate."""
    if not (searching := [each for each in variants if each.facts["sensing"]["search_m"]]):
        raise Unsuited("the target's position is known, with sensing.search_m = 0")
    if not (searching := [each for each in searching if not each.facts["sensing"].get("track")]):
        raise Unsuited("under sensing.track, the square moves")
    variant = min(
        searching, key=lambda each: np.nan_to_num(each.mean("position_rmse_m"), nan=np.inf)
    )
    looks, targets = (
        study.first_drop(name, variant, realization=0, target=0)
        for name in (LOOKS, SENSING_TARGETS)
    )
    looks = looks[looks.present & looks.estimate_x_m.notna()].head(_MOST_ERRORS)
    if looks.empty:
        raise Unsuited("no look of drop 0 had a target with an estimate")
    target, half_side = targets.iloc[0], variant.facts["sensing"]["search_m"]
    cue = np.array([target.cue_x_m, target.cue_y_m])

    figure = canvas.new_figure(height_in=4.9)
    mosaic = figure.subplot_mosaic("NN;SE", height_ratios=(1.65, 1))
    network, square, errors = (mosaic[name] for name in "NSE")
    found = by_role(places(study, variant), first_roles(study, variant))
    entries = draw_places(network, found | {"target": cue[None]})
    outline = cue + half_side * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)])
    for axes in (network, square):
        axes.plot(*outline.T, **GUIDE)
        axes.set(xlabel="x (m)", ylabel="y (m)")
    network.set_aspect("equal", adjustable="datalim")

    true, estimated = looks[["x_m", "y_m"]].to_numpy(), looks[["estimate_x_m", "estimate_y_m"]]
    pairs = np.stack([true, estimated], axis=1)[:_MOST_PAIRS]
    square.add_collection(LineCollection(list(pairs), colors=GREY, linewidths=0.4))
    square.plot(*pairs[:, 0].T, **_TARGET)
    _draw_estimates(square, pairs[:, 1], looks.detected[:_MOST_PAIRS])
    square.set(aspect="equal", title=f"{len(pairs)} looks")

    offsets = estimated.to_numpy() - true
    _draw_estimates(errors, offsets, looks.detected)
    errors.plot(0, 0, **_TARGET)
    entries += [("Search square", GUIDE)]
    entries += [("Estimate, detected", _DETECTED), ("Estimate, missed", _MISSED)]
    reach = np.abs(offsets).max()
    # With several pulses, the bound is not that of one place.
    if has_ellipse := np.isfinite([target.position_bound_m, target.fisher_xx]).all():
        ellipse = _ellipse(target)
        errors.plot(*ellipse.T, **_ELLIPSE)
        entries.append(("Bound, 95%", _ELLIPSE))
        reach = max(reach, min(np.abs(ellipse).max(), 3 * half_side))
    limits = (-1.1 * reach, 1.1 * reach) if reach else (-1, 1)
    errors.set(xlim=limits, ylim=limits, aspect="equal", title=f"{len(looks)} looks")
    errors.set(xlabel="Error in x (m)", ylabel="Error in y (m)")
    canvas.legend(figure, entries)
    caption = (
        f"{variant}, drop 0, target 0. The target is somewhere else in its square in each look. "
        "Left: each estimate is joined to the true position. Right: the estimates as seen from the "
        "target."
    )
    if has_ellipse:
        caption += " The ellipse would hold 95% of them if they were unbiased and met the "
        caption += "Cramér–Rao bound at the cue."
    elif np.isinf(target.position_bound_m):
        caption += " Here the Cramér–Rao bound is infinite, so there is no ellipse."
    return Chart("sensing-map", "The target and its estimates", caption, figure)


def _draw_estimates(axes: Axes, points: Real, detected: pd.Series) -> None:
    is_detected = detected.to_numpy()
    axes.plot(*points[is_detected].T, **_DETECTED)
    axes.plot(*points[~is_detected].T, **_MISSED)


def _ellipse(target: pd.Series) -> Real:
    """(points, 2), around the origin."""
    information = [[target.fisher_xx, target.fisher_xy], [target.fisher_xy, target.fisher_yy]]
    values, axes = np.linalg.eigh(information)
    angle = np.linspace(0, 2 * np.pi, 100)
    return (
        _DEVIATIONS * (np.column_stack([np.cos(angle), np.sin(angle)]) / np.sqrt(values)) @ axes.T
    )

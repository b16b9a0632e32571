"""Targets that move: one receiver's range–Doppler map, and a track over the slots of a drop."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cfisac_ray.report import canvas
from cfisac_ray.report.blocks import Block, Chart, Unsuited, attempt
from cfisac_ray.report.style import GREY, GUIDE
from cfisac_ray.report.variants import Study, Variant
from cfisac_ray.results.layout import LOOKS, SENSING_MAPS, SENSING_TARGETS

#: A map's colours reach this far under the threshold.
_FLOOR_DB = -15
_TRUTH: dict[str, Any] = {"color": "#D55E00", "marker": "+", "linestyle": "none", "markersize": 9}
_PATH: dict[str, Any] = {"color": "black", "linewidth": 0.8}
_CUES: dict[str, Any] = {"color": GREY, "marker": "s", "linestyle": "none", "fillstyle": "none"}
_ESTIMATES: dict[str, Any] = {"color": "#0072B2", "marker": ".", "linestyle": "none"}


def motion(study: Study, variants: Sequence[Variant]) -> Iterator[Block]:
    if pulsed := [each for each in variants if each.facts["sensing"].get("pulses", 1) > 1]:
        yield attempt("the range–Doppler map", _range_doppler, study, pulsed[0])
    if tracking := [each for each in variants if each.facts["sensing"].get("track")]:
        yield attempt("the track", _track, study, tracking[0])


def _range_doppler(study: Study, variant: Variant) -> Chart:
    cells = study.first_drop(SENSING_MAPS, variant)
    if cells.empty:
        raise Unsuited("drop 0 was not sampled, or none of its looks had the target")
    levels = cells.pivot_table("over_threshold_db", index="rate_mps", columns="range_m")
    if min(levels.shape) < 2:
        raise Unsuited("the whole square lies within one step of range")
    figure = canvas.new_figure(height_in=2.6)
    axes = figure.subplots()
    mesh = axes.pcolormesh(levels.columns, levels.index, levels.clip(lower=_FLOOR_DB))
    figure.colorbar(mesh, label="Over the CFAR threshold (dB)")
    axes.plot(cells.true_range_m[0], cells.true_rate_mps[0], **_TRUTH)
    axes.set(xlabel="Length of the path (m)", ylabel="Its rate of growth (m/s)")
    axes.grid(visible=False)
    canvas.legend(figure, [("Target", _TRUTH)])
    caption = (
        f"{variant}, drop 0, look {cells.look[0]}: the strongest transmitter's map at the first "
        "receiver, before any rounding. Other peaks come from the other transmitters, which send "
        "the same streams."
    )
    return Chart("range-doppler", "A range–Doppler map", caption, figure)


def _track(study: Study, variant: Variant) -> Chart:
    looks, targets = (
        study.first_drop(name, variant, target=0) for name in (LOOKS, SENSING_TARGETS)
    )
    if looks.empty:
        raise Unsuited("no slot of drop 0 was sensed")
    figure = canvas.new_figure(height_in=4.2)
    ground, errors = figure.subplots(2, height_ratios=(2, 1))
    ground.plot(looks.x_m, looks.y_m, **_PATH)
    ground.plot(targets.cue_x_m, targets.cue_y_m, **_CUES)
    ground.plot(looks.estimate_x_m, looks.estimate_y_m, **_ESTIMATES)
    ground.set(xlabel="x (m)", ylabel="y (m)")
    ground.set_aspect("equal", adjustable="datalim")
    distances = np.hypot(looks.estimate_x_m - looks.x_m, looks.estimate_y_m - looks.y_m)
    errors.plot(looks.realization, distances, **_ESTIMATES)
    errors.plot(targets.realization, targets.position_bound_m, **GUIDE)
    errors.set(xlabel="Slot", ylabel="Error (m)", ylim=(0, None))
    entries = [("Target", _PATH), ("Cue", _CUES), ("Estimate", _ESTIMATES)]
    canvas.legend(figure, [*entries, ("Bound of one look", GUIDE)])
    caption = (
        f"{variant}, drop 0, target 0, which was missed in {(~looks.detected).sum()} of "
        f"{len(looks)} slots. A filter uses the earlier looks too, so it may beat the bound of one."
    )
    return Chart("sensing-track", "A target's track", caption, figure)

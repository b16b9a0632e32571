"""Scores what the CS declared in one run against the truth of each look, beside the bounds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.arrays import Booleans, Complex, Real
from cfisac_ray.nodes.sensing import Declaration
from cfisac_ray.phases.sensing.nature import Run
from cfisac_ray.radio.scores import to_db
from cfisac_ray.radio.sensing import bounds
from cfisac_ray.radio.sensing.cube import RangeDoppler, toward_cues
from cfisac_ray.radio.sensing.draws import Targets
from cfisac_ray.radio.sensing.matching import match
from cfisac_ray.radio.sensing.scene import squares_holding
from cfisac_ray.radio.sensing.settings import SensingSettings
from cfisac_ray.radio.sensing.view import View

#: With several pulses, the SCNR is the mean over the states of the first so many looks.
_LOOKS_OF_SCNR = 50

Columns = Mapping[str, Any]


class Scored(NamedTuple):
    run: dict[str, float]
    targets: Columns
    looks: Columns
    map: Columns


class _Judged(NamedTuple):
    """By look and true target, whichever form the CS declared in."""

    detected: Booleans  # (looks, Q); under a list, for an absent target: a false alarm
    estimates: Real  # (looks, Q, 4); NaN where there is none
    statistics: Real  # (looks, Q)
    #: Of lists alone, by look.
    gospa_m: Real
    missed: Real
    false: Real


def score(
    run: Run, precoders: Complex, settings: SensingSettings, declared: list[Declaration]
) -> Scored:
    truth, view = run.truth(len(declared)), View.of_echoes(run.true_scene(), precoders)
    is_list = any(each.is_list for each in declared)
    judged = _as_lists(truth, declared, settings) if is_list else _by_cue(declared)
    is_present, errors = truth.is_present, judged.estimates - truth.states
    is_empty = ~is_present
    if not is_list:  # where squares overlap, a cue that answers for another's target is right
        places = np.where(is_present[..., None], truth.states[..., :2], np.inf)
        is_empty &= ~squares_holding(view.scene, places)
    is_located = is_present & ~np.isnan(errors[..., 0])
    distances = np.linalg.norm(errors[is_located, :2], axis=-1)
    has_pulses = settings.pulses > 1
    moves = has_pulses or settings.track
    targets, bounded = _in_motion(view, truth, is_located) if moves else _at_cues(view)
    # Rates and errors are over the looks of all targets together.
    scores = bounded | {
        "scnr_db": targets["scnr_db"].min(),
        "measured_detection": _mean(judged.detected[is_present]),
        "measured_false_alarm": _mean(judged.detected[is_empty]),
        "position_rmse_m": np.sqrt(_mean(np.square(distances))),
        "position_p95_m": float(np.percentile(distances, 95)) if distances.size else np.nan,
        "velocity_rmse_mps": np.sqrt(_mean(np.square(errors[is_located, 2:]).sum(axis=-1))),
        "gospa_m": _mean(judged.gospa_m),
        "missed_targets": _mean(judged.missed),
        "false_targets": _mean(judged.false),
        "looks_with_target": is_present.sum(),
        "looks_without_target": is_empty.sum(),
        "located_targets": is_located.sum(),
    }
    cues = view.scene.cues
    targets |= {"target": np.arange(len(cues)), "cue_x_m": cues[:, 0], "cue_y_m": cues[:, 1]}
    shows_map = has_pulses and run.is_sampled and is_present[:, 0].any()
    shown = _map(run, view, settings, truth) if shows_map else {}
    return Scored(scores, targets, _looks(truth, judged), shown)


def _by_cue(declared: list[Declaration]) -> _Judged:
    detected, positions, statistics, *_ = zip(*declared, strict=True)
    estimates = np.pad(np.array(positions), [(0, 0), (0, 0), (0, 2)], constant_values=np.nan)
    return _Judged(np.array(detected), estimates, np.array(statistics, float), *np.zeros((3, 0)))


def _as_lists(truth: Targets, declared: list[Declaration], settings: SensingSettings) -> _Judged:
    """A look is a false alarm if it has an entry that no target accounts for.

    A weak target's entry can be anywhere in its square. Beyond the cut-off that is a miss and a
    false target, but no threshold could have prevented it, so it is no false alarm.
    """
    cutoff_m = settings.cutoff_m
    reach_m = cutoff_m + np.sqrt(8) * settings.search_m
    shape = truth.is_present.shape
    nothing = np.full((*shape, 4), np.nan), np.full(shape, np.nan)
    judged = _Judged(np.zeros(shape, bool), *nothing, *np.zeros((3, len(declared))))
    for look, (is_entry, positions, _, velocities, *_) in enumerate(declared):
        unknown = np.full_like(positions, np.nan)
        found = np.hstack([positions, unknown if velocities is None else velocities])[is_entry]
        present = np.flatnonzero(truth.is_present[look])
        places = truth.states[look, present, :2], found[:, :2]
        targets, entries, gospa_m = match(*places, cutoff_m)
        judged.gospa_m[look] = gospa_m
        judged.missed[look] = len(present) - len(targets)
        judged.false[look] = len(found) - len(entries)
        is_false_alarm = len(found) > len(match(*places, reach_m).entries)
        judged.detected[look] = ~truth.is_present[look] & is_false_alarm
        judged.detected[look, present[targets]] = True
        judged.estimates[look, present[targets]] = found[entries]
    return judged


def _at_cues(view: View) -> tuple[dict[str, Any], dict[str, float]]:
    """The columns of the targets and of the run, with each target alone and at its cue."""
    cues = [(cue[None, :2], square) for square, cue in enumerate(view.scene.cues)]
    fisher = np.array([bounds.fisher(view, cue, np.array([square])) for cue, square in cues])
    bound_m = np.sqrt([bounds.least_variances(each).sum() for each in fisher])
    targets = {
        "scnr_db": to_db(np.array([bounds.scnr(view, *each).sum() for each in cues])),
        "position_bound_m": bound_m,
        "fisher_xx": fisher[:, 0, 0],
        "fisher_xy": fisher[:, 0, 1],
        "fisher_yy": fisher[:, 1, 1],
    }
    return targets, {"position_bound_m": bound_m.max()}


def _in_motion(
    view: View, truth: Targets, is_located: Booleans
) -> tuple[dict[str, Any], dict[str, float]]:
    """The same, as root mean squares at the true states of the targets that were located."""
    variances = np.full((*is_located.shape, 2), np.nan)  # of the position, and of the velocity
    size = view.scene.state_size
    for look in np.flatnonzero(is_located.any(axis=1)):
        present = np.flatnonzero(truth.is_present[look])
        states = truth.states[look, present, :size]
        least = bounds.least_variances(bounds.fisher(view, states, present))
        variances[look, present, : size // 2] = least.reshape(len(present), -1, 2).sum(axis=-1)
    squares, first = range(is_located.shape[1]), truth.states[:_LOOKS_OF_SCNR]
    scnr = [bounds.scnr(view, first[:, q], q).sum(axis=1).mean() for q in squares]
    targets, run = {"scnr_db": to_db(np.array(scnr))}, {}
    for kind, name in enumerate(("position_bound_m", "velocity_bound_mps")):
        targets[name] = np.sqrt([_mean(variances[is_located[:, q], q, kind]) for q in squares])
        run[name] = np.sqrt(_mean(variances[is_located, kind]))
    return targets, run


def _mean(values: Real) -> float:
    return float(values.mean()) if values.size else np.nan


def _looks(truth: Targets, judged: _Judged) -> Columns:
    look, target = np.indices(truth.is_present.shape).reshape(2, -1)
    states = np.where(truth.is_present[..., None], truth.states, np.nan)
    columns = {
        "look": look,
        "target": target,
        "present": truth.is_present.ravel(),
        "detected": judged.detected.ravel(),
        "statistic": judged.statistics.ravel(),
    }
    for at, name in enumerate(("x_m", "y_m", "vx_mps", "vy_mps")):
        columns[name] = states[..., at].ravel()
        columns[f"estimate_{name}"] = judged.estimates[..., at].ravel()
    return columns


def _map(run: Run, view: View, settings: SensingSettings, truth: Targets) -> Columns:
    """The first receiver's strongest map, in the first look that has the first target."""
    scene, look = view.scene, int(truth.is_present[:, 0].argmax())
    maps = RangeDoppler(scene, 0, toward_cues(scene, view.precoders))
    shares = maps.shares(run.echoes(view.precoders, settings, [0], True).echo(look, 0))[0]
    transmitter, state = shares.max(axis=(1, 2)).argmax(), truth.states[look, 0]
    lengths, gradients = scene.lengths(scene.points(state[None]))
    ranges, rates = np.meshgrid(maps.ranges[0, transmitter], maps.rates, indexing="ij")
    threshold = maps.threshold(scene.false_alarm, len(scene.receivers))
    return {
        "look": np.full(ranges.size, look),
        "range_m": ranges.ravel(),
        "rate_mps": rates.ravel(),
        "over_threshold_db": to_db(shares[transmitter].ravel() / threshold),
        "true_range_m": np.full(ranges.size, lengths[0, 0, transmitter]),
        "true_rate_mps": np.full(ranges.size, gradients[0, 0, transmitter] @ state[2:]),
    }

"""Small studies that sense, and the reference model's view of them."""

import importlib.util
import sys
from functools import cache

import numpy as np
from support import reference

import cfisac_ray
from cfisac_ray.radio.sensing.draws import RunKey, draw_symbols, scene_of
from cfisac_ray.study.scenario.plan import make_plan

SCHEMES = ("raw", "beam", "energy", "matched", "statistic", "bit")
SMALL = {
    "drops": 1,
    "protocols": ["local_rzf"],
    "network": {"aps": 6, "receive_aps": 3, "antennas": 3, "users": 2, "false_alarm": 0.1},
    "channel": {"model": "umi", "layout": "grid", "snapshots": 6, "radar_cross_section_m2": 5},
    "sensing": {"scheme": "raw", "looks": 20, "clutter_db": -40, "residue_db": -40},
}


def keys(**given):
    """Dotted keys, from keywords with two underscores for a dot."""
    return {name.replace("__", "."): value for name, value in given.items()}


def sense(scheme="raw", out=None, **overrides):
    """A list of schemes is swept."""
    key = "sweep.sensing.scheme" if isinstance(scheme, tuple | list) else "sensing.scheme"
    overrides = {key: scheme, **keys(**overrides)}
    return cfisac_ray.run(SMALL, out, overrides=overrides, backend="inline", report=False)


def first_scene(streams=3, **overrides):
    """That of the first run of `sense`, with its drop."""
    point = make_plan(SMALL, keys(**overrides)).sweep_points[0]
    scenario, drop = point.scenario, point.source.drop(point.scenario.seed, 0)
    scene = scene_of(drop, scenario.channel, scenario.sensing, scenario.network.false_alarm)
    return scene.with_symbols(draw_symbols(RunKey(scenario.seed, 0, 0), scene, streams)), drop


@cache
def reference_model():
    spec = importlib.util.spec_from_file_location("sensing_model", reference("sensing/model.py"))
    model = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(model)
    return model


def standard_errors(events, chance):
    """How far the share of events is from its chance."""
    return (np.mean(events) - chance) / np.sqrt(chance * (1 - chance) / len(events))

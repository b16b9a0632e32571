"""What emulated sensing costs, against a plain NumPy model of it."""

import tempfile
from functools import partial
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np

from benchmarks.harness import Figure, Figures, Settings, command, flags, reference_model
from benchmarks.warm_study import timed
from cfisac_ray.study.scenario.loading import load_scenario

SCENARIO, ROWS, LOOKS = "sensing-vs-bytes", 8, 200
PULSED = "position-vs-bytes"


def sensing(settings: Settings) -> Figures:
    """Three drops of `sensing-vs-bytes` inline, against a NumPy model that sends no messages, in
    CPU time."""
    if (model := reference_model("sensing")) is None:
        return
    drops = settings.size(3, 1)
    scenes = _model_scenes(model, drops)
    measures = (
        lambda: timed(SCENARIO, overrides={"drops": drops, "sample_drops": 0}).cpu_s,
        partial(_model_seconds, model, scenes, locates_all=True),
        partial(_model_seconds, model, scenes, locates_all=False),
    )
    settings.in_turn(*measures, repeats=1)  # loads what they need
    ours, theirs, least = np.array(settings.in_turn(*measures))
    yield Figure("a run of 200 looks, inline", 1e3 * ours / (ROWS * drops), "ms")
    yield Figure("a run of 200 looks, the model", 1e3 * theirs / (ROWS * drops), "ms")
    yield Figure("inline over the model", ours / theirs, at_most=2)
    yield Figure("inline over the model, where that locates only targets", ours / least)


def pulses(settings: Settings) -> Figures:
    """One drop of `position-vs-bytes` under `cube`, inline, against a NumPy model that sends no
    messages and scores nothing, in CPU time."""
    if (model := reference_model("wideband", "wideband_model.py")) is None:
        return
    looks, arrays = settings.size(100, 30), _exported(PULSED, 1)
    scenario = load_scenario(PULSED).document | {"sweep": {}, "drops": 1, "sample_drops": 0}
    overrides = {"sensing.scheme": "cube", "sensing.looks": looks}
    measures = (
        lambda: timed(scenario, overrides=overrides).cpu_s,
        partial(_pulsed_model_seconds, model, arrays, looks),
    )
    settings.in_turn(*measures, repeats=1)
    ours, theirs = np.array(settings.in_turn(*measures))
    yield Figure("a look of 16 pulses, inline", 1e3 * ours / looks, "ms")
    yield Figure("a look of 16 pulses, the model", 1e3 * theirs / looks, "ms")
    yield Figure("inline over the model", ours / theirs, at_most=1.5)


def _pulsed_model_seconds(model: Any, arrays: dict[str, Any], looks: int) -> float:
    """Every other look has a target. The transmitters send noise at their full power."""
    started, rng = process_time(), np.random.default_rng(1)
    places = (arrays[name][0] for name in ("ap_positions", "receiver_positions"))
    signals = model.normal(rng, 8, 8, 64) * np.sqrt(arrays["max_power"] / arrays["noise_power"] / 8)
    cue = arrays["target_positions"][0, 0]
    scene = model.Scene(*places, cue, signals, radar_cross_section_m2=0.73)
    receivers = [model.Receiver(scene, index) for index in range(4)]
    for look in range(looks):
        state = np.array([[*(cue[:2] + rng.uniform(-15, 15, 2)), 8, 6]])
        cubes = [model.normal(rng, *each.shape) for each in receivers]
        for cube, receiver in zip(cubes, receivers, strict=True) if look % 2 else ():
            cube += np.tensordot(model.normal(rng, 1, 8), receiver.atoms(state))
        model.locate(receivers, cubes)
    return process_time() - started


def _exported(scenario: str, drops: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        command("export", scenario, Path(folder, "drops.npz"), *flags(f"drops={drops}"))
        with np.load(Path(folder, "drops.npz")) as file:
            return dict(file)


def _model_scenes(model: Any, drops: int) -> list[dict[str, Any]]:
    """The arguments of its `Scene` in each drop. Which precoders it gets changes no time."""
    arrays = _exported(SCENARIO, drops)
    rng = np.random.default_rng(1)
    return [
        {
            "transmitters": arrays["ap_positions"][drop],
            "receivers": arrays["receiver_positions"][drop],
            "cue": arrays["target_positions"][drop, 0],
            "precoders": model.normal(rng, 8, 8, 7) / np.sqrt(8 * 7),
            "echo_gain": arrays["sensing_gain"][drop, :, 0],
            "noise_power": float(arrays["noise_power"]),
            "symbols": model.seeded_symbols(rng, 7, 20),
            "clutter_db": -40,
            "residue_db": -40,
        }
        for drop in range(drops)
    ]


def _model_seconds(model: Any, scenes: list[dict[str, Any]], locates_all: bool) -> float:
    """It takes all of a run's looks at once. A CS cannot tell which of them have a target."""
    started, rng = process_time(), np.random.default_rng(1)
    for level in ("raw", "beam", "energy", "matched", "statistic", "bit", "raw", "raw"):
        for arguments in scenes:
            scene = model.Scene(**arguments)
            scene.scnr(), model.bound(model.fisher(scene, scene.cue))
            detector = model.Detector(scene, level, 0.01)
            present = scene.echoes(rng, LOOKS // 2, scene.place(rng, LOOKS // 2))
            echoes = np.concatenate([present, scene.echoes(rng, LOOKS // 2)])
            detector.decide(detector.statistics(echoes))
            if level in ("energy", "bit"):
                continue
            located = echoes if locates_all else present
            each = [one.likelihood(one.report(located[:, one.r])) for one in detector.receivers]
            if level == "statistic":
                beliefs = [model.posterior(scene, own) for own in each]
                model.fuse(*map(np.array, zip(*beliefs, strict=True)))
            else:
                model.posterior(scene, sum(each))
    return process_time() - started

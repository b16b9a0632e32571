"""What emulated sensing costs: against a plain NumPy model of it, and as a study grows."""

import importlib.util
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np

from benchmarks.harness import Study, benchmark, repeated, show, show_ratio
from cfisac_ray.study.scenario.loading import load_scenario
from cfisac_ray.study.scenario.plan import make_plan
from cfisac_ray.study.unit import Unit

#: It is no part of this project.
MODEL = Path(__file__).resolve().parents[2] / "shared" / "reference" / "sensing" / "model.py"
DROPS, LOOKS = 3, 200


def example(**sections: Any) -> dict[str, Any]:
    """The built-in scenario, on few drops. Each section's keys are added to its own."""
    document = load_scenario("sensing-vs-bytes").document | {"drops": DROPS, "sample_drops": 0}
    for name, keys in sections.items():
        document[name] = document.get(name, {}) | keys if name != "sweep" else keys
    return document


def processor_seconds(scenario: dict[str, Any]) -> float:
    return Study(scenario).driver_seconds


@contextmanager
def no_warnings() -> Iterator[None]:
    """So few drops hold too few false alarms, which is no matter here."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


@benchmark
def sensing_overhead() -> None:
    """The eight rows of sensing-vs-bytes inline, against a NumPy model that sends no messages."""
    if not MODEL.exists():
        print(f"    skipped: there is no {MODEL}")
        return
    spec = importlib.util.spec_from_file_location("sensing_model", MODEL)
    assert spec and spec.loader
    model = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(model)
    with no_warnings():
        scenes = _model_scenes(model)
        measures = (
            partial(processor_seconds, example()),
            partial(_model_seconds, model, scenes, locates_all=True),
            partial(_model_seconds, model, scenes, locates_all=False),
        )
        ours, theirs, least = (each[1:] for each in repeated(*measures, repeats=4))
    show("a run of 200 looks, inline", ours, "ms", 1e3 / (8 * DROPS))
    show("a run of 200 looks, the model", theirs, "ms", 1e3 / (8 * DROPS))
    show_ratio("inline over the model", ours, theirs, at_most=2)
    show("inline over the model, where that locates only targets", np.divide(ours, least), "times")


def _model_scenes(model: Any) -> list[dict[str, Any]]:
    """The arguments of its `Scene` in each drop. Which precoders it gets changes no time."""
    plan = make_plan(example())
    rng = np.random.default_rng(1)
    return [
        {
            "transmitters": drop.positions.aps,
            "receivers": drop.positions.receivers,
            "cue": drop.positions.targets[0],
            "precoders": model.normal(rng, 8, 8, 7) / np.sqrt(8 * 7),
            "echo_gain": drop.echo_gain[:, 0],
            "noise_power": drop.noise_power,
            "symbols": model.seeded_symbols(rng, 7, 20),
            "clutter_db": -40,
            "residue_db": -40,
        }
        for drop in Unit(plan.sweep_points[0], range(DROPS), [], []).draw().drops
        if drop.positions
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


@benchmark
def sensing_growth() -> None:
    """Eight times the looks, or the receivers, with eight transmitters: under raw and statistic."""
    common = {"sweep": {"sensing.scheme": ["raw", "statistic"]}}

    def study(looks: int, receivers: int) -> dict[str, Any]:
        network = {"aps": 8 + receivers, "receive_aps": receivers}
        return example(network=network, sensing={"looks": looks}, **common) | {"drops": 1}

    sizes = ((200, 4), (1600, 4), (200, 32))
    with no_warnings():
        measures = [partial(processor_seconds, study(*each)) for each in sizes]
        small, looks, receivers = (each[1:] for each in repeated(*measures, repeats=4))
    # Linear growth gives 8. A quarter more is allowed for what no longer fits the CPU's cache.
    show_ratio("1,600 looks over 200", looks, small, at_most=10)
    show_ratio("32 receivers over 4", receivers, small, at_most=10)

"""What the selector `greedy` costs, against a plain NumPy model of it."""

import tempfile
from pathlib import Path
from time import process_time

import numpy as np

from benchmarks.harness import Figure, Figures, Settings, command, flags, reference_model
from benchmarks.warm_study import timed

LISTENERS, FLOOR_DB = 4, 35


def greedy(settings: Settings) -> Figures:
    """`greedy` on 100 APs with 50 transmitters, 4 listeners, 40 users and 3 targets, in CPU time.
    Ours is a whole inline study with `mr`, and the model only chooses the roles."""
    if (model := reference_model("uplink")) is None:
        return
    aps, drops = settings.size(100, 12), settings.size(3, 1)
    keys = {"drops": drops, "sample_drops": 0, "protocols": '["mr"]', "sweep": "{}"}
    keys |= {"network.aps": aps, "network.receive_aps": LISTENERS, "network.users": 40}
    keys |= {"channel.layout": "random", "selection.transmit_aps": aps // 2}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "drops.npz")
        command("export", "roles", path, *flags(*(f"{key}={x}" for key, x in keys.items())))
        with np.load(path) as file:
            snr = file["max_power"] / file["noise_power"]
            gains = file["large_scale_gain"] * file["H"].shape[-1] * snr
            echoes = file["sensing_gain"] * snr
    overrides = keys | {"protocols": ["mr"], "sweep": {}, "selection.selector": "greedy"}

    def model_seconds() -> float:
        started = process_time()
        for gain, echo in zip(gains, echoes, strict=True):
            model.greedy(gain, echo, aps // 2, LISTENERS, FLOOR_DB)
        return process_time() - started

    timed("roles", overrides=overrides)  # loads what it needs
    measures = (lambda: timed("roles", overrides=overrides).cpu_s, model_seconds)
    ours, theirs = np.array(settings.in_turn(*measures))
    yield Figure("a drop, inline", 1e3 * ours / drops, "ms")
    yield Figure("a drop of the model", 1e3 * theirs / drops, "ms")
    yield Figure("ours over the model", ours / theirs, at_most=0.1)

"""What Ray buys in time, and what it costs in memory."""

from typing import Any

import numpy as np

from benchmarks.harness import Figure, Figures, Settings, command, flags
from benchmarks.warm_study import timed


def packed(settings: Settings) -> Figures:
    """16,000 drops of the demo in two packed groups, against inline. Start-up is the time of a
    study of 100 drops, and the speed-up is that of the 16,000 further ones."""
    yield from _against_inline(settings, 16_000, at_least=1.7, packed=True, groups=2)


def actor_per_node(settings: Settings) -> Figures:
    """4,000 drops of the demo with an actor for each node, against inline, measured as `packed`."""
    yield from _against_inline(settings, 4000, at_least=None, max_actors=4)


def _against_inline(
    settings: Settings, drops: int, at_least: float | None, **options: Any
) -> Figures:
    few, drops = settings.size((100, drops), (2, 200))

    def start_up_and_rest(**options: Any) -> list[float]:
        short, long = (
            timed("demo", overrides={"drops": count}, **options).seconds
            for count in (few, few + drops)
        )
        return [short, long - short]

    timed("demo", overrides={"drops": 1})  # loads the libraries, and compiles the kernels
    inline, on_ray = np.array(
        settings.in_turn(start_up_and_rest, lambda: start_up_and_rest(backend="ray", **options))
    )
    yield Figure("inline", 1e3 * inline[:, 1] / drops, "ms a drop")
    yield Figure("on Ray", 1e3 * on_ray[:, 1] / drops, "ms a drop")
    yield Figure("start-up on Ray", on_ray[:, 0], "s")
    yield Figure("speed-up", inline[:, 1] / on_ray[:, 1], at_least=at_least)
    yield Figure("speed-up with start-up", inline.sum(axis=1) / on_ray.sum(axis=1))


def thousand_aps(settings: Settings) -> Figures:
    """20 drops of JointOpt and both optima on 1,000 APs of 8 antennas with 16 users, in four
    actors, with start-up and the report."""
    aps, drops = settings.size((1000, 20), (10, 1))
    floor = '{name = "centralized", label = "floor", sinr_floor_db = 15}'
    study = flags(
        f"network={{aps = {aps + 1}, users = 16, antennas = 8}}",
        f"drops={drops}",
        f'protocols=["jointopt", "centralized", {floor}]',
    )
    (runs,) = settings.in_turn(lambda: command("run", "demo", *study, "--max-actors", 4))
    yield Figure("time", [each.seconds for each in runs], "s")
    yield Figure("peak of all processes", [each.peak_gb for each in runs], "GB", at_most=4)

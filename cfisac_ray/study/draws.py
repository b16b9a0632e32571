"""`draw`: a scenario's drops as arrays, on which to train or to try an idea."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from cfisac_ray.engine.environment import one_blas_thread
from cfisac_ray.engine.hosts import LocalHosts
from cfisac_ray.errors import InputError
from cfisac_ray.files.formats import require_memory
from cfisac_ray.phases.scores.truth import DropTruth
from cfisac_ray.radio.drop import Positions
from cfisac_ray.radio.world import World
from cfisac_ray.slicing import in_slices
from cfisac_ray.statuses import UNSCORED
from cfisac_ray.study.parts import parts_of, selection_of
from cfisac_ray.study.plugins.kinds import UPLINK
from cfisac_ray.study.scenario import keys
from cfisac_ray.study.scenario.loading import load_scenario
from cfisac_ray.study.scenario.plan import make_plan
from cfisac_ray.study.scenario.schema import Scenario
from cfisac_ray.study.scenario.sweep_point import SweepPoint

#: A sweep over any other key meets the same drops at each of its points.
_DRAWN_BY = ("seed", "realizations", "network", "channel", "time", "selection")


class Draws:
    """The attributes of a score's `truth`. Those of a whole drop are gathered when first read."""

    def __init__(self, worlds: Sequence[World]) -> None:
        self._truths = [
            DropTruth(drop, known, world.streams).of_run(0, drop.channel[0], {})
            for world in worlds
            for drop, known in zip(world.drops, world.knowledge, strict=True)
        ]
        first, rows = worlds[0], np.concatenate([each.antenna_channel for each in worlds])
        self.channel = np.concatenate([each.channel for each in worlds])
        self.estimate = np.concatenate([each.estimate for each in worlds])
        self.user_channels = rows.reshape(*rows.shape[:3], -1, first.user_antennas, rows.shape[-1])
        self.noise_power, self.max_power = first.noise_power, first.max_power
        self.streams = first.streams

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        setattr(self, name, self._stacked([getattr(each, name) for each in self._truths]))
        return getattr(self, name)

    def _stacked(self, by_drop: list[Any]) -> Any:
        if (first := by_drop[0]) is None:
            return None
        if isinstance(first, Positions):
            return Positions(**self._stacked([vars(each) for each in by_drop]))
        if isinstance(first, Mapping):
            return {name: self._stacked([each[name] for each in by_drop]) for name in first}
        if isinstance(first, tuple):
            return tuple(self._stacked(list(each)) for each in zip(*by_drop, strict=True))
        return np.broadcast_to(np.stack(by_drop)[:, None], self.channel.shape[:2] + first.shape)


def draw(
    scenario: str | PathLike[str] | Mapping[str, Any] | Scenario,
    drops: range | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
) -> Draws:
    """The arrays that a study of this scenario would use. It writes no file, and runs no protocol.

    They are attributes with the names of a score's `truth`, and have the axes of drops and
    realizations first. A channel that ages is given as it is when a run starts.

    Args:
        scenario: as for `run`. It needs no `protocols`.
        drops: consecutive numbers of drops; by default the study's own. They may lie beyond those.
        overrides: values by dotted key, as for `--set`.
    """
    point = _sweep_point(scenario, overrides or {})
    if point.scenario.channel.subbands:
        raise InputError("channel.subbands: draws are those of a flat channel; leave the key out")
    drops, sizes = range(point.drops) if drops is None else drops, point.source.sizes
    end = point.source.available_drops or 2**32
    if not (isinstance(drops, range) and drops.step == 1 and 0 <= drops.start < drops.stop <= end):
        raise InputError(f"drops: must be a range(FIRST, END) within range({end}); got {drops!r}")
    try:
        require_memory((len(drops), sizes.realizations, sizes.aps, sizes.rows, sizes.antennas))
    except MemoryError as error:
        raise InputError(f"drops: {error}; draw them in parts") from None
    worlds = []
    with one_blas_thread():
        for batch in in_slices(drops, point.batch_size):
            selection = selection_of(point, batch, drawn := point.draw(batch))
            for part in parts_of(point, batch, drawn, selection and selection.run(LocalHosts())):
                if part.verdict.status in UNSCORED:
                    raise InputError(f"selection: drop {part.drops[0]}: {part.verdict.reason}")
                worlds.append(part.world)
    if len({(each.channel.shape[1:], each.echo_gain.shape[1:]) for each in worlds}) > 1:
        raise InputError("selection: it leaves drops of different sizes; draw them one by one")
    return Draws(worlds)


def _sweep_point(scenario: Any, overrides: Mapping[str, Any]) -> SweepPoint:
    """Without the protocols, whose weights may be yet to be trained."""
    loaded = load_scenario(scenario)
    keys.label_protocols(loaded.document)
    given = keys.anchored("", loaded.document, loaded.directory)
    document = {key: given[key] for key in given.keys() - {"scores", "report", "sensing"}}
    # An uplink has more realizations by default.
    names = [each["name"] for each in given.get("protocols", ())]
    document["protocols"] = [each for each in names if each in UPLINK.built_in][:1] or ["mr"]
    document["sweep"] = [
        {key: values for key, values in grid.items() if key.partition(".")[0] in _DRAWN_BY}
        for grid in keys.sweep_grids(given)
    ]
    plan = make_plan(document, overrides)
    if len(plan.sweep_points) > 1:
        raise InputError(
            f"{loaded.origin}: it sweeps {', '.join(plan.sweep_keys)}; choose one point with "
            "overrides={KEY: VALUE}"
        )
    return plan.sweep_points[0]

"""The checked plan of each track, with the user's plug-ins and `--set` in it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count, product
from pathlib import Path
from typing import Any

from cfisac_ray.algorithms.catalogue import BUILT_IN
from cfisac_ray.api import prepare
from cfisac_ray.cli.compare.ranking import Edition
from cfisac_ray.cli.compare.tracks import Track
from cfisac_ray.errors import InputError
from cfisac_ray.results.manifest import Manifest
from cfisac_ray.study.plugins.kinds import UPLINK
from cfisac_ray.study.plugins.loading import Plugins
from cfisac_ray.study.scenario import keys
from cfisac_ray.study.scenario.plan import Plan
from cfisac_ray.study.scenario.schema import Scenario

_BUILT_IN = {*BUILT_IN, *UPLINK.built_in}
_FLOOR = "sinr_floor_db"
#: Setting these leaves a track what it is.
_NEUTRAL_KEYS = ("time_limit_s", "batch_drops", "sample_drops", "save_precoders")


@dataclass(frozen=True)
class PlugIn:
    reference: str
    label: str
    takes_a_floor: bool
    is_uplink: bool

    def entry(self, track: Track) -> dict[str, Any]:
        """Its table in the track's scenario."""
        is_given = self.takes_a_floor and track.sinr_floor_db is not None
        floor = {_FLOOR: track.sinr_floor_db} if is_given else {}
        return {"name": self.reference, "label": self.label, **floor}


@dataclass(frozen=True)
class TrackPlan:
    track: Track
    plan: Plan
    manifest: Manifest
    edition: Edition


def plug_ins_named(references: Sequence[str]) -> list[PlugIn]:
    """Each is labelled with the name of its class."""
    plugins, found, taken = Plugins(), [], {*_BUILT_IN, *Scenario.model_fields}
    here = Path.cwd()  # loading a plug-in may change it
    for reference in dict.fromkeys(references):
        anchored = keys.anchored(".name", reference, here)
        plugin = plugins.load_any(anchored, reference)
        name = label = reference.rpartition(":")[2].rpartition(".")[2]
        numbers = count(2)
        while label in taken:
            label = f"{name}-{next(numbers)}"
        taken.add(label)
        takes_a_floor = _FLOOR in plugin.parameter_model.model_fields
        found.append(PlugIn(anchored, label, takes_a_floor, plugin.kind is UPLINK))
    return found


def plan_tracks(
    tracks: Sequence[Track], plug_ins: Sequence[PlugIn], overrides: Mapping[str, Any]
) -> list[TrackPlan]:
    """All are checked before any runs."""
    for track, plug_in in product(tracks, plug_ins):
        if track.is_uplink != plug_in.is_uplink:
            raise InputError(
                f"{plug_in.label} does not fit the track {track.name}: uplink schemes are compared "
                "on the track uplink, and protocols on the others"
            )
    overrides = _with_labels(overrides, plug_ins)
    for key in overrides:
        if not any(_concerns(key, track) for track in tracks):
            raise InputError(f"--set {key}: it concerns nothing on the chosen tracks")
    return [_planned(track, plug_ins, overrides) for track in tracks]


def _with_labels(overrides: Mapping[str, Any], plug_ins: Sequence[PlugIn]) -> dict[str, Any]:
    """A bare name is a parameter of the plug-ins, as in `cfisac check`."""
    labelled: dict[str, Any] = {}
    for key, value in overrides.items():
        sweep, name = ("sweep.", key[6:]) if key.startswith("sweep.") else ("", key)
        if name in ("protocols", "sweep", "description"):
            raise InputError(f"--set {key}: a track fixes this; use `cfisac run` for a study")
        if "." in name or name in Scenario.model_fields or not plug_ins:
            labelled[key] = value
        else:
            labelled |= {f"{sweep}{each.label}.{name}": value for each in plug_ins}
    return labelled


def _concerns(key: str, track: Track) -> bool:
    if key == keys.ALL_PROTOCOLS + _FLOOR:
        return track.sinr_floor_db is not None
    owner = key.partition(".")[0]
    return owner not in _BUILT_IN or any(each["name"] == owner for each in track.protocols)


def _planned(track: Track, plug_ins: Sequence[PlugIn], overrides: Mapping[str, Any]) -> TrackPlan:
    own = {key: value for key, value in overrides.items() if _concerns(key, track)}
    scenario = track.scenario([each.entry(track) for each in plug_ins])
    try:
        plan, manifest = prepare(scenario, own, save_precoders=False)
    except InputError as error:
        cause = str(error).removeprefix("scenario: ")
        raise InputError(f"track {track.name}: {cause}") from error.__cause__
    of_plug_ins = tuple(f"{each.label}." for each in plug_ins)
    if strangers := [key for key in plan.sweep_keys if not key.startswith(of_plug_ins)]:
        raise InputError(f"--set sweep.{strangers[0]}: only a plug-in's parameters can be swept")
    if not track.is_uplink:
        _require_certificates(track, plan, manifest)
    changes = [
        key
        for key in own
        if key not in _NEUTRAL_KEYS and not key.removeprefix("sweep.").startswith(of_plug_ins)
    ]
    version = track.version
    if version == 2 and plan.sweep_points[0].scenario.seed == 1:  # they differ in nothing else
        version, changes = 1, [key for key in changes if key != "seed"]
    return TrackPlan(track, plan, manifest, Edition(track.name, version, tuple(changes)))


def _require_certificates(track: Track, plan: Plan, manifest: Manifest) -> None:
    optimum = plan.variants[0]
    is_certified = optimum.sweep_point.network.power_limit == "instantaneous"
    if optimum.optimum_mode not in ("floor", "max-min") or not is_certified:
        raise InputError(f"track {track.name}: with these settings no optimum is certified")
    if optimum.optimum_mode == "floor" and not manifest["provenance"]["variants"][0]["targets"]:
        raise InputError(
            f"track {track.name}: it ranks the sensing SNR, and this network has no target; "
            "the track book ranks the SINR"
        )

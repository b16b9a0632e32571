"""The checked plan of each track, with the user's plug-ins and `--set` in it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from cfisac_ray.api import prepare
from cfisac_ray.cli.compare.ranking import Edition
from cfisac_ray.cli.compare.tracks import TRACKS, Track, track_named
from cfisac_ray.cli.entrants import FLOOR, Entrant, entered, is_parameter, require_open_keys
from cfisac_ray.errors import InputError
from cfisac_ray.results.manifest import Manifest
from cfisac_ray.study.plugins.kinds import PROTOCOL, UPLINK
from cfisac_ray.study.scenario import keys
from cfisac_ray.study.scenario.plan import Plan

BUILT_IN = {*PROTOCOL.built_in, *UPLINK.built_in}
#: Setting these leaves a track what it is.
_NEUTRAL_KEYS = ("time_limit_s", "batch_drops", "sample_drops", "save_precoders")


@dataclass(frozen=True)
class TrackPlan:
    track: Track
    plan: Plan
    manifest: Manifest
    edition: Edition
    #: The overrides that concern the built-in protocols.
    shared: dict[str, Any]


def tracks_for(names: Sequence[str], entrants: Sequence[Entrant]) -> list[Track]:
    """Those that are named, or else all that fit."""
    kind = entrants[0].kind if entrants else PROTOCOL
    tracks = [TRACKS[name] for name in dict.fromkeys(track_named(each).name for each in names)]
    tracks = tracks or [each for each in TRACKS.values() if each.kind is kind]
    if not tracks:
        raise InputError(f"no track ranks a {kind.noun}; `cfisac run` runs it beside a baseline")
    for track, each in product(tracks, entrants):
        if track.kind is not each.kind:
            raise InputError(
                f"{each.label} does not fit the track {track.name}, which ranks no {each.kind.noun}"
            )
    return tracks


def plan_tracks(
    tracks: Sequence[Track], entrants: Sequence[Entrant], overrides: Mapping[str, Any]
) -> list[TrackPlan]:
    """All are checked before any runs."""
    require_open_keys(overrides)
    for key in overrides:
        if not any(_concerns(key, track) for track in tracks):
            raise InputError(f"--set {key}: it concerns nothing on the chosen tracks")
    return [_planned(track, entrants, overrides) for track in tracks]


def _concerns(key: str, track: Track) -> bool:
    if key == keys.ALL_PROTOCOLS + FLOOR:
        return track.sinr_floor_db is not None
    owner = key.partition(".")[0]
    return owner not in BUILT_IN or any(each["name"] == owner for each in track.protocols)


def _planned(track: Track, entrants: Sequence[Entrant], overrides: Mapping[str, Any]) -> TrackPlan:
    own = {key: value for key, value in overrides.items() if _concerns(key, track)}
    labels = tuple(f"{each.label}." for each in entrants)
    shared = {
        key: value
        for key, value in own.items()
        if not (entrants and is_parameter(key))
        and not key.removeprefix("sweep.").startswith(labels)
    }
    if strangers := [key for key in shared if key.startswith("sweep.")]:
        raise InputError(f"--set {strangers[0]}: only a plug-in's parameters can be swept")
    try:
        plan, manifest = prepare(*entered(track.scenario(), entrants, own), save_precoders=False)
    except InputError as error:
        cause = str(error).removeprefix("scenario: ")
        raise InputError(f"track {track.name}: {cause}") from error.__cause__
    if track.kind is PROTOCOL:
        require_certificates(f"track {track.name}", plan, manifest)
    version, changes = track.version, [key for key in shared if key not in _NEUTRAL_KEYS]
    if version == 2 and plan.sweep_points[0].scenario.seed == 1:  # they differ in nothing else
        version, changes = 1, [key for key in changes if key != "seed"]
    return TrackPlan(track, plan, manifest, Edition(track.name, version, tuple(changes)), shared)


def require_certificates(name: str, plan: Plan, manifest: Manifest) -> None:
    optimum = plan.variants[0]
    is_certified = optimum.sweep_point.network.power_limit == "instantaneous"
    if optimum.optimum_mode not in ("floor", "max-min") or not is_certified:
        raise InputError(f"{name}: with these settings no optimum is certified")
    if optimum.sweep_point.network.user_antennas > 1:
        raise InputError(
            f"{name}: no optimum is certified for users with several antennas; list the protocols "
            "in a scenario, and use `cfisac run`"
        )
    if optimum.optimum_mode == "floor" and not manifest["provenance"]["variants"][0]["targets"]:
        raise InputError(
            f"{name}: it ranks the sensing SNR, and this network has no target; "
            "the track book ranks the SINR"
        )

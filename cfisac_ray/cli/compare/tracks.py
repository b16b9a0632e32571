"""The tracks. Users quote a track by its version, so any change to one must raise that."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cfisac_ray.algorithms.uplink import BUILT_IN_UPLINKS
from cfisac_ray.errors import InputError, nearest

FLOOR_DB = 15
#: Since version 2. Version 1 had the default seed, so that a default `export` held its drops.
SEED = 2_718_281
#: Of the description of every track's study, which tells its folder from others.
DESCRIPTION_START = "Track "

_AT_THE_FLOOR: tuple[dict[str, Any], ...] = (
    {"name": "centralized", "sinr_floor_db": FLOOR_DB},
    {"name": "subspace", "sinr_floor_db": FLOOR_DB},
    {"name": "stripe", "sinr_floor_db": FLOOR_DB},
    {"name": "splitopt", "sinr_floor_db": FLOOR_DB},
    # As published, these two miss most floors.
    {"name": "cordis_split", "sinr_floor_db": FLOOR_DB, "variant": "repaired"},
    {"name": "cordis_admm", "sinr_floor_db": FLOOR_DB, "variant": "repaired"},
    *({"name": name} for name in ("jointopt", "wmmse", "central_rzf")),
    *({"name": name} for name in ("local_rzf", "local_mmse", "mr")),
)
_FOR_THE_WEAKEST_USER: tuple[dict[str, Any], ...] = (
    {"name": "centralized", "error_aware": True},
    *({"name": name} for name in ("stripe", "wmmse", "mmse", "central_rzf")),
    *({"name": name} for name in ("l_mmse", "local_rzf", "mr")),
)


@dataclass(frozen=True)
class Track:
    """A scenario whose first protocol is the optimum that all others are held against.

    On an uplink's track that is level 4.
    """

    name: str
    version: int
    description: str
    settings: dict[str, Any]
    protocols: tuple[dict[str, Any], ...] = _AT_THE_FLOOR

    @property
    def is_uplink(self) -> bool:
        return self.protocols[0]["name"] in BUILT_IN_UPLINKS

    @property
    def sinr_floor_db(self) -> float | None:
        return self.protocols[0].get("sinr_floor_db")

    def scenario(self, plug_ins: Sequence[dict[str, Any]] = ()) -> dict[str, Any]:
        return {
            "description": f"{DESCRIPTION_START}{self.name}: {self.description}",
            "seed": SEED,
            **self.settings,
            "protocols": [*self.protocols, *plug_ins],
        }


_ALL = (
    Track(
        "paper",
        2,
        "3 transmit APs of 10 antennas, on the paper's channels",
        {"drops": 100, "network": {"aps": 4, "antennas": 10}},
    ),
    Track(
        "low-rank",
        2,
        "10 transmit APs with fewer antennas than there are users",
        {"drops": 50, "network": {"aps": 11, "antennas": 3}},
        # It needs a null space at each AP.
        tuple(each for each in _AT_THE_FLOOR if each["name"] != "splitopt"),
    ),
    Track(
        "urban",
        2,
        "14 transmit APs of 8 antennas, on 3GPP urban micro channels",
        {
            "drops": 50,
            "network": {"aps": 16, "receive_aps": 2, "antennas": 8},
            "channel": {"model": "umi", "layout": "grid"},
        },
    ),
    Track(
        "book",
        2,
        "25 APs of 4 antennas on the monograph's channels, with 10 users on 5 pilots",
        {
            "drops": 25,
            "network": {
                "aps": 25,
                "receive_aps": 0,
                "antennas": 4,
                "users": 10,
                "targets": 0,
                "power_limit": "instantaneous",
            },
            "channel": {"model": "book", "pilots": {"length": 5}},
        },
        _FOR_THE_WEAKEST_USER,
    ),
    Track(
        "long-chain",
        2,
        "32 transmit APs of 8 antennas in one chain, on the paper's channels",
        {"drops": 20, "network": {"aps": 33, "antennas": 8}, "fronthaul": {"topology": "chain"}},
    ),
    Track(
        "lossy",
        2,
        "the paper's network, with 10% of frames lost and one retry",
        {
            "drops": 100,
            "network": {"aps": 4, "antennas": 10},
            "fronthaul": {"loss": 0.1, "retries": 1},
        },
    ),
    Track(
        "uplink",
        2,
        "the uplink of 16 APs of 4 antennas in one chain, with 8 users on 4 pilots and bfp9 data",
        {
            "drops": 20,
            "realizations": 100,
            "network": {"aps": 16, "receive_aps": 0, "antennas": 4, "users": 8, "targets": 0},
            "channel": {"model": "book", "area_side_m": 400, "pilots": {"length": 4}},
            "fronthaul": {"topology": "chain", "rate_mbps": 100_000},
            "uplink": {"number_format": "bfp9"},
        },
        tuple({"name": f"uplink_{x}"} for x in ("level4", "stripe", "level3", "level2", "level1")),
    ),
)
TRACKS = {track.name: track for track in _ALL}


def track_named(name: str) -> Track:
    if (tidy := name.strip().lower()) not in TRACKS:
        hint = nearest(name, TRACKS) or f"; the tracks are {', '.join(TRACKS)}"
        raise InputError(f"--track: no track is called {name!r}{hint}")
    return TRACKS[tidy]

"""The tracks. Users quote a track by its version, so any change to one must raise that."""

from dataclasses import dataclass
from typing import Any

from cfisac_ray.errors import InputError, nearest
from cfisac_ray.study.plugins.kinds import PROTOCOL, SELECTOR, SENSING, UPLINK, Kind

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

    On an uplink's track that is level 4, and for sensing and selection the first swept value.
    """

    name: str
    version: int
    description: str
    settings: dict[str, Any]
    protocols: tuple[dict[str, Any], ...] = _AT_THE_FLOOR
    kind: Kind = PROTOCOL  # of the plug-ins that it ranks

    @property
    def sinr_floor_db(self) -> float | None:
        return self.protocols[0].get("sinr_floor_db")

    def scenario(self) -> dict[str, Any]:
        return {
            "description": f"{DESCRIPTION_START}{self.name}: {self.description}",
            "seed": SEED,
            **self.settings,
            "protocols": list(self.protocols),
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
        UPLINK,
    ),
    Track(
        "sensing",
        1,
        "8 transmit and 4 receive APs look for a person in clutter, at 1% false alarms",
        {
            "drops": 50,
            "network": {"aps": 12, "receive_aps": 4, "antennas": 8, "false_alarm": 0.01},
            "channel": {"model": "umi", "layout": "grid", "radar_cross_section_m2": 0.73},
            "sensing": {"looks": 400, "clutter_db": -40, "residue_db": -40},
            "sweep": [{"sensing.scheme": ["raw", "beam", "energy", "matched", "statistic", "bit"]}],
        },
        ({"name": "local_rzf"},),
        SENSING,
    ),
    Track(
        "selection",
        1,
        "5 transmitters and 2 listeners out of 12 APs of 4 antennas, for 6 users and 3 targets",
        {
            "drops": 60,
            "network": {"aps": 12, "receive_aps": 2, "antennas": 4, "targets": 3},
            "channel": {"model": "umi"},
            "selection": {"transmit_aps": 5},
            "sweep": [{"selection.selector": ["exhaustive", "greedy", "nearest"]}],
        },
        _AT_THE_FLOOR[:1],
        SELECTOR,
    ),
)
TRACKS = {track.name: track for track in _ALL}


def track_named(name: str) -> Track:
    if (tidy := name.strip().lower()) not in TRACKS:
        hint = nearest(name, TRACKS) or f"; the tracks are {', '.join(TRACKS)}"
        raise InputError(f"--track: no track is called {name!r}{hint}")
    return TRACKS[tidy]

"""A small uplink, and its rates by user."""

import cfisac_ray

LEVELS = [f"uplink_level{number}" for number in (1, 2, 3, 4)]
SCHEMES = [*LEVELS, "uplink_stripe"]
APS, ANTENNAS, USERS, PILOTS, BLOCK = 5, 2, 4, 3, 60
SAMPLES = BLOCK - PILOTS
SMALL = {
    "drops": 1,
    "realizations": 20,
    "sample_drops": 0,
    "network": {"aps": APS, "receive_aps": 0, "antennas": ANTENNAS, "users": USERS, "targets": 0},
    "channel": {
        "model": "book",
        "area_side_m": 200,
        "pilots": {"length": PILOTS, "coherence_samples": BLOCK},
    },
}


def run_small(*protocols, out=None, backend="inline", **overrides):
    """In a keyword, `__` stands for a dot."""
    overrides = {key.replace("__", "."): value for key, value in overrides.items()}
    scenario = SMALL | {"protocols": list(protocols)}
    return cfisac_ray.run(scenario, out, overrides=overrides, backend=backend, report=False)


def by_user(results, variant=0, column="uplink_se_bps_hz"):
    """Of all drops, one after another."""
    rows = results.users[results.users.variant == variant]
    return rows.groupby(["drop", "user"])[column].first().to_numpy()

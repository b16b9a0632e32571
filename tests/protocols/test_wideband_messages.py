"""What holds for the whole band is sent once, and all else once in each resource block."""

import pytest
from support import run_inline

from cfisac_ray.algorithms.catalogue import BUILT_IN

BLOCKS, USERS, TARGETS = 10, 3, 2
#: By message: its scalars that hold for the whole band. `None` stands for all.
WIDEBAND = {
    "Statistics": None,
    "Request": None,
    "ErrorStatistics": None,
    "Receipt": None,
    "OpeningWithGains": TARGETS,
    "ConsensusWithGains": TARGETS,
    "FloorSums": USERS,
}


def test_gains_and_covariances_are_sent_once_for_all_blocks():
    results = run_inline(
        *(name for name in BUILT_IN if name not in ("centralized", "stripe")),
        {"name": "centralized", "error_aware": True},
        {"name": "stripe", "sinr_floor_db": 0, "error_aware": True},
        drops=1,
        network={"aps": 4, "receive_aps": 1, "antennas": 4, "users": USERS, "targets": TARGETS},
        channel={"model": "book", "pilots": {"length": 2}},
        sweep={"fronthaul.resource_blocks": [1, BLOCKS]},
    )
    messages = results.messages
    one, many = (
        messages[messages["fronthaul.resource_blocks"] == blocks].groupby("type").scalars
        for blocks in (1, BLOCKS)
    )
    assert set(WIDEBAND) < set(one.groups)
    for name, scalars in one:
        once = WIDEBAND.get(name, 0)
        repeated = 0 if once is None else (scalars - once).sum()
        assert many.get_group(name).sum() == scalars.sum() + (BLOCKS - 1) * repeated, name


@pytest.mark.parametrize("protocol", ["p_mmse", {"name": "centralized", "error_aware": True}])
def test_the_bytes_of_statistics_do_not_grow_with_the_blocks(protocol):
    one, many = run_inline(
        protocol,
        drops=1,
        channel={"model": "book", "pilots": {"length": 1}},
        sweep={"fronthaul.resource_blocks": [1, BLOCKS]},
    ).runs.statistics_bytes
    assert one == many > 0

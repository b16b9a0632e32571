"""Ray's workers are sent parts of a file, which must give the drops that the whole file gives."""

import numpy as np
import pytest
from channel_file_support import native_variables, save, scenario_of
from support import assert_same_tables

import cfisac_ray


@pytest.mark.ray
def test_parts_of_files_and_of_pools_give_the_same_tables(tmp_path):
    paths = []
    for drops in (10, 1):
        variables = native_variables(drops=drops, users=20)
        variables["H"][:, :, 5] = 0
        variables["large_scale_gain"] = np.random.default_rng(0).random((drops, 3, 20))
        paths.append(str(save(tmp_path, "npz", variables)))
    scenario = scenario_of(paths[0], drops=10) | {"batch_drops": 3}
    # A batch draws 9 users, which are sent in place of the pool, or 30, which are not.
    scenario["sweep"] = [{"network.users": [20]}, {"channel.path": paths, "network.users": [3, 10]}]
    inline = cfisac_ray.run(scenario, backend="inline")
    on_ray = cfisac_ray.run(scenario, backend="ray", max_actors=1)
    assert len(inline.runs) == 50 and inline.runs.sensing_snr_db.notna().all()
    assert_same_tables(on_ray.path, inline.path)

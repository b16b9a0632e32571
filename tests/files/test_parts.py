"""A part of a file travels to a worker, and gives the drops that the whole file gives.

Only Ray asks for parts, so this test reaches past the public API.
"""

import pickle

import numpy as np
import pytest
from channel_file_support import native_variables, save

from cfisac_ray.files.settings import FileChannel
from cfisac_ray.files.source import read_source
from cfisac_ray.radio.settings import NetworkSettings


@pytest.mark.parametrize("network", [{}, {"users": 3}])
@pytest.mark.parametrize("drops", [range(1), range(10, 14), range(197, 200)])
def test_a_part_gives_the_same_drops_and_holds_no_others(tmp_path, network, drops):
    variables = native_variables(drops=200, users=20)
    variables["H"][:, :, 5] = 0
    variables["large_scale_gain"] = np.random.default_rng(0).random((200, 3, 20))
    settings = FileChannel(path=str(save(tmp_path, "npz", variables)))
    whole = read_source(settings, 1, NetworkSettings(**network))
    packed = pickle.dumps(whole.part(drops, seed=7))
    assert len(packed) < len(pickle.dumps(whole)) / 20
    for index in drops:
        found, expected = pickle.loads(packed).drop(7, index), whole.drop(7, index)
        np.testing.assert_equal(vars(found), vars(expected))

"""A part of a file travels to a worker, and gives the drops that the whole file gives."""

import pickle

import numpy as np
import pytest
from channel_file_support import bits, native_variables, read, save

from cfisac_ray.errors import InputError

ANGLES = {"target_azimuth_deg": "az", "target_angle_axes": ["drops", "aps"], "array": "linear"}


@pytest.mark.parametrize("keys", [{}, ANGLES])
@pytest.mark.parametrize("drops", [range(1), range(7, 8), range(10, 14), range(197, 200)])
def test_a_part_gives_the_same_drops_and_holds_no_others(tmp_path, keys, drops):
    rng = np.random.default_rng(0)
    variables = native_variables(drops=200) | {"az": rng.uniform(-90, 90, (200, 3))}
    variables["large_scale_gain"] = rng.random((200, 3, 4))
    whole = read(save(tmp_path, "npz", variables), **keys)
    packed = pickle.dumps(whole.part(drops))
    assert bits(pickle.loads(packed), drops) == bits(whole, drops)
    assert len(packed) < len(pickle.dumps(whole)) / 20
    with pytest.raises(InputError, match="no drop 5"):
        pickle.loads(packed).drop(0, 5)

import tomllib

import numpy as np
import pytest
from channel_file_support import (
    FORMATS,
    NATIVE_AXES,
    POWERS,
    channels,
    gaussian,
    native_variables,
    read,
    save,
)

from cfisac_ray.errors import InputError
from cfisac_ray.files.inspection import describe


def block(text):
    keys = tomllib.loads(text)["channel"]
    assert keys.pop("model") == "file"
    return keys


@pytest.mark.parametrize("file_format", FORMATS)
def test_the_block_of_a_native_file_runs_as_it_is(tmp_path, file_format):
    native = native_variables()
    text = describe(save(tmp_path, file_format, native))
    assert "drops = 2, aps = 3, users = 4, antennas = 5, targets = 1" in text
    assert np.array_equal(channels(read(**block(text))), native["H"])


@pytest.mark.parametrize("file_format", FORMATS)
def test_the_block_of_another_file_runs_only_when_filled_in(tmp_path, file_format):
    stored = gaussian(2, 3, 4, 5)
    text = describe(save(tmp_path, file_format, {"G": stored, "big": np.ones((20, 20))}))
    assert "complex (2, 3, 4, 5)" in text and "real (20, 20)" in text
    keys = block(text)
    with pytest.raises(InputError, match=r"channel\.axes"):
        read(**keys, **POWERS)
    keys["axes"] = NATIVE_AXES
    with pytest.raises(InputError, match=r"channel\.noise_power"):
        read(**keys)
    assert np.array_equal(channels(read(**keys, **POWERS)), stored)


def test_a_fault_in_a_native_file_is_shown(tmp_path):
    text = describe(save(tmp_path, "npz", native_variables() | {"noise_power": np.nan}))
    assert "'noise_power' holds nan" in text and block(text)


def test_names_cannot_add_keys_or_steer_the_terminal(tmp_path):
    name = 'a"\\\nnoise_power = 1\x1b[2J😀'
    path = save(tmp_path, "npz", {name: gaussian(2, 3)}).rename(tmp_path / "é 'b'.NPZ")
    text = describe(path)
    assert "\x1b" not in text
    assert block(text) == {"path": path.as_posix(), "variable": name, "axes": ["?", "?"]}

import tomllib

import numpy as np
import pytest
from channel_file_support import (
    FORMATS,
    NATIVE_AXES,
    POWERS,
    gaussian,
    inspected,
    native_variables,
    read,
    refusal,
    save,
)


def block(text):
    keys = tomllib.loads(text)["channel"]
    assert keys.pop("model") == "file"
    return keys


@pytest.mark.parametrize("file_format", FORMATS)
def test_the_block_of_a_native_file_runs_as_it_is(tmp_path, file_format):
    native = native_variables()
    text = inspected(save(tmp_path, file_format, native))
    assert "drops = 2, aps = 3, users = 4, antennas = 5, targets = 1" in text
    assert np.array_equal(read(**block(text))["H"], native["H"])


@pytest.mark.parametrize("file_format", FORMATS)
def test_the_block_of_another_file_runs_only_when_filled_in(tmp_path, file_format):
    stored = gaussian(2, 3, 4, 5)
    text = inspected(save(tmp_path, file_format, {"G": stored, "sigma2": 0.5, "title": "text"}))
    assert "complex (2, 3, 4, 5)" in text and "real number" in text
    assert "conjugate_steering = true for Sionna RT, QuaDRiGa and DeepMIMO" in text
    keys = block(text)
    assert "channel.axes" in refusal(**keys, **POWERS)
    keys["axes"] = NATIVE_AXES
    assert "channel.noise_power" in refusal(**keys)
    assert np.array_equal(read(**keys, **POWERS)["H"], stored)


def test_of_several_arrays_none_is_taken_for_the_channel(tmp_path):
    text = inspected(save(tmp_path, "v7", {"channel": gaussian(2, 3), "sim": {"W": np.eye(4)}}))
    assert "sim.W    real (4, 4)" in text and "variable" not in block(text)


def test_a_fault_in_a_native_file_is_shown(tmp_path):
    text = inspected(save(tmp_path, "npz", native_variables() | {"noise_power": np.nan}))
    assert "'noise_power' holds nan" in text and block(text)


def test_names_cannot_add_keys_or_steer_the_terminal(tmp_path):
    name = 'a"\\\nnoise_power = 1\x1b[2J😀'
    path = save(tmp_path, "npz", {name: gaussian(2, 3)}).rename(tmp_path / "é 'b'.NPZ")
    text = inspected(path)
    assert "\x1b" not in text
    assert block(text) == {"path": path.as_posix(), "variable": name, "axes": ["?", "?"]}

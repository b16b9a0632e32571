"""I.i.d. Rayleigh fading, with targets at random angles to linear arrays."""

import numpy as np


def rayleigh(sizes, rng, gain_db=0.0):
    variance = 10 ** (gain_db / 10)
    shape = (sizes.realizations, sizes.aps, sizes.users, sizes.user_antennas, sizes.antennas)
    channel = np.sqrt(variance / 2) * (rng.normal(size=shape) + 1j * rng.normal(size=shape))
    angles = rng.uniform(-np.pi / 2, np.pi / 2, (sizes.aps, sizes.targets, 1))
    phases = np.pi * np.sin(angles) * np.arange(sizes.antennas)
    steering = np.exp(1j * phases) / np.sqrt(sizes.antennas)
    return {"H": channel, "steering": steering, "variance": variance}

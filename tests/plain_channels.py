"""Channels that a test chooses, and a way to see the precoders that a study scored."""

import numpy as np
from support import run_inline


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def given(channel, targets=0, scale=1.0, **network):
    """Scenario keys for the channel (N, K, M), at P = 2 and σ² = 0.05 in units of `scale`."""
    aps, users, antennas = channel.shape
    steering = gaussian(np.random.default_rng(0), aps, targets, antennas)
    steering /= np.linalg.norm(steering, axis=-1, keepdims=True)
    arrays = {"H": scale * channel, "steering": steering, "sensing_gain": scale**2}
    sizes = {"aps": aps + 1, "users": users, "antennas": antennas, "targets": targets}
    model = {"model": lambda *_: arrays, "max_power": 2.0, "noise_power": 0.05 * scale**2}
    return {"drops": 1, "network": sizes | network, "channel": model}


def awkward_channels():
    """By name: (N, K, M), with the users that can be reached."""
    plain = gaussian(np.random.default_rng(5), 3, 3, 4)
    no_user, no_ap, twins = plain.copy(), plain.copy(), plain.copy()
    no_user[:, 1], no_ap[1], twins[:, 1] = 0, 0, plain[:, 0]
    return {
        "a user with no channel": (no_user, [0, 2]),
        "an AP with no channel": (no_ap, [0, 1, 2]),
        "no channel at all": (0 * plain, []),
        "identical users": (twins, [0, 1, 2]),
        "one antenna in all": (plain[:1, :, :1], [0, 1, 2]),
        "one user": (plain[:, :1], [0]),
    }


def observed(protocol, **scenario):
    """The results, each scored run's truth, and the precoders (runs, N, M, S)."""
    truths, precoders = [], []

    def keep(truth, scored):
        truths.append(truth)
        precoders.append(scored)
        return {}

    results = run_inline(protocol, scores=[keep], **scenario)
    return results, truths, np.array(precoders)


def ap_powers(precoders):
    return np.sum(np.abs(precoders) ** 2, axis=(-2, -1))

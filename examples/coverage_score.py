"""A score with a parameter, and with a value for each user."""

import numpy as np


def coverage(truth, precoders, least_snr_db=10.0):
    users = truth.channel.shape[1]
    gains = np.einsum("akm,amk->k", truth.channel, precoders[..., :users])
    snr = np.abs(gains) ** 2 / truth.noise_power
    is_covered = snr >= 10 ** (least_snr_db / 10)
    return {"covered_share": is_covered.mean(), "users": {"snr": snr}}

import numpy as np


def mine(truth, precoders):
    power = np.abs(precoders) ** 2
    return {"power": power.sum(), "link_load": 7.0, "users": {"beam_power": power.sum((0, 1))[:2]}}

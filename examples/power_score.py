"""Two more columns for runs.csv."""

import numpy as np


def power_use(truth, precoders):
    by_ap = np.sum(np.abs(precoders) ** 2, axis=(1, 2)) / truth.max_power
    return {"mean_power_share": by_ap.mean(), "peak_power_share": by_ap.max()}

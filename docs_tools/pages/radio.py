"""The computed values of docs/radio.md."""

import numpy as np

from cfisac_ray.radio.detection import detection_probability
from docs_tools.registry import part
from docs_tools.studies import run, summary
from docs_tools.text import fill, number, table

PAGE = "docs/radio.md"


@part
def rate_and_bound() -> None:
    channel = {"model": "umi", "csi_nmse_db": -10}
    scenario = {"protocols": ["local_mmse"], "channel": channel, "drops": 20, "realizations": 200}
    row = summary(run(scenario), "local_mmse")
    fill(PAGE, "rate", number(row.mean_rate_bps_hz, 2))
    fill(PAGE, "hardening-rate", number(row.hardening_rate_bps_hz, 2))


@part
def detection_examples() -> None:
    lines = [
        [", ".join(map(str, snrs)), number(float(detection_probability(np.array(snrs), 1e-6)), 4)]
        for snrs in ([10], [10, 10], [10, 10, 10, 10], [37, 1, 1, 1])
    ]
    fill(PAGE, "detection", table(["Linear echo SNR at each receiver", "P_d"], lines))

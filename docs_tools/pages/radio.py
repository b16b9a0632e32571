"""The computed values of docs/radio.md."""

import numpy as np

from cfisac_ray.radio.detection import detection_probability
from docs_tools.registry import part
from docs_tools.studies import keep_figure, run, summary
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
def subbands() -> None:
    results, lines = run("subbands"), []
    keep_figure(results, "subbands-rate", "subbands")
    protocols = ("local_rzf", "central_rzf", "stripe")
    for count in (1, 4, 16, 64):
        rows = [summary(results, each, {"channel.subbands": count}) for each in protocols]
        cells = [f"{number(row.sum_rate_bps_hz)} / {number(row.wire_bytes, 0)}" for row in rows]
        lines.append([f"{20 / count:.2g} MHz", *cells])
    header = ["Width", *(f"`{each}`: bit/s/Hz / wire bytes" for each in protocols)]
    fill(PAGE, "subbands", table(header, lines))


@part
def detection_examples() -> None:
    lines = [
        [", ".join(map(str, snrs)), number(float(detection_probability(np.array(snrs), 1e-6)), 4)]
        for snrs in ([10], [10, 10], [10, 10, 10, 10], [37, 1, 1, 1])
    ]
    fill(PAGE, "detection", table(["Linear echo SNR at each receiver", "P_d"], lines))

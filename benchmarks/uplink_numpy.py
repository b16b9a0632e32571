"""Level 4's score, gap and bounds for one drop, by the reference model: no nodes and no messages.

python benchmarks/uplink_numpy.py MODEL.py EXPORTED_DROP.npz REALIZATIONS float32|bfpN
"""

import json
import sys
from pathlib import Path
from runpy import run_path
from time import process_time
from types import SimpleNamespace

import numpy as np
from threadpoolctl import threadpool_limits

USER_POWER_W = 0.1
CHUNK = 10  # realizations at a time, which keeps the work in the processor's cache


def main(model_path: str, path: str, realizations: int, number_format: str) -> None:
    """Prints the CPU time, and the mean of each column."""
    model = SimpleNamespace(**run_path(model_path))
    book = SimpleNamespace(**run_path(str(Path(__file__).with_name("book_numpy.py"))))
    file, started, rng = np.load(path), process_time(), np.random.default_rng(0)
    snr = USER_POWER_W / file["noise_power"]
    gain, covariance = (file[name][0] * snr for name in ("large_scale_gain", "covariance"))
    pilots, block = int(file["pilot_length"]), int(file["pilot_coherence_samples"])
    setup = book.Setup(gain, covariance, pilots, file["pilot_power"] / USER_POWER_W, 1, True)
    bits = int(number_format[3:]) if number_format.startswith("bfp") else None

    sums, lossless, bounds = [], [], []
    for _ in range(realizations // CHUNK):
        drop = model.Drop(*map(model.adjoint, setup.draw(rng, CHUNK)), setup.error)
        sent, heard = model.hear(drop.channel, block - pilots, rng)
        carried = heard if bits else heard.astype(np.complex64).astype(complex)
        sums.append(model.block_sums(sent, *model.send_samples(drop, carried, bits)))
        guess, variance = model.send_samples(drop, heard, None)
        lossless.append(model.block_sums(sent, guess, variance))
        bounds.append([-np.log2(variance).mean(), model.mmse_rate(drop, perfect=True).mean()])
    score, best = (model.score(np.concatenate(each)).mean() for each in (sums, lossless))
    values = np.array([score, best - score, *np.mean(bounds, axis=0)]) * (1 - pilots / block)
    names = ("uplink_se", "uplink_gap", "uplink_bound", "perfect_csi_bound")
    means = {f"{name}_bps_hz": value for name, value in zip(names, values, strict=True)}
    print(json.dumps({"cpu_s": process_time() - started, "means": means}))


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4])

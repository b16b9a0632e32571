"""The chance of detecting a Swerling-I target by adding the echoes' energies."""

from math import ceil, exp, log, sqrt

import numpy as np

from cfisac_ray.arrays import Real


def detection_probability(snr: Real, false_alarm: float) -> Real:
    """(...) from the linear SNRs (..., receivers) of echoes that fade independently.

    It is the chance that a sum of exponentials with means 1 + SNR exceeds the threshold that
    noise alone exceeds with probability `false_alarm`.
    """
    if not 0 < false_alarm < 1:
        raise ValueError(f"false_alarm is a probability between 0 and 1, not {false_alarm}")
    rate = 1 / (1 + np.ascontiguousarray(snr, dtype=float))
    receivers = rate.shape[-1]
    if receivers == 1:
        return np.exp(log(false_alarm) * rate)[..., 0]
    from scipy.special import gammainccinv

    return _chance_sum_exceeds(rate, float(gammainccinv(receivers, false_alarm)))


def _chance_sum_exceeds(rate: Real, threshold: float) -> Real:
    """For independent exponentials with rates (..., count) of at most 1, by uniformisation.

    The partial-fraction formula divides by differences of rates, and fails when two are close.
    Here the exponentials are waits, one after another. A Poisson clock ticks at rate 1, and each
    tick ends the current wait with a probability equal to its rate. The sum exceeds the threshold
    if some wait is still running by then. Every term is positive, so nothing cancels.
    """
    running = np.zeros_like(rate)
    running[..., 0] = 1
    chance_of_ticks = exp(-threshold)
    chance = np.full(rate.shape[:-1], chance_of_ticks)
    # More ticks than this have a probability under 1e-17.
    for ticks in range(1, ceil(threshold + 9 * sqrt(threshold)) + 20):
        ended = running * rate
        running -= ended
        running[..., 1:] += ended[..., :-1]
        chance_of_ticks *= threshold / ticks
        chance += chance_of_ticks * running.sum(axis=-1)
    return np.minimum(chance, 1.0)

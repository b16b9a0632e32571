"""The powers that give all users one SINR, for fixed beams and one total power."""

import numpy as np

from cfisac_ray.arrays import Real


def balancing_powers(signals: Real, interference: Real) -> tuple[Real, float]:
    """Powers (K) that sum to 1, which are a Perron vector, and the SINR that they give all.

    At unit power and over noise of power 1, user u gets `signals[u]` from its own stream, and is
    disturbed by `interference[u, i]` from stream i.
    """
    disturbance = (interference + 1) / signals[:, None]
    values, vectors = np.linalg.eig(disturbance)
    largest = np.argmax(values.real)
    # One more product makes every power positive, however small.
    powers = disturbance @ np.abs(vectors[:, largest])
    return powers / powers.sum(), float(1 / values[largest].real)

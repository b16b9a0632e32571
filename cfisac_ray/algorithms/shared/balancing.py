"""Beams and powers that give all users one SINR, under one total power.

`balance` alternates between the MMSE beams of the virtual uplink and the powers that balance it.
The downlink reaches the same SINR with the same beams.
"""

import numpy as np

from cfisac_ray.arrays import Complex, Real

_MAX_STEPS = 50
_TOLERANCE = 1e-6
# A user with less of the strongest one's power gain than this is out of reach, and gets no beam.
_LEAST_GAIN = 1e-24
# What lies in a weaker direction than this is the rounding of a float32 message.
_RANK_TOLERANCE = 1e-6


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


def balance(factor: Complex) -> Complex:
    """T (K, K) that maximises the least SINR, for G = RᴴR with R = `factor` (K, K).

    Users receive G·T over noise of power 1, and ‖R·T‖_F = 1 is the power spent.
    """
    gains = np.sum(np.abs(factor) ** 2, axis=0)
    reached = np.flatnonzero(gains > _LEAST_GAIN * gains.max())
    weights = np.zeros_like(factor)
    if len(reached):
        weights[np.ix_(reached, reached)] = _balance_reached(factor[:, reached], gains[reached])
    return weights


def _balance_reached(factor: Complex, gains: Real) -> Complex:
    uplink_powers, sinr = 1 / gains / np.sum(1 / gains), 0.0
    for _ in range(_MAX_STEPS):
        weights = _mmse_weights(factor, uplink_powers)
        received = np.abs(factor.conj().T @ (factor @ weights)) ** 2
        previous = sinr
        uplink_powers, sinr = _powers_for(received.T)
        if sinr - previous <= _TOLERANCE * sinr:
            break
    return weights * np.sqrt(_powers_for(received)[0])


def _mmse_weights(factor: Complex, powers: Real) -> Complex:
    """(I + diag(q)·G)⁻¹, with each column scaled to unit power.

    Its part in G's null space is left out: that reaches no one, and would dwarf the rest.
    """
    amplitudes = np.sqrt(powers)
    _, values, right = np.linalg.svd(factor * amplitudes, full_matrices=False)
    kept = values > _RANK_TOLERANCE * values[0]
    weights = amplitudes[:, None] * (right[kept].conj().T / (1 + values[kept] ** 2)) @ right[kept]
    return weights / np.linalg.norm(factor @ weights, axis=0)


def _powers_for(received: Real) -> tuple[Real, float]:
    """Powers that sum to 1, and the SINR they give all, if u gets `received[u, i]` of stream i."""
    own = received.diagonal()
    return balancing_powers(own, received - np.diag(own))

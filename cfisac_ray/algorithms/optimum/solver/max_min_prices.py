"""The largest common SINR, by prices on the APs' power. A step is linear in the AP count.

Every SINR here is counted in multiples of its user's demand.
"""

from math import exp, inf, log, sqrt

import numpy as np

from cfisac_ray.algorithms.compiled import kernel, subroutine
from cfisac_ray.algorithms.shared.small_matrices import (
    invert,
    priced_gram,
    receive,
    squared,
)
from cfisac_ray.arrays import Complex, Real

# Of the mean price. An AP with power to spare drives its own toward zero, where G loses its digits.
# Holding it up loosens the bound by at most this share, which is 0.0004 dB.
LEAST_PRICE = 1e-4
MAX_BALANCING_STEPS = 60


@subroutine
def balance(
    gram: Complex, demands: Real, uplink: Real, transfer: Complex, tolerance: float
) -> float:
    """Make the virtual uplink's SINRs equal, by Newton steps on the logarithms of its powers.

    `uplink` (K) holds the powers, which sum to 1, and is updated. `transfer` (K, K) receives the T
    with which the precoders H_aᴴT/ν_a give each user its uplink SINR. Returns the largest of those.
    """
    users = len(gram)
    inverse = np.empty((users, users), np.complex128)
    response = np.empty((users, users), np.complex128)
    unused = np.zeros(users)
    roots = np.empty(users)
    sinrs = np.empty(users)
    slopes = np.empty(users)
    powers = np.empty(users)
    moves = np.empty(users)
    last_spread = inf
    highest = inf
    for step in range(MAX_BALANCING_STEPS):
        for u in range(users):
            roots[u] = sqrt(uplink[u])
        for u in range(users):
            for v in range(users):
                inverse[u, v] = roots[u] * roots[v] * gram[u, v]
            inverse[u, u] += 1
        invert(inverse, unused)

        lowest, highest = inf, 0.0
        for u in range(users):
            rest = inverse[u, u].real
            signal = 1 - rest
            if signal < 1e-6:
                signal = 0.0
                for v in range(users):
                    signal += roots[u] * roots[v] * (gram[u, v] * inverse[v, u]).real
            sinrs[u] = signal / rest / demands[u]
            slopes[u] = signal * rest
            lowest, highest = min(lowest, sinrs[u]), max(highest, sinrs[u])
            for v in range(users):
                response[u, v] = -squared(inverse[u, v])
            response[u, u] = slopes[u]
        # One matrix gives both the downlink's stream powers and the uplink's Newton step.
        invert(response, unused)
        for u in range(users):
            power = 0.0
            for v in range(users):
                power += response[u, v].real * uplink[v]
            powers[u] = abs(power)

        spread = highest / lowest - 1
        if not spread > tolerance or step == MAX_BALANCING_STEPS - 1:
            break
        if spread > last_spread and spread < 1e-6:
            break  # what is left is rounding error
        level, total = 0.0, 0.0
        for u in range(users):
            level += powers[u] * slopes[u] * log(sinrs[u])
            total += powers[u] * slopes[u]
        for u in range(users):
            moves[u] = level / total - log(sinrs[u])
        total = 0.0
        for u in range(users):
            move = 0.5 * moves[u]  # the damped fixed point, which cannot diverge
            if spread < min(last_spread, 10):
                move = 0.0
                for v in range(users):
                    move += response[u, v].real * slopes[v] * moves[v]
                move = max(-2.0, min(2.0, move))
            uplink[u] *= exp(move)
            total += uplink[u]
        for u in range(users):
            uplink[u] /= total
        last_spread = spread

    for u in range(users):
        for v in range(users):
            transfer[u, v] = roots[u] * sqrt(powers[v]) * inverse[u, v]
    return highest


@kernel
def iterate(
    channel: Complex,
    demands: Real,
    gap: float,
    max_steps: int,
    best: Complex,
    dual_prices: Real,
    dual_uplink: Real,
) -> tuple[float, int]:
    """Returns the weakest SINR of the precoders written to `best` (N, M, S), and the steps taken.

    `dual_prices` (N) and `dual_uplink` (K) receive the dual point with the lowest bound.
    """
    aps, users, antennas = channel.shape
    gram = np.empty((users, users), np.complex128)
    transfer = np.empty((users, users), np.complex128)
    received = np.empty((users, users), np.complex128)
    drafts = np.empty((aps, antennas, users), np.complex128)
    norms = np.empty(aps)
    prices = np.empty(aps)
    uplink = np.empty(users)
    for a in range(aps):
        prices[a] = 1 / aps
    priced_gram(channel, prices, gram)
    total = 0.0
    for u in range(users):
        total += 1 / gram[u, u].real
    for u in range(users):
        uplink[u] = 1 / (gram[u, u].real * total)

    lower, upper, held_up = 0.0, inf, 0.0
    for step in range(1, max_steps + 1):
        tolerance = 0.1 * max(gap, min(0.01, 0.1 * (1 - lower / upper)))
        highest = balance(gram, demands, uplink, transfer, tolerance)
        if highest < upper:
            upper = highest
            for a in range(aps):
                dual_prices[a] = prices[a]
            for u in range(users):
                dual_uplink[u] = uplink[u]

        largest = 0.0
        for a in range(aps):
            power = 0.0
            weight = 1 / prices[a]
            for m in range(antennas):
                for i in range(users):
                    entry = 0j
                    for u in range(users):
                        entry += np.conj(channel[a, u, m]) * transfer[u, i]
                    drafts[a, m, i] = weight * entry
                    power += squared(drafts[a, m, i])
            norms[a] = sqrt(power)
            largest = max(largest, norms[a])

        receive(channel, drafts, received)
        weakest = inf
        for u in range(users):
            disturbance = largest * largest
            for i in range(users):
                if i != u:
                    disturbance += squared(received[u, i])
            sinr = squared(received[u, u]) / disturbance / demands[u]
            if not sinr >= 0:
                return lower, step
            weakest = min(weakest, sinr)
        if weakest > lower:
            lower = weakest
            for a in range(aps):
                for m in range(antennas):
                    for i in range(users):
                        best[a, m, i] = drafts[a, m, i] * (1 / largest)
        if upper <= lower * (1 + gap + held_up):
            return lower, step

        total = 0.0
        for a in range(aps):
            total += prices[a] * norms[a]
        held_up = 0.0
        for a in range(aps):
            prices[a] *= norms[a] / total
            if prices[a] < LEAST_PRICE / aps:
                prices[a] = LEAST_PRICE / aps
                held_up += prices[a]
        total = 0.0
        for a in range(aps):
            total += prices[a]
        for a in range(aps):
            prices[a] /= total
        priced_gram(channel, prices, gram)
    return lower, max_steps

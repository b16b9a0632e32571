"""The test that makes a dual point a proof. Every bound in this package passes through it."""

from math import inf, sqrt

import numpy as np

from cfisac_ray.algorithms.compiled import kernel
from cfisac_ray.algorithms.shared.small_matrices import invert, priced_gram, squared
from cfisac_ray.arrays import Complex, Real

# The relative error allowed for in each matrix entry: eight units of the last place.
ROUNDING = 2.0**-50


@kernel
def least_floor(
    channel: Complex, echo: Complex, demands: Real, prices: Real, multipliers: Real, weights: Real
) -> float:
    """The least γ for which the dual point (ν, μ, θ) is feasible; infinite if there is none.

    With B = blockdiag(ν_a·I − Σ_q θ_q·e_aqᴴe_aq), feasible means that for every user k

        B + Σ_{u≠k} μ_u·h_uᴴh_u − (μ_k/γ)·h_kᴴh_k ⪰ 0.

    Let E = I + √μ·H·B⁻¹·Hᴴ·√μ, which is K×K. The condition holds exactly when E has as many
    negative eigenvalues as B, and (E⁻¹)_kk ≥ 1/(1 + γ). Rounding error counts against the point.

    User k's own floor is γ times `demands[k]`. A user whose demand is infinite is not tested. The
    test of the eigenvalues remains, which is that of a sensing stream.
    """
    aps, users, antennas = channel.shape
    targets = echo.shape[1]
    coupling = np.empty((users, users), np.complex128)
    priced_gram(channel, prices, coupling)
    magnitudes = np.empty(users)
    for u in range(users):
        magnitudes[u] = coupling[u, u].real

    # Woodbury's identity inverts each AP's block of B through a Q×Q matrix of the same inertia.
    block = np.empty((targets, targets), np.complex128)
    block_magnitudes = np.zeros(targets)
    overlap = np.empty((users, targets), np.complex128)
    negatives = 0
    for a in range(aps):
        if not prices[a] > 0:
            return inf
        for q in range(targets):
            for p in range(targets):
                product = 0j
                for m in range(antennas):
                    product += echo[a, q, m] * np.conj(echo[a, p, m])
                block[q, p] = -sqrt(weights[q] * weights[p]) * product
            block[q, q] += prices[a]
            for u in range(users):
                product = 0j
                for m in range(antennas):
                    product += channel[a, u, m] * np.conj(echo[a, q, m])
                overlap[u, q] = sqrt(weights[q] / prices[a]) * product
        negatives += invert(block, block_magnitudes)
        for u in range(users):
            for p in range(targets):
                product = 0j
                for q in range(targets):
                    product += overlap[u, q] * block[q, p]
                magnitudes[u] += sqrt(squared(product) * squared(overlap[u, p]))
                for v in range(users):
                    coupling[u, v] += product * np.conj(overlap[v, p])

    inverse = np.empty((users, users), np.complex128)
    for u in range(users):
        magnitudes[u] *= multipliers[u]
        for v in range(users):
            coupling[u, v] *= sqrt(multipliers[u] * multipliers[v])
            inverse[u, v] = coupling[u, v]
        inverse[u, u] += 1
    if invert(inverse, magnitudes) != negatives:
        return inf

    floor = 0.0
    condition = 0.0
    for k in range(users):
        reach = 0.0
        signal = 0.0
        for u in range(users):
            reach += sqrt(squared(inverse[u, k]) * magnitudes[u])
            signal += (coupling[k, u] * inverse[u, k]).real
        condition += reach * sqrt(magnitudes[k])
        if demands[k] == inf:
            continue
        error = ROUNDING * reach * reach
        rest = inverse[k, k].real
        if not rest > error:
            return inf
        # The signal share is 1 − rest. That difference has no digits left at a very low SINR.
        if not 0 <= signal < 1e-6 or rest < 0.5:
            signal = 1 - rest + ROUNDING
        floor = max(floor, (signal + error) / (rest - error) / demands[k])
    # Past this, rounding could have changed the sign of an eigenvalue.
    if not ROUNDING * condition < 0.5:
        return inf
    return floor * (1 + users * ROUNDING)


@kernel
def raise_prices(prices: Real, multipliers: Real, slack: float) -> tuple[Real, float]:
    """The prices raised by `slack` in all, and the Σν − Σμ that they prove if they are feasible."""
    total = 0.0
    for price in prices:
        total += price
    raised = np.empty(len(prices))
    for a in range(len(prices)):
        raised[a] = prices[a] + 0.5 * slack * (prices[a] / total + 1 / len(prices))
    bound = (total + slack) * (1 + len(prices) * ROUNDING)
    for multiplier in multipliers:
        bound -= multiplier
    return raised, bound

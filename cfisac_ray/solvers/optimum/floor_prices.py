"""The most sensing above an SINR floor, by prices on the APs' power. A step is linear in N."""

from math import inf, sqrt

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.solvers.compiled import kernel
from cfisac_ray.solvers.optimum.feasibility import ROUNDING, least_floor
from cfisac_ray.solvers.optimum.hermitian import priced_gram, squared
from cfisac_ray.solvers.optimum.max_min_prices import LEAST_PRICE

MAX_SWEEPS = 100
STEPS_PER_CHECK = 4


@kernel
def cone_multiplier(signal: float, interference: float, floor: float, guess: float) -> float:
    """The m > 0 with √(γ·(interference/(1 + m)² + 1))·(1 − m/γ) = signal, by guarded Newton steps."""
    low, high = (0.0, floor) if signal >= 0 else (floor, floor - signal * sqrt(floor))
    root = min(max(guess, low), high)
    for _ in range(100):
        shrink = 1 / (1 + root)
        left = interference * shrink * shrink
        amplitude = sqrt(floor * (left + 1))
        excess = amplitude * (1 - root / floor) - signal
        if excess > 0:
            low = root
        else:
            high = root
        move = excess * amplitude / ((floor - root) * left * shrink + left + 1)
        if abs(move) <= 1e-7 * root:
            return root + move
        root = root + move if low < root + move < high else 0.5 * (low + high)
    return root


@kernel
def sweep(
    gram: Complex, floor: float, received: Complex, transfer: Complex, multipliers: Real
) -> float:
    """Project each user's row of C (K, S) on its SINR cone in turn, updating C, T and μ.

    Returns the largest squared change of a row, as a share of that user's interference and noise.
    """
    users, streams = received.shape
    largest = 0.0
    for u in range(users):
        own = gram[u, u].real
        interference = 0.0
        for i in range(streams):
            if i != u:
                interference += squared(received[u, i] - own * transfer[u, i])
        signal = (received[u, u] - own * transfer[u, u]).real
        root = 0.0
        if signal < sqrt(floor * (interference + 1)):
            root = cone_multiplier(signal, interference, floor, multipliers[u] * own)
        multipliers[u] = root / own
        disturbance = interference / (1 + root) ** 2 + 1
        pull = -multipliers[u] / (1 + root)
        moved = 0.0
        for i in range(streams):
            if i == u:
                entry = multipliers[u] * sqrt(disturbance / floor) + 0j
            else:
                entry = pull * (received[u, i] - own * transfer[u, i])
            change = entry - transfer[u, i]
            transfer[u, i] = entry
            moved += squared(change) / floor if i == u else squared(change)
            for v in range(users):
                received[v, i] += gram[v, u] * change
        largest = max(largest, moved * own * own / disturbance)
    return largest


@kernel
def best_stretch(moments: Real, reward: float) -> float:
    """The α in [1/2, 2] that minimises Σ_a ‖D_a + α·H_aᴴT‖ − α·Σμ, which is convex.

    A row of `moments` (N, 3) holds ‖D‖², Re⟨D, HᴴT⟩ and ‖HᴴT‖². Near the max-min SINR the prices
    are huge, and without this search they take thousands of steps to grow.
    """
    low, high, stretch = 0.5, 2.0, 1.0
    for _ in range(20):
        slope, curvature = -reward, 0.0
        for a in range(len(moments)):
            along = moments[a, 1] + stretch * moments[a, 2]
            power = moments[a, 0] + stretch * (moments[a, 1] + along)
            if power > 0:
                norm = sqrt(power)
                slope += along / norm
                curvature += (moments[a, 0] * moments[a, 2] - moments[a, 1] ** 2) / (power * norm)
        if slope > 0:
            high = stretch
        else:
            low = stretch
        newton = stretch - slope / curvature
        if abs(newton - stretch) < 1e-4:
            return newton
        stretch = newton if low < newton < high else 0.5 * (low + high)
    return stretch


@kernel
def cone_margins(channel: Complex, precoders: Complex, floor: float, margins: Real) -> None:
    """Write Re C_uu − √(γ·(interference + 1)) for each user. It is concave in the precoders."""
    aps, users, antennas = channel.shape
    streams = precoders.shape[2]
    received = np.zeros((users, streams), np.complex128)
    for a in range(aps):
        for u in range(users):
            for m in range(antennas):
                for i in range(streams):
                    received[u, i] += channel[a, u, m] * precoders[a, m, i]
    for u in range(users):
        disturbance = 1.0
        for i in range(streams):
            if i != u:
                disturbance += squared(received[u, i])
        margins[u] = received[u, u].real - sqrt(floor * disturbance)


@kernel
def reflect(echo: Complex, precoders: Complex, echoes: Complex, snrs: Real) -> float:
    """Write e_aq·W_a into `echoes` (N, Q, S) and each target's SNR into `snrs`; return the least."""
    aps, targets, antennas = echo.shape
    weakest = inf
    for q in range(targets):
        snrs[q] = 0
        for a in range(aps):
            for i in range(precoders.shape[2]):
                entry = 0j
                for m in range(antennas):
                    entry += echo[a, q, m] * precoders[a, m, i]
                echoes[a, q, i] = entry
                snrs[q] += squared(entry)
        weakest = min(weakest, snrs[q])
    return weakest


@kernel
def bound_with_slack(
    channel: Complex,
    echo: Complex,
    floor: float,
    prices: Real,
    multipliers: Real,
    weights: Real,
    slack: float,
) -> float:
    """Σν − Σμ after raising the prices by `slack` in all, or infinity if that is not feasible."""
    total = 0.0
    for price in prices:
        total += price
    raised = np.empty(len(prices))
    for a in range(len(prices)):
        raised[a] = prices[a] + 0.5 * slack * (prices[a] / total + 1 / len(prices))
    if not least_floor(channel, echo, raised, multipliers, weights) <= floor:
        return inf
    bound = (total + slack) * (1 + len(prices) * ROUNDING)
    for multiplier in multipliers:
        bound -= multiplier
    return bound


@kernel
def iterate(
    channel: Complex,
    echo: Complex,
    floor: float,
    anchor: Complex,
    upper: float,
    gap: float,
    max_steps: int,
    best: Complex,
    prices: Real,
    multipliers: Real,
    weights: Real,
) -> tuple[float, float, int]:
    """Returns the SNR of the precoders left in `best` (N, M, S), a proven bound, and the steps.

    `best` holds the starting point on entry, and `upper` is a bound already known. `prices` (N),
    `multipliers` (K) and `weights` (Q) go from their starting values to the last dual point.
    """
    aps, users, antennas = channel.shape
    targets = echo.shape[1]
    streams = users + targets
    precoders = np.empty((aps, antennas, streams), np.complex128)
    scratch = np.empty((aps, antennas, streams), np.complex128)
    overlap = np.empty((aps, users, targets), np.complex128)
    echoes = np.empty((aps, targets, streams), np.complex128)
    mixed_echoes = np.empty((aps, targets, streams), np.complex128)
    gram = np.empty((users, users), np.complex128)
    received = np.empty((users, streams), np.complex128)
    transfer = np.zeros((users, streams), np.complex128)
    moments = np.empty((aps, 3))
    snrs = np.empty(targets)
    mixed_snrs = np.empty(targets)
    slow_weights = np.empty(targets)
    margins = np.empty(users)
    anchor_margins = np.empty(users)

    for q in range(targets):
        slow_weights[q] = weights[q]
        for a in range(aps):
            for u in range(users):
                product = 0j
                for m in range(antennas):
                    product += channel[a, u, m] * np.conj(echo[a, q, m])
                overlap[a, u, q] = product
    cone_margins(channel, anchor, floor, anchor_margins)
    reflect(echo, best, echoes, snrs)
    lower = -1.0

    for step in range(1, max_steps + 1):
        # What the users would receive under the last T, with D_a the gradient of the sensing SNR.
        priced_gram(channel, prices, gram)
        for u in range(users):
            for i in range(streams):
                entry = 0j
                for v in range(users):
                    entry += gram[u, v] * transfer[v, i]
                received[u, i] = entry
        for a in range(aps):
            for q in range(targets):
                for u in range(users):
                    product = overlap[a, u, q] * (weights[q] / prices[a])
                    for i in range(streams):
                        received[u, i] += product * echoes[a, q, i]

        if floor > 0:
            first = sweep(gram, floor, received, transfer, multipliers)
            for _ in range(MAX_SWEEPS):
                if sweep(gram, floor, received, transfer, multipliers) <= 0.01 * first:
                    break

        for a in range(aps):
            moments[a, 0] = moments[a, 1] = moments[a, 2] = 0
            for m in range(antennas):
                for i in range(streams):
                    gradient = 0j
                    for q in range(targets):
                        gradient += weights[q] * np.conj(echo[a, q, m]) * echoes[a, q, i]
                    correction = 0j
                    for u in range(users):
                        correction += np.conj(channel[a, u, m]) * transfer[u, i]
                    precoders[a, m, i] = gradient
                    scratch[a, m, i] = correction
                    moments[a, 0] += squared(gradient)
                    moments[a, 1] += (np.conj(gradient) * correction).real
                    moments[a, 2] += squared(correction)
        reward = 0.0
        for u in range(users):
            reward += multipliers[u]
        stretch = best_stretch(moments, reward) if reward > 0 else 1.0
        for u in range(users):
            multipliers[u] *= stretch
            for i in range(streams):
                transfer[u, i] *= stretch

        dearest = 0.0
        for a in range(aps):
            power = 0.0
            for m in range(antennas):
                for i in range(streams):
                    precoders[a, m, i] += stretch * scratch[a, m, i]
                    power += squared(precoders[a, m, i])
            prices[a] = sqrt(power)
            dearest = max(dearest, prices[a])
        if not 0 < dearest < inf:
            return lower, upper, step
        dual_value = -stretch * reward
        for a in range(aps):
            prices[a] = max(prices[a], LEAST_PRICE * dearest)
            dual_value += prices[a]
            scale = 1 / prices[a]
            for m in range(antennas):
                for i in range(streams):
                    precoders[a, m, i] *= scale
        weakest = reflect(echo, precoders, echoes, snrs)

        if step % STEPS_PER_CHECK == 0:
            # An iterate may be a little under the floor. Mixing in the anchor lifts it above.
            cone_margins(channel, precoders, floor, margins)
            share = 0.0
            for u in range(users):
                if floor > 0 and margins[u] < 0:
                    share = max(share, margins[u] / (margins[u] - max(anchor_margins[u], 0.0)))
            for a in range(aps):
                for m in range(antennas):
                    for i in range(streams):
                        scratch[a, m, i] = (1 - share) * precoders[a, m, i] + share * anchor[
                            a, m, i
                        ]
            value = reflect(echo, scratch, mixed_echoes, mixed_snrs)
            if value > lower:
                lower = value
                for a in range(aps):
                    for m in range(antennas):
                        for i in range(streams):
                            best[a, m, i] = scratch[a, m, i]
            slack = lower * (1 + 0.99 * gap) - dual_value
            if slack > 0:
                bound = bound_with_slack(channel, echo, floor, prices, multipliers, weights, slack)
                upper = min(upper, bound)
            if upper <= lower * (1 + gap):
                return lower, upper, step

        # Weight moves to the weaker targets. The part that is not kept damps the oscillation.
        kept, total = 0.0, 0.0
        for q in range(targets):
            slow_weights[q] = max(slow_weights[q] * (weakest / snrs[q]) ** 0.1, 1e-30)
            weights[q] = slow_weights[q] * (weakest / snrs[q]) ** 0.3
            kept += slow_weights[q]
            total += weights[q]
        for q in range(targets):
            slow_weights[q] /= kept
            weights[q] /= total
    return lower, upper, max_steps

"""The users' SINR constraints as cones: Re C_uu ≥ √(γ·(Σ_{i≠u} |C_ui|² + 1)). Compiled."""

from math import sqrt

from cfisac_ray.algorithms.compiled import subroutine
from cfisac_ray.algorithms.shared.small_matrices import squared
from cfisac_ray.arrays import Complex, Real


@subroutine
def margin(received: Complex, user: int, floor: float) -> float:
    """How far inside its cone a user is. That is concave in the precoders."""
    disturbance = 1.0
    for i in range(received.shape[1]):
        if i != user:
            disturbance += squared(received[user, i])
    return received[user, user].real - sqrt(floor * disturbance)


@subroutine
def cone_multiplier(signal: float, interference: float, floor: float, guess: float) -> float:
    """The m > 0 with √(γ·(interference/(1 + m)² + 1))·(1 − m/γ) = signal, by Newton's method."""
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


@subroutine
def sweep(
    gram: Complex, floors: Real, received: Complex, transfer: Complex, multipliers: Real
) -> float:
    """Project each user's row of C (K, S) on its SINR cone in turn, updating C, T and μ.

    Returns the largest squared change of a row, as a share of that user's interference and noise.
    """
    users, streams = received.shape
    largest = 0.0
    for u in range(users):
        own, floor = gram[u, u].real, floors[u]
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

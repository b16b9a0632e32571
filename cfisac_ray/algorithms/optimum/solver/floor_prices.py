"""The most sensing above an SINR floor, by prices on the APs' power. A step is linear in N."""

from math import inf, sqrt

import numpy as np

from cfisac_ray.algorithms.compiled import kernel, subroutine
from cfisac_ray.algorithms.optimum.solver.cones import margin, sweep
from cfisac_ray.algorithms.optimum.solver.feasibility import least_floor, raise_prices
from cfisac_ray.algorithms.shared.small_matrices import priced_gram, receive, squared
from cfisac_ray.arrays import Complex, Real

# Momentum saves most of the steps, but can keep a badly conditioned problem from settling.
MOMENTUM_STEPS = 500
MAX_SWEEPS = 300
STEPS_PER_CHECK = 4


@subroutine
def weakest_snr(echo: Complex, precoders: Complex, snrs: Real) -> float:
    """Write each target's SNR into `snrs` (Q), and return the least."""
    aps, targets, antennas = echo.shape
    weakest = inf
    for q in range(targets):
        snrs[q] = 0
        for a in range(aps):
            for i in range(precoders.shape[2]):
                entry = 0j
                for m in range(antennas):
                    entry += echo[a, q, m] * precoders[a, m, i]
                snrs[q] += squared(entry)
        weakest = min(weakest, snrs[q])
    return weakest


@subroutine
def ascend(
    echo: Complex, weights: Real, centre: Complex, ties: Real, prices: Real, drafts: Complex
) -> None:
    """Write D_a/ν_a into `drafts`: the weighted SNR's gradient at `centre`, and the ties' pull."""
    aps, antennas, streams = centre.shape
    for a in range(aps):
        for i in range(streams):
            for m in range(antennas):
                drafts[a, m, i] = ties[a] / prices[a] * centre[a, m, i]
            for q in range(len(weights)):
                entry = 0j
                for m in range(antennas):
                    entry += echo[a, q, m] * centre[a, m, i]
                entry *= weights[q] / prices[a]
                for m in range(antennas):
                    drafts[a, m, i] += np.conj(echo[a, q, m]) * entry


@subroutine
def best_stretch(moments: Real, ties: Real, reward: float) -> float:
    """The α in [1/2, 2] that minimises the step's dual function, Σ_a ‖D_a + α·H_aᴴT‖ − α·Σμ.

    A row of `moments` (N, 3) holds ‖D‖², Re⟨D, HᴴT⟩ and ‖HᴴT‖². A norm under its AP's tie counts
    as a parabola. Near the max-min SINR the prices are huge, and would take thousands of steps to
    grow without this search.
    """
    low, high, stretch = 0.5, 2.0, 1.0
    for _ in range(20):
        slope, curvature = -reward, 0.0
        for a in range(len(moments)):
            along = moments[a, 1] + stretch * moments[a, 2]
            power = moments[a, 0] + stretch * (moments[a, 1] + along)
            if power > ties[a] * ties[a]:
                norm = sqrt(power)
                slope += along / norm
                curvature += (moments[a, 2] - along * along / power) / norm
            elif ties[a] > 0:
                slope += along / ties[a]
                curvature += moments[a, 2] / ties[a]
        if slope > 0:
            high = stretch
        else:
            low = stretch
        newton = stretch - slope / curvature
        if abs(newton - stretch) < 1e-4:
            return newton
        stretch = newton if low < newton < high else 0.5 * (low + high)
    return stretch


@subroutine
def correct(
    channel: Complex,
    ties: Real,
    transfer: Complex,
    multipliers: Real,
    prices: Real,
    drafts: Complex,
) -> None:
    """Turn `drafts` from D_a/ν_a into V_a = D_a + H_aᴴT, within each AP's power.

    T and μ are first stretched to their best length. `prices` go from the old ν to the new.
    """
    aps, users, antennas = channel.shape
    streams = drafts.shape[2]
    corrections = np.zeros((aps, antennas, streams), np.complex128)
    moments = np.zeros((aps, 3))
    for a in range(aps):
        for u in range(users):
            for m in range(antennas):
                entry = np.conj(channel[a, u, m])
                if entry != 0:  # a reduced channel is triangular
                    for i in range(streams):
                        corrections[a, m, i] += entry * transfer[u, i]
        for m in range(antennas):
            for i in range(streams):
                drafts[a, m, i] *= prices[a]
                moments[a, 0] += squared(drafts[a, m, i])
                moments[a, 1] += (np.conj(drafts[a, m, i]) * corrections[a, m, i]).real
                moments[a, 2] += squared(corrections[a, m, i])

    reward = 0.0
    for u in range(users):
        reward += multipliers[u]
    stretch = best_stretch(moments, ties, reward) if reward > 0 else 1.0
    for u in range(users):
        multipliers[u] *= stretch
        for i in range(streams):
            transfer[u, i] *= stretch

    for a in range(aps):
        power = 0.0
        for m in range(antennas):
            for i in range(streams):
                drafts[a, m, i] += stretch * corrections[a, m, i]
                power += squared(drafts[a, m, i])
        prices[a] = max(sqrt(power), ties[a])
        scale = 1 / prices[a] if prices[a] > 0 else 0.0
        for m in range(antennas):
            for i in range(streams):
                drafts[a, m, i] *= scale


@subroutine
def blend(first: Complex, second: Complex, share: float, result: Complex) -> None:
    """Write (1 − share)·first + share·second into `result`."""
    aps, antennas, streams = first.shape
    for a in range(aps):
        for m in range(antennas):
            for i in range(streams):
                result[a, m, i] = (1 - share) * first[a, m, i] + share * second[a, m, i]


@subroutine
def reweigh(snrs: Real, weakest: float, lasting: Real, weights: Real) -> None:
    """Move weight to the weaker targets. The part that does not last damps the oscillation."""
    lasting_total, total = 0.0, 0.0
    for q in range(len(snrs)):
        lasting[q] = max(lasting[q] * (weakest / snrs[q]) ** 0.1, 1e-30)
        weights[q] = lasting[q] * (weakest / snrs[q]) ** 0.3
        lasting_total += lasting[q]
        total += weights[q]
    for q in range(len(snrs)):
        lasting[q] /= lasting_total
        weights[q] /= total


@kernel
def iterate(
    channel: Complex,
    echo: Complex,
    demands: Real,
    is_summed: bool,
    floor: float,
    anchor: Complex,
    upper: float,
    gap: float,
    sweeps_left: int,
    max_steps: int,
    tied_share: float,
    sweep_tolerance: float,
    best: Complex,
    prices: Real,
    multipliers: Real,
    weights: Real,
) -> tuple[float, float, int]:
    """Returns the SNR of the precoders left in `best` (N, M, S), a proven bound, and the steps.

    `best` holds the starting point on entry; the SNR is −1 if nothing replaced it. `upper` is a
    bound already known. `prices` (N), `multipliers` (K) and `weights` (Q) go from their starting
    values to the last dual point.

    An AP whose price is under `tied_share` of the mean is tied to its last precoder, by a proximal
    term that makes up the difference. Untied, an AP with power to spare swamps G and stalls the
    others. A step's sweeps end when one changes `sweep_tolerance` times as much as the first.
    """
    aps, users, antennas = channel.shape
    targets = echo.shape[1]
    streams = users + targets
    precoders = np.empty((aps, antennas, streams), np.complex128)
    previous = np.empty((aps, antennas, streams), np.complex128)
    centre = np.empty((aps, antennas, streams), np.complex128)
    gram = np.empty((users, users), np.complex128)
    received = np.empty((users, streams), np.complex128)
    anchored = np.empty((users, streams), np.complex128)
    transfer = np.zeros((users, streams), np.complex128)
    ties = np.empty(aps)
    snrs = np.empty(targets)
    lasting_weights = np.empty(targets)
    for q in range(targets):
        lasting_weights[q] = weights[q]
    floors = np.empty(users)
    for u in range(users):
        floors[u] = floor * demands[u]
    receive(channel, anchor, anchored)
    blend(best, best, 0.0, previous)
    blend(best, best, 0.0, centre)
    lower, run = -1.0, 0.0

    for step in range(1, max_steps + 1):
        tied = 0.0
        for a in range(aps):
            tied += tied_share * prices[a] / aps
        if not 0 < tied < inf or sweeps_left <= 0:
            return lower, upper, step
        for a in range(aps):
            ties[a] = max(tied - prices[a], 0.0)
            prices[a] += ties[a]
        ascend(echo, weights, centre, ties, prices, precoders)

        if floor > 0:
            priced_gram(channel, prices, gram)
            receive(channel, precoders, received)
            for u in range(users):
                for v in range(users):
                    for i in range(streams):
                        received[u, i] += gram[u, v] * transfer[v, i]
            first = sweep(gram, floors, received, transfer, multipliers)
            for _ in range(MAX_SWEEPS):
                sweeps_left -= 1
                if sweep(gram, floors, received, transfer, multipliers) <= sweep_tolerance * first:
                    break
        correct(channel, ties, transfer, multipliers, prices, precoders)

        dual_value, overshoot = 0.0, 0.0
        for a in range(aps):
            for m in range(antennas):
                for i in range(streams):
                    back = np.conj(centre[a, m, i] - precoders[a, m, i])
                    overshoot += prices[a] * (back * (precoders[a, m, i] - previous[a, m, i])).real
            prices[a] -= ties[a]
            dual_value += prices[a]
        for u in range(users):
            dual_value -= multipliers[u]

        if step % STEPS_PER_CHECK == 0:
            # An iterate may be a little under the floor. Mixing in the anchor lifts it above.
            receive(channel, precoders, received)
            share = 0.0
            for u in range(users):
                shortfall = -margin(received, u, floors[u])
                if floor > 0 and shortfall > 0:
                    room = max(margin(anchored, u, floors[u]), 0.0)
                    share = max(share, shortfall / (shortfall + room))
            blend(precoders, anchor, share, centre)
            value = weakest_snr(echo, centre, snrs)
            if is_summed:
                value = 0.0
                for snr in snrs:
                    value += snr
            if lower < value < inf:
                lower = value
                blend(precoders, anchor, share, best)
            slack = lower * (1 + 0.99 * gap) - dual_value
            if slack > 0:
                raised, bound = raise_prices(prices, multipliers, slack)
                if least_floor(channel, echo, demands, raised, multipliers, weights) <= floor:
                    upper = min(upper, bound)
            if upper <= lower * (1 + gap):
                return lower, upper, step

        if targets > 1 and not is_summed:
            reweigh(snrs, weakest_snr(echo, precoders, snrs), lasting_weights, weights)
        # Nesterov's momentum, restarted whenever a step goes against it.
        run = 0.0 if overshoot > 0 or step > MOMENTUM_STEPS else run + 1
        blend(precoders, previous, -max(run - 1, 0.0) / (run + 2), centre)
        precoders, previous = previous, precoders
    return lower, upper, max_steps

"""JointOpt's local problem, solved from its optimality conditions in time linear in M.

With multipliers μ_u ∈ [0, ξ] for the users and τ for the power, E_u = h_uᴴ g_u, A_u = ‖E_u‖² and
B_u = Re⟨E_u, D⁰_u⟩:

    W   = D/τ, where D is D⁰ plus μ_u·E_u in column u, and τ = ‖D‖_F
    μ_u = clip((τ(|g_u|² + c_u·γ_a)/2 − B_u)/A_u, 0, ξ)
    γ_a = anchor + (λ − Σ μ_u c_u)/ϱ

For a given τ the last equation is piecewise linear in γ_a, and is solved exactly. The power of
D/τ then falls with τ, and a safeguarded Newton search brings it to 1.

Inside the kernels `beams` is Wᵀ (K + Q, M), so that each beam is contiguous. They use plain loops,
which compile many times sooner than array expressions and allocate nothing.
"""

from math import inf, sqrt

import numpy as np

from cfisac_ray.algorithms.compiled import kernel, subroutine, subroutine_inlined
from cfisac_ray.algorithms.jointopt.local_problem import (
    CONSENSUS_PENALTY,
    INERTIA,
    SOLVES_PER_STEP,
    LocalProblem,
)
from cfisac_ray.arrays import Complex, Real
from cfisac_ray.radio.beams import NULL_TOLERANCE, RANK_TOLERANCE

# Kernels get constants of other files as arguments: their cache would not notice an edit there.

# A_u is raised to this. Such a user's μ_u jumps from 0 to ξ near γ_a = 0 and adds nothing to D.
LEAST_CURVATURE = 1e-60
LEAST_DEMAND = 1e-100  # a smaller c_u has no say in γ_a
POWER_TOLERANCE = 1e-11
# Newton's method needs about three steps. After this many, every other step is a bisection.
TRUSTED_STEPS = 12
MAX_STEPS = 150
_COMPLEX = np.dtype(complex)

# Rows of the table of per-user numbers.
SHARE = 0  # η_u
ROW_POWER = 1  # ‖h_u‖²
DEMAND = 2  # c_u
GAIN_REAL, GAIN_IMAG = 3, 4  # g_u
SIGNAL = 5  # |g_u|²
LENGTH = 6  # √A_u
ALONG = 7  # B_u/√A_u: the part of D⁰ along E_u
ONSET, WIDTH = 8, 9  # μ_u rises from 0 to ξ as γ_a goes from ONSET/τ − OFFSET, over WIDTH/τ
OFFSET = 10
SLOPE = 11  # and meanwhile c_u·μ_u grows by τ·SLOPE per unit of γ_a
PART = 12  # the part of W along E_u
ROWS = 13


class ExactLocalSolver:
    """A `LocalSolver` whose start and whose steps are one compiled call each."""

    def __init__(self, problem: LocalProblem) -> None:
        self._problem = problem
        # One array, because each argument of a compiled call costs as much as a solve's arithmetic.
        self._rows = np.concatenate((problem.channel, problem.steering))
        streams, antennas = self._rows.shape
        self._precoder_shape = (antennas, streams)
        self._beams = np.empty_like(self._rows)
        self._table = np.empty((ROWS, len(problem.channel)))
        self._table[SHARE] = problem.share
        self._multiplier = self._target = 0.0  # τ and γ_a: where the next search starts

    def start(self) -> tuple[Real, Complex]:
        interference = np.empty(self._table.shape[1])
        precoder = np.empty(self._precoder_shape, _COMPLEX)
        _start(
            self._rows,
            self._beams,
            self._table,
            RANK_TOLERANCE,
            NULL_TOLERANCE,
            self._problem.precoder_scale,
            interference,
            precoder,
        )
        return interference, precoder

    def reweigh(self, shares: Real, target_weights: Real) -> None:
        self._table[SHARE] = shares
        self._rows[len(shares) :] = self._problem.steering * np.sqrt(target_weights)[:, None]

    def step(
        self, interference: Real, anchor: float, penalty: float
    ) -> tuple[float, Real, Complex]:
        _, _, noise_power, tradeoff, _, printed, precoder_scale = self._problem
        caused = np.empty(len(interference))
        precoder = np.empty(self._precoder_shape, _COMPLEX)
        self._multiplier, self._target = _step(
            self._rows,
            self._beams,
            self._table,
            interference,
            noise_power,
            1 - tradeoff,
            INERTIA,
            anchor + tradeoff / CONSENSUS_PENALTY,
            CONSENSUS_PENALTY,
            penalty,
            printed,
            1 if printed else SOLVES_PER_STEP,
            self._multiplier,
            self._target,
            precoder_scale,
            caused,
            precoder,
        )
        return self._target, caused, precoder


@subroutine
def _square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@subroutine
def _times(factor: float, value: complex) -> complex:
    """Half the work of `factor * value`, which makes `factor` complex first."""
    return complex(factor * value.real, factor * value.imag)


@subroutine_inlined
def _row_power(matrix: Complex, row: int, width: int) -> float:
    total = 0.0
    for column in range(width):
        total += _square(matrix[row, column])
    return total


@subroutine_inlined
def _scale_row(matrix: Complex, row: int, factor: float) -> None:
    for column in range(matrix.shape[1]):
        matrix[row, column] = _times(factor, matrix[row, column])


@subroutine_inlined
def _response(rows: Complex, user: int, beams: Complex, stream: int) -> complex:
    """h_u w_i"""
    total = 0j
    for antenna in range(rows.shape[1]):
        total += rows[user, antenna] * beams[stream, antenna]
    return total


@subroutine
def _project_out(matrix: Complex, row: int, basis: Complex, other: int, width: int) -> None:
    """Make a row orthogonal to a unit row of `basis`, as judged on the first `width` columns."""
    overlap = 0j
    for column in range(width):
        overlap += matrix[row, column] * basis[other, column].conjugate()
    for column in range(matrix.shape[1]):
        matrix[row, column] -= overlap * basis[other, column]


@subroutine
def _orthonormalise(matrix: Complex, width: int, tolerance: float) -> int:
    """The rank, by pivoted Gram–Schmidt on the rows' first `width` columns; the rest follow."""
    count = matrix.shape[0]
    negligible = 0.0
    for rank in range(min(count, width)):
        pivot, largest = rank, 0.0
        for row in range(rank, count):
            power = _row_power(matrix, row, width)
            if power > largest:
                pivot, largest = row, power
        if largest <= negligible:
            return rank
        negligible = max(negligible, tolerance * tolerance * largest)
        for column in range(matrix.shape[1]):
            matrix[rank, column], matrix[pivot, column] = (
                matrix[pivot, column],
                matrix[rank, column],
            )
        # A second pass, since the first leaves rounding errors as large as a nearly dependent row.
        for row in range(rank):
            _project_out(matrix, rank, matrix, row, width)
        _scale_row(matrix, rank, 1 / sqrt(_row_power(matrix, rank, width)))
        for row in range(rank + 1, count):
            _project_out(matrix, row, matrix, rank, width)
    return min(count, width)


@subroutine
def _hand_out(
    rows: Complex, beams: Complex, scale: float, interference: Real, precoder: Complex
) -> None:
    """Fill in ψ_a and the precoder."""
    streams, antennas = beams.shape
    for user in range(len(interference)):
        power = 0.0
        for stream in range(streams):
            if stream != user:
                power += _square(_response(rows, user, beams, stream))
        interference[user] = sqrt(power)
    for stream in range(streams):
        for antenna in range(antennas):
            precoder[antenna, stream] = _times(scale, beams[stream, antenna])


@kernel
def _start(
    rows: Complex,
    beams: Complex,
    table: Real,
    rank_tolerance: float,
    null_tolerance: float,
    scale: float,
    interference: Real,
    precoder: Complex,
) -> None:
    streams, antennas = rows.shape
    users = table.shape[1]

    # The rows of `basis` span the conjugated channel: the beams that reach any user.
    basis = np.empty((users, antennas), np.complex128)
    for user in range(users):
        table[ROW_POWER, user] = _row_power(rows, user, antennas)
        for antenna in range(antennas):
            basis[user, antenna] = rows[user, antenna].conjugate()
    rank = _orthonormalise(basis, antennas, rank_tolerance)

    # Each row pairs what the users receive with the beam that sends it. Once the received parts
    # are orthonormal, the pseudo-inverse is the sum of the pairs' outer products.
    pairs = np.empty((rank, users + antennas), np.complex128)
    for row in range(rank):
        for user in range(users):
            pairs[row, user] = _response(rows, user, basis, row)
        for antenna in range(antennas):
            pairs[row, users + antenna] = basis[row, antenna]
    kept = _orthonormalise(pairs, users, rank_tolerance)
    power = 0.0
    for user in range(users):
        for antenna in range(antennas):
            total = 0j
            for row in range(kept):
                total += pairs[row, users + antenna] * pairs[row, user].conjugate()
            beams[user, antenna] = total
            power += _square(total)
    if power > 0:
        for user in range(users):
            _scale_row(beams, user, sqrt((0.5 if streams > users else 1.0) / power))

    for stream in range(users, streams):
        for antenna in range(antennas):
            beams[stream, antenna] = rows[stream, antenna]
        for row in range(rank):
            _project_out(beams, stream, basis, row, antennas)
        power = _row_power(beams, stream, antennas)
        if power <= null_tolerance * null_tolerance:
            power = 1.0
            for antenna in range(antennas):
                beams[stream, antenna] = rows[stream, antenna]
        _scale_row(beams, stream, sqrt(0.5 / ((streams - users) * power)))

    _hand_out(rows, beams, scale, interference, precoder)


@subroutine
def _linearise(
    rows: Complex,
    beams: Complex,
    table: Real,
    sensing_weight: float,
    inertia: float,
    penalty: float,
    echoes: Complex,
) -> float:
    """Replace W by D⁰ and fill in the table. Gives the power of D⁰ that lies along no E_u."""
    streams, antennas = beams.shape
    users = table.shape[1]
    for user in range(users):
        gain = _response(rows, user, beams, user)
        table[GAIN_REAL, user], table[GAIN_IMAG, user] = gain.real, gain.imag

    across = 0.0
    for stream in range(streams):
        for target in range(streams - users):
            echo = 0j
            for antenna in range(antennas):
                echo += rows[users + target, antenna].conjugate() * beams[stream, antenna]
            echoes[0, target] = _times(sensing_weight / (streams - users), echo)
        # With many antennas, these separate passes are faster than one loop that does all three.
        _scale_row(beams, stream, inertia)
        for target in range(streams - users):
            echo = echoes[0, target]
            for antenna in range(antennas):
                beams[stream, antenna] += echo * rows[users + target, antenna]
        across += _row_power(beams, stream, antennas)

    for user in range(users):
        gain = complex(table[GAIN_REAL, user], table[GAIN_IMAG, user])
        signal = _square(gain)
        curvature = max(signal * table[ROW_POWER, user], LEAST_CURVATURE)
        overlap = (gain.conjugate() * _response(rows, user, beams, user)).real
        table[SIGNAL, user] = signal
        table[LENGTH, user] = sqrt(curvature)
        table[ALONG, user] = overlap / table[LENGTH, user]
        across -= table[ALONG, user] * table[ALONG, user]
        demand = table[DEMAND, user]
        if demand > 0:
            inverse = 1 / demand
            table[ONSET, user] = 2 * overlap * inverse
            table[WIDTH, user] = 2 * penalty * curvature * inverse
            table[OFFSET, user] = signal * inverse
            table[SLOPE, user] = demand * demand / (2 * curvature)
    return max(across, 0.0)


@subroutine
def _find_target(
    table: Real,
    multiplier: float,
    free_target: float,
    stiffness: float,
    penalty: float,
    guess: float,
) -> float:
    """γ_a for a given τ. Each pass solves one linear piece, and either ends or rules it out."""
    users = table.shape[1]
    inverse = 1 / multiplier
    low, high = -inf, inf
    for _ in range(2 * users + 1):
        left, right = -inf, inf
        constant, slope = stiffness * free_target, stiffness
        for user in range(users):
            if table[DEMAND, user] > 0:
                onset = table[ONSET, user] * inverse - table[OFFSET, user]
                end = onset + table[WIDTH, user] * inverse
                if guess < onset:
                    right = min(right, onset)
                elif guess >= end:
                    left = max(left, end)
                    constant -= penalty * table[DEMAND, user]
                else:
                    left, right = max(left, onset), min(right, end)
                    slope += multiplier * table[SLOPE, user]
                    constant += multiplier * table[SLOPE, user] * onset
        guess = constant / slope
        if guess > right:
            low = right
        elif guess < left:
            high = left
        else:
            break
        if low >= high:
            return low
        if not low <= guess < high:
            middle = 0.5 * (low + high)
            guess = middle if middle < high else low
    return guess


@subroutine
def _find_multiplier(
    table: Real,
    across: float,
    free_target: float,
    stiffness: float,
    penalty: float,
    multiplier: float,
    target: float,
) -> tuple[float, float]:
    """τ and γ_a, from a guess at both. Leaves the matching PART in the table."""
    users = table.shape[1]
    least = most = across
    for user in range(users):
        along = table[ALONG, user]
        reach = abs(along) + penalty * table[LENGTH, user]
        least += along * max(along, 0.0)
        most += reach * reach
    # The root is often one of the bounds themselves, so the bracket leaves room around them.
    low = max(0.5 * sqrt(least), 1e-20)
    high = max(2 * sqrt(most), 2 * low)
    if not low < multiplier < high:
        multiplier = sqrt(low * high)

    for count in range(MAX_STEPS):
        target = _find_target(table, multiplier, free_target, stiffness, penalty, target)
        inverse = 1 / multiplier
        clipped = across * inverse * inverse
        binding = pull = slope = 0.0
        for user in range(users):
            length, demand = table[LENGTH, user], table[DEMAND, user]
            smallest = table[ALONG, user] * inverse
            largest = smallest + penalty * length * inverse
            part = (table[SIGNAL, user] + demand * target) / (2 * length)
            if smallest < part < largest:
                binding += part * part
                if demand > 0:
                    pull += table[SLOPE, user] * (target + table[OFFSET, user])
                    slope += table[SLOPE, user]
            else:
                part = min(max(part, smallest), largest)
                clipped += part * part
            table[PART, user] = part
        power = clipped + binding
        if power > 1:
            low = multiplier
        else:
            high = multiplier
        if abs(power - 1) < POWER_TOLERANCE or high - low < 1e-15 * high:
            break
        # Newton's step on 1/√power, which is close to linear in τ.
        fall = 2 * clipped * inverse + pull * pull / (stiffness + multiplier * slope)
        multiplier += 2 * power * (sqrt(power) - 1) / fall
        if not low < multiplier < high or (count >= TRUSTED_STEPS and count % 2 == 0):
            multiplier = sqrt(low * high)
    return multiplier, target


@kernel
def _step(
    rows: Complex,
    beams: Complex,
    table: Real,
    interference: Real,
    noise_power: float,
    sensing_weight: float,
    inertia: float,
    free_target: float,
    stiffness: float,
    penalty: float,
    printed: bool,
    solves: int,
    multiplier: float,
    target: float,
    scale: float,
    caused: Real,
    precoder: Complex,
) -> tuple[float, float]:
    """`free_target` is γ_a where no user binds, and `stiffness` is ϱ. Gives the last τ and γ_a."""
    streams, antennas = beams.shape
    users = table.shape[1]
    for user in range(users):
        amplitude = interference[user]
        disturbance = amplitude * amplitude + noise_power
        if printed:
            disturbance += 2 * amplitude * sqrt(noise_power)
        demand = table[SHARE, user] * disturbance
        table[DEMAND, user] = demand if table[ROW_POWER, user] > 0 and demand > LEAST_DEMAND else 0

    echoes = np.empty((1, streams - users), np.complex128)
    for _ in range(solves):
        across = _linearise(rows, beams, table, sensing_weight, inertia, penalty, echoes)
        multiplier, target = _find_multiplier(
            table, across, free_target, stiffness, penalty, multiplier, target
        )
        for user in range(users):
            price = (multiplier * table[PART, user] - table[ALONG, user]) / table[LENGTH, user]
            gain = complex(table[GAIN_REAL, user], table[GAIN_IMAG, user])
            push = _times(min(max(price, 0.0), penalty), gain)
            for antenna in range(antennas):
                beams[user, antenna] += push * rows[user, antenna].conjugate()
        power = 0.0
        for stream in range(streams):
            power += _row_power(beams, stream, antennas)
        if power > 0:
            factor = 1 / sqrt(power)
            for stream in range(streams):
                _scale_row(beams, stream, factor)

    if not printed:
        for user in range(users):
            gain = _response(rows, user, beams, user)
            # Below this, |g|² loses digits to underflow and the turn would change the power.
            if _square(gain) > 1e-290:
                turn = _times(1 / sqrt(_square(gain)), gain.conjugate())
                for antenna in range(antennas):
                    beams[user, antenna] *= turn
    _hand_out(rows, beams, scale, caused, precoder)
    return multiplier, target

"""What the echoes of targets allow, whatever the scheme: their SCNR and their Fisher matrix."""

import numpy as np

from cfisac_ray.arrays import Integers, Real
from cfisac_ray.radio.sensing.view import NUDGE, Factors, View

#: Of the best direction's information. Less is rounding error.
_UNOBSERVED = 1e-10


def scnr(view: View, states: Real, square: int) -> Real:
    """(G, R), linear: of a target in each of G states."""
    short, waveforms = view.factors(states, square)
    return (np.vecdot(short, short) * np.vecdot(waveforms, waveforms)).real.sum(axis=-1)


def fisher(view: View, states: Real, squares: Integers) -> Real:
    """The information on the states of Swerling 1 targets, end to end, with Gaussian clock errors.

    A receiver's report has the covariance V = I + AAᴴ, where A has a column for each path. With D_i
    its derivatives and P = V⁻¹, the Slepian–Bangs formula becomes
    J_ik = 2 Re tr(AᴴPD_i AᴴPD_k + D_iᴴPD_k AᴴPA), which needs the paths' inner products alone.
    """
    receivers, targets = len(view.receivers), len(states)
    short, waveforms = (
        each.reshape(len(each), receivers, -1, each.shape[-1]).swapaxes(0, 1)
        for each in view.nudged(states, squares, np.zeros(receivers))
    )
    paths = Factors(short[:, :1], waveforms[:, :1])  # (R, 1, paths, ·)
    # By the product rule, a derivative has a term for each factor.
    terms = (
        Factors((short[:, 1:] - paths.short) / NUDGE, paths.waveforms),
        Factors(paths.short, (waveforms[:, 1:] - paths.waveforms) / NUDGE),
    )
    identity = np.eye(short.shape[2])
    inverse = np.linalg.inv(identity + paths.gram(paths))
    cross = sum(paths.gram(term) for term in terms)  # (R, K, paths, paths)
    apd, apa = inverse @ cross, (identity - inverse)[:, None]

    # These are (R, K, K, paths, paths).
    rows = [Factors(*(each[:, :, None] for each in term)) for term in terms]
    columns = [Factors(*(each[:, None] for each in term)) for term in terms]
    dpd = sum(row.gram(column) for row in rows for column in columns)
    dpd = dpd - np.conj(cross).mT[:, :, None] @ apd[:, None]
    by_path = 2 * (apd.mT[:, :, None] * apd[:, None] + dpd * apa.mT).real

    transmitters, places = len(view.scene.transmitters), view.unknowns(targets)
    by_target = by_path.reshape(*by_path.shape[:3], targets, transmitters, targets, transmitters)
    own = np.einsum("rikqasb->rqisk", by_target).reshape(receivers, places.shape[1], -1)
    information, size = (places.mT @ own @ places).sum(axis=0), states.size
    if not view.scene.clock_m:
        return information
    coupling = information[:size, size:]
    clocks = information[size:, size:].diagonal() + view.scene.clock_m**-2
    return information[:size, :size] - coupling / clocks @ coupling.T


def least_variances(information: Real) -> Real:
    """The diagonal of J⁻¹; infinite for whatever the echoes say nothing of."""
    values, directions = np.linalg.eigh(information)
    is_seen = values > _UNOBSERVED * max(values[-1], 0)
    shares = np.square(directions)
    variances = shares[:, is_seen] @ (1 / values[is_seen])
    return np.where(shares[:, ~is_seen].sum(axis=1) > 1e-6, np.inf, variances)

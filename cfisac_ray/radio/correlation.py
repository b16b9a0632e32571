"""Correlation between the antennas of an AP: the local scattering model.

Rays leave the array around the true direction, with independent Gaussian deviations in azimuth φ
and elevation θ. Two elements that are z radians apart, with broadside at φ = 0, see a ray with the
phase difference z·sin φ·cos θ, and

    exp(j·z·sin φ·cos θ) = Σ_p Σ_q J_p(z/2)·J_q(z/2)·exp(j(p + q)φ)·exp(j(p − q)θ).

A Gaussian deviation σ damps the harmonic of order n by exp(−n²σ²/2). So the mean over the rays is
a short sum that is exact to rounding at any array size, which a fixed quadrature is not.
"""

from math import ceil

import numpy as np

from cfisac_ray.arrays import Complex, Integers, Real
from cfisac_ray.radio.antenna_arrays import ArrayKind, element_positions

# A harmonic of order n is damped to under 1e-16 once n·σ is past this.
_LAST_DAMPED_ORDER = 8.6


def local_scattering(
    array: ArrayKind, antennas: int, offset: Real, azimuth_spread: float, elevation_spread: float
) -> Complex:
    """(..., M, M): M·E[a·aᴴ] over the steering vectors a around the directions `offset` (..., 3).

    The spreads are standard deviations in radians. The diagonal is 1.
    """
    x, y, rise = offset.reshape(-1, 3).T
    azimuth, elevation = np.arctan2(y, x), np.arctan2(rise, np.hypot(x, y))
    elements = element_positions(array, antennas)
    aperture = float(np.linalg.norm(elements - elements[0], axis=1).max())
    azimuth_orders, by_azimuth = _harmonics(azimuth, azimuth_spread, aperture)
    elevation_orders, by_elevation = _harmonics(elevation, elevation_spread, aperture)

    correlation = np.tile(np.eye(antennas, dtype=complex), (len(azimuth), 1, 1))
    for lag in range(1, antennas):
        # In both kinds of array, all pairs of one lag are equally far apart.
        first = np.arange(antennas - lag)
        across, up = (elements[lag:] - elements[:-lag]).T
        weights = _bessel_weights(
            float(np.hypot(across[0], up[0])), elevation_orders, azimuth_orders
        )
        broadside = np.arctan2(up, across) - np.pi / 2
        turned = np.exp(-1j * np.outer(azimuth_orders, broadside))
        entries = ((by_elevation @ weights) * by_azimuth) @ turned
        correlation[:, first + lag, first] = entries
        correlation[:, first, first + lag] = entries.conj()
    return correlation.reshape(*offset.shape[:-1], antennas, antennas)


def _harmonics(angle: Real, spread: float, aperture: float) -> tuple[Integers, Complex]:
    """The orders n that matter, and E exp(jn(angle + deviation)) as (angles, orders)."""
    # Bessel functions vanish quickly once their order is past their argument.
    last = aperture + 14 * aperture ** (1 / 3) + 8
    if spread * last > _LAST_DAMPED_ORDER:
        last = _LAST_DAMPED_ORDER / spread
    orders = np.arange(-ceil(last), ceil(last) + 1)
    return orders, np.exp(1j * np.outer(angle, orders)) * np.exp(-((orders * spread) ** 2) / 2)


def _bessel_weights(distance: float, elevation_orders: Integers, azimuth_orders: Integers) -> Real:
    """J_p·J_q, by the elevation's order p − q and the azimuth's order p + q."""
    from scipy.special import jv

    reach = int(elevation_orders[-1] + azimuth_orders[-1])
    bessel = jv(np.arange(-reach, reach + 1), distance / 2)
    twice_p = azimuth_orders + elevation_orders[:, None]
    twice_q = azimuth_orders - elevation_orders[:, None]
    products = bessel[twice_p // 2 + reach] * bessel[twice_q // 2 + reach]
    return np.where(twice_p % 2 == 0, products, 0.0)

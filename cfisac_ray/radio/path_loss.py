"""3GPP TR 38.901 urban micro street canyon (its section 7.4), and the bistatic radar equation.

Distances and heights are in metres, and arguments broadcast.
"""

from math import log10, pi

import numpy as np

from cfisac_ray.arrays import Real

SPEED_OF_LIGHT_M_S = 3e8  # as the standard rounds it
# The standard's range. Anything nearer has the loss of the least distance.
MIN_DISTANCE_M = 10.0
MAX_DISTANCE_M = 5000.0
LOS_SHADOWING_DB = 4.0
NLOS_SHADOWING_DB = 7.82
K_FACTOR_MEAN_DB = 9.0
K_FACTOR_DEVIATION_DB = 5.0


def wavelength_m(carrier_ghz: float) -> float:
    return SPEED_OF_LIGHT_M_S / (carrier_ghz * 1e9)


def los_probability(ground_distance: Real) -> Real:
    """The chance that a link has a line of sight."""
    near = 18 / np.maximum(ground_distance, 18)
    return near + (1 - near) * np.exp(-ground_distance / 36)


def path_loss_db(
    ground_distance: Real, ap_height: Real | float, user_height: Real | float, carrier_ghz: float
) -> tuple[Real, Real]:
    """The loss with a line of sight and without one, before shadowing."""
    ground = np.maximum(ground_distance, MIN_DISTANCE_M)
    rise = ap_height - user_height
    log_distance = np.log10(np.hypot(ground, rise))
    log_carrier = log10(carrier_ghz)
    break_distance = 4 * (ap_height - 1) * (user_height - 1) / wavelength_m(carrier_ghz)
    beyond_break = 40 * log_distance - 9.5 * np.log10(break_distance**2 + rise**2)
    spreading = np.where(ground <= break_distance, 21 * log_distance, beyond_break)
    los = 32.4 + spreading + 20 * log_carrier
    nlos = 22.4 + 35.3 * log_distance + 21.3 * log_carrier - 0.3 * (user_height - 1.5)
    return los, np.maximum(los, nlos)


def radar_gain(outward: Real, back: Real, cross_section_m2: float, carrier_ghz: float) -> Real:
    """The power gain of an echo between isotropic antennas, from its two legs' 3-D lengths."""
    legs = np.maximum(outward, MIN_DISTANCE_M) * np.maximum(back, MIN_DISTANCE_M)
    return wavelength_m(carrier_ghz) ** 2 * cross_section_m2 / (4 * pi) ** 3 / legs**2

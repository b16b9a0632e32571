"""The targets of a channel file: their steering vectors and the gains of their echoes."""

from collections.abc import Mapping

import numpy as np

from cfisac_ray.arrays import Real
from cfisac_ray.errors import InputError
from cfisac_ray.files import contents
from cfisac_ray.files.reader import Reader, check_size, load_matching
from cfisac_ray.radio.settings import MAX_TARGETS

MAX_RECEIVERS = 64
_ANGLE_ORDER = ("drops", "aps", "targets")
# A norm this close to 1 is rounding, as from half precision. It would be worth under 0.01 dB.
_UNIT_TOLERANCE = 1e-3
# A norm this close to 1 is left alone, so that an exported drop comes back bit for bit.
_EXACT_TOLERANCE = 1e-12


def read_targets(reader: Reader, sizes: Mapping[str, int]) -> dict[str, Real]:
    """The targets' arrays, named as `FileSource` holds them. `sizes` are those of the channel."""
    settings = reader.settings
    if settings.target_azimuth_deg is None:
        directions, factor = _from_steering(reader, sizes)
        count = directions["steering"].shape[2]
    else:
        directions, factor = _from_angles(reader, sizes), np.ones((1, 1, 1))
        count = directions["azimuth_deg"].shape[2]
    if not count:
        if settings.sensing_gain is not None and settings.steering != "":
            raise InputError(
                "channel.sensing_gain: there is no target. Add steering or target_azimuth_deg"
            )
        if settings.steering is None and "steering" not in reader.file:
            _refuse_overlooked_target(reader)
        return {**directions, "sensing_gain": np.zeros((1, 1, 0, 1))}
    if settings.conjugate is None and not reader.is_native and not reader.statistics:
        raise InputError(
            "channel.conjugate: with a target, the channel's convention changes the results. Add "
            "conjugate = true if your users receive hᴴw, or conjugate = false if they receive hw"
        )
    gain = _sensing_gain(reader, {**sizes, "targets": count})
    factor = factor[..., None]
    try:
        contents.check_shape(np.broadcast_shapes(gain.shape, factor.shape))
    except contents.TooLarge as error:
        raise InputError(f"channel.sensing_gain, for every steering vector, is {error}") from None
    return {**directions, "sensing_gain": gain * factor}


def _refuse_overlooked_target(reader: Reader) -> None:
    """With no target the users get all the power, which changes every score."""
    for entry in reader.file.entries:
        if "steer" in entry.name.lower() or entry.name.lower() == "sensing_gain":
            raise InputError(
                f"channel.steering: the file has {entry.name!r}, but no variable 'steering'. Name "
                'the one with the steering vectors, or add steering = "" for no target'
            )


def _from_steering(reader: Reader, sizes: Mapping[str, int]) -> tuple[dict[str, Real], Real]:
    """The vectors at unit norm, and the factor on ζ² that their stored norms stand for."""
    stored = reader.array("steering")
    if stored is None or not stored.sizes["targets"]:
        return {"steering": np.zeros((1, 1, 0, sizes["antennas"]), complex)}, np.ones((1, 1, 1))
    check_size(stored, "targets", 1, MAX_TARGETS)
    described = reader.settings.steering_axes is not None
    vectors = load_matching(stored, complex, sizes, ("drops", "aps") if described else ())
    norms, rule = np.linalg.norm(vectors, axis=-1), reader.settings.steering_norm
    if rule == "unit" and np.abs(norms - 1).max() > _UNIT_TOLERANCE:
        raise InputError(
            f"channel.steering_norm: the vectors in {stored.subject} have norms from "
            f"{norms.min():.6g} to {norms.max():.6g}, not 1, and that scales the sensing SNR. "
            'If their axes are right, add steering_norm = "gain" to count the norms in, or '
            'steering_norm = "normalize" to leave them out'
        )
    if rule == "normalize" and not norms.all():
        raise InputError(f"channel.steering_norm: {stored.subject} has a vector of zeros")
    vectors[norms == 0, 0] = 1  # any direction serves where the gain is zero
    inexact = (np.abs(norms - 1) > _EXACT_TOLERANCE) & (norms > 0)
    vectors[inexact] /= norms[inexact][:, None]
    gain = norms**2 if rule == "gain" else np.ones((1, 1, 1))
    return {"steering": vectors}, gain


def _from_angles(reader: Reader, sizes: Mapping[str, int]) -> dict[str, Real]:
    azimuths = reader.array("target_azimuth_deg", _ANGLE_ORDER)
    zeniths = reader.array("target_zenith_deg", _ANGLE_ORDER)
    if azimuths is None:
        raise InputError("channel.target_azimuth_deg: give angles, or the name of a variable")
    check_size(azimuths, "targets", 1, MAX_TARGETS)
    count = azimuths.sizes["targets"]
    sizes = {**sizes, "targets": count}
    azimuth = load_matching(azimuths, float, sizes, _ANGLE_ORDER)
    zenith = np.full((1, 1, 1), 90.0)
    if zeniths is not None:
        zenith = load_matching(zeniths, float, sizes, _ANGLE_ORDER)
    if np.abs(azimuth).max() > 360:
        raise InputError("channel.target_azimuth_deg: angles must be from -360 to 360")
    if zenith.min() < 0 or zenith.max() > 180:
        raise InputError("channel.target_zenith_deg: angles must be from 0 (straight up) to 180")
    return {"azimuth_deg": azimuth, "zenith_deg": zenith}


def _sensing_gain(reader: Reader, sizes: Mapping[str, int]) -> Real:
    stored = reader.array("sensing_gain")
    if stored is None:
        raise InputError(
            "channel.sensing_gain: a target needs its ζ², and there is no default. Add "
            'sensing_gain = NUMBER (linear), a list with one per AP, or "VARIABLE"'
        )
    check_size(stored, "receivers", 1, MAX_RECEIVERS)
    gain = load_matching(stored, float, sizes, _ANGLE_ORDER)
    if gain.min() < 0:
        raise InputError(f"channel.sensing_gain holds {gain.min():g}; it is a linear gain, not dB")
    return gain

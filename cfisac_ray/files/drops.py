"""The checked arrays of a channel file, from which its drops are put together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.files.arrays import ARRAYS, CHANNEL, ESTIMATE, make_drop
from cfisac_ray.files.settings import FileChannel
from cfisac_ray.radio.antenna_arrays import steering_vector
from cfisac_ray.radio.drop import Drop, Sizes
from cfisac_ray.seeding import generator

HAS_CHANNEL = "has_channel"  # (drops, K): whether any AP reaches a user

_CHANNELS = (CHANNEL, ESTIMATE)
# Within one drop.
_USER_AXIS = {name: a.axes.index("users") for name, a in ARRAYS.items() if "users" in a.axes}
_USER_AXIS[HAS_CHANNEL] = 0


@dataclass
class FileSource:
    """A file's drops, or a run of them, in memory: a later change to the file changes nothing.

    `arrays` have the names and axes of `ARRAYS`, after an axis of drops. Angles may stand for the
    steering. An axis of size one is shared by all drops, APs or targets.
    """

    settings: FileChannel  # with the defaults that an exported file records
    sizes: Sizes
    available_drops: int | None
    arrays: Mapping[str, Complex]
    is_pool: bool  # whether each drop draws only some of the users
    noise_power: float
    max_power: float
    equal_channel_gains: bool
    equal_sensing_gains: bool
    notes: Sequence[str] = ()  # warnings for the user
    first_drop: int = 0
    subcarriers: int = 1  # each realization's are in turn, on the axis of realizations

    def part(self, drops: range, seed: int) -> "FileSource":
        """A source of these drops of this seed alone, which is small when pickled."""
        arrays = {
            name: values[drops[0] : drops[-1] + 1] if len(values) > 1 else values
            for name, values in self.arrays.items()
        }
        pool = arrays[HAS_CHANNEL].shape[1]
        if not self.is_pool or len(drops) * self.sizes.users >= pool:
            return replace(self, arrays=arrays, first_drop=drops[0])
        drawn = [self._arrays_of(seed, index) for index in range(drops[0], drops[-1] + 1)]
        for name in arrays.keys() & _USER_AXIS:
            arrays[name] = np.stack([each[name] for each in drawn])
        return replace(self, arrays=arrays, first_drop=drops[0], is_pool=False)

    def sharing(self, other: "FileSource") -> "FileSource":
        """With `other`'s arrays where they are equal, so that a sweep holds a file once."""
        shared = {
            name: values
            for name, values in other.arrays.items()
            if name in self.arrays
            and values.dtype == self.arrays[name].dtype
            and np.array_equal(values, self.arrays[name])
        }
        return replace(self, arrays={**self.arrays, **shared})

    def drop(self, seed: int, index: int) -> Drop:
        """The file's drop `index`. The seed picks the users of a pool, and any drawn fading."""
        own, sizes, settings = self._arrays_of(seed, index), self.sizes, self.settings
        if not own.keys() & {"large_scale_gain", "covariance", "variance"}:
            # Over all the file's realizations, so that using fewer of them changes no other number.
            own["large_scale_gain"] = row_powers(own[CHANNEL]).mean(axis=0) / sizes.antennas
        links, receivers = (sizes.aps, sizes.targets), own["sensing_gain"].shape[-1]
        own["sensing_gain"] = np.broadcast_to(own["sensing_gain"], (*links, receivers))
        own["steering"] = np.broadcast_to(self._steering(own), (*links, sizes.antennas))
        for name in own.keys() & _CHANNELS:
            own[name] = own[name][: sizes.realizations * self.subcarriers]
        conjugated = {*_CHANNELS, "mean"} if settings.conjugate else set()
        conjugated |= {"steering"} if settings.conjugate_steering else set()
        copies = {name: _own_copy(values, name in conjugated) for name, values in own.items()}
        return make_drop(copies, sizes, (self.noise_power, self.max_power), seed, index)

    def _arrays_of(self, seed: int, index: int) -> dict[str, Complex]:
        offset = index - self.first_drop
        own = {
            name: values[offset if len(values) > 1 else 0] for name, values in self.arrays.items()
        }
        if self.is_pool:
            rng = generator(seed, index, "users of a file")
            users = rng.choice(np.flatnonzero(own[HAS_CHANNEL]), self.sizes.users, replace=False)
            for name in own.keys() & _USER_AXIS:
                own[name] = own[name].take(users, _USER_AXIS[name])
        return own

    def _steering(self, own: dict[str, Complex]) -> Complex:
        if self.settings.array is None:
            return own["steering"]
        angles = np.broadcast_arrays(own["target_azimuth_deg"], own["target_zenith_deg"])
        return steering_vector(self.settings.array, self.sizes.antennas, *np.radians(angles))


def row_powers(rows: Complex) -> Real:
    return (rows.real**2 + rows.imag**2).sum(axis=-1)


def _own_copy(values: Complex, conjugate: bool = False) -> Complex:
    if values.dtype.kind in "bi":
        return values.copy()
    # Adding zero turns -0.0, which conjugation makes and some formats lose, into 0.0.
    return np.add(values.conj() if conjugate else values, 0.0, order="C")

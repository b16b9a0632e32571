"""A channel file as a source of drops."""

from typing import TYPE_CHECKING

import numpy as np

from cfisac_ray.errors import InputError
from cfisac_ray.radio.drop import Drop, DropSource, Sizes

if TYPE_CHECKING:
    from cfisac_ray.channel_files.settings import FileChannel


class FileSource:
    def __init__(self, path: str) -> None:
        with np.load(path, allow_pickle=False) as file:
            self._channel = np.ascontiguousarray(file["H"], np.complex128)
            self._steering = np.ascontiguousarray(file["steering"], np.complex128)
            self._noise_power = float(file["noise_power"])
            self._max_power = float(file["max_power"])
            self._sensing_gain = float(file["sensing_gain"])
        drops, aps, users, antennas = self._channel.shape
        self.sizes = Sizes(aps, antennas, users, self._steering.shape[2])
        self.available_drops: int | None = drops
        norms = np.linalg.norm(self._channel, axis=-1)
        self.equal_channel_gains = bool(np.ptp(norms) <= 1e-5 * norms.max())
        self.equal_sensing_gains = True

    def drop(self, seed: int, index: int) -> Drop:
        channel = self._channel[index]
        return Drop(
            channel=channel[None].copy(),
            steering=self._steering[index].copy(),
            echo_gain=np.full((self.sizes.aps, self.sizes.targets, 1), self._sensing_gain),
            large_scale_gain=(np.abs(channel) ** 2).mean(axis=-1),
            noise_power=self._noise_power,
            max_power=self._max_power,
        )


def read_source(settings: "FileChannel", realizations: int) -> DropSource:
    if realizations > 1:
        raise InputError(f"{settings.path}: realizations = {realizations}, but the file holds 1")
    try:
        return FileSource(settings.path)
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"{settings.path}: {error}") from None

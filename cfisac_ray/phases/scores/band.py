"""What users get over a band, where one precoder serves all frequencies of its subband."""

from functools import cached_property
from math import sqrt

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.phases.scores.signals import Signals
from cfisac_ray.radio import scores
from cfisac_ray.radio.world import BandWorld


def of_subband(precoders: Complex, subband: int, subbands: int) -> Complex:
    """As its own nodes made them, from those of the band."""
    return precoders[..., subband::subbands] * sqrt(subbands)


class BandSignals(Signals):
    """Echoes need nothing new: the band's precoders hold each subband's share of the power."""

    world: BandWorld

    @cached_property
    def sinr(self) -> Real:
        return self._effective[0]

    @property
    def hardening_sinr(self) -> Real:
        return self._effective[1][:, 0]

    @cached_property
    def expected_sinr_db(self) -> Real:
        """The APs know the centres alone."""
        linear = [10 ** (each.expected_sinr_db / 10) for each in self._centres]
        return scores.to_db(scores.effective_sinr(np.stack(linear, axis=-2)))

    @cached_property
    def _centres(self) -> list[Signals]:
        worlds, rest = self.world.centres, (self.ready_s, self.is_scored, self.objective)
        return [
            Signals(world, of_subband(self.precoders, subband, len(worlds)), *rest)
            for subband, world in enumerate(worlds)
        ]

    @cached_property
    def _effective(self) -> tuple[Real, Real]:
        """(B, R, K) and (B, 1, K): the SINRs of the mean rate, and of the mean hardening bound."""
        sinr, hardened = zip(*map(self._of_drop, range(len(self.precoders))), strict=True)
        return np.array(sinr), np.array(hardened)

    def _of_drop(self, offset: int) -> tuple[Real, Real]:
        world, sinr, hardened = self.world, [], []
        delays_s = scores.MIDPOINTS * (world.slot_s or 0) if world.changes_in_use else [0.0]
        for delay_s in delays_s:
            for subband, centre in enumerate(self._centres):
                channel = world.spectra[offset].across(subband, self.ready_s[offset] + delay_s)
                heard = scores.reception_of_users(
                    channel, centre.precoders[offset], world.user_antennas, world.streams
                )
                sinr.append(_over_first_axis(scores.sinr(heard, world.noise_power)))
                bound = scores.hardening_sinr(heard, world.noise_power)
                hardened.append(_over_first_axis(bound[:, None]))
        return _over_first_axis(np.array(sinr)), _over_first_axis(np.array(hardened))


def _over_first_axis(sinr: Real) -> Real:
    return scores.effective_sinr(np.moveaxis(sinr, 0, -2))

"""Where the cues of a batch are, as a tracker moves them from slot to slot."""

from collections.abc import Sequence

import numpy as np

from cfisac_ray.arrays import Complex, Real
from cfisac_ray.radio.sensing.scene import Scene, cue_steering


class Aims:
    """`scenes` are those of the B drops' first slots."""

    def __init__(self, scenes: Sequence[Scene], slots: int) -> None:
        self._scenes, first = scenes, np.array([each.cues[:, :2] for each in scenes])
        #: (B, slots, Q, 2): the CS's.
        self.cues = np.repeat(first[:, None], slots, axis=1)
        #: (B, N + R, Q, 2): the latest that each AP has heard of.
        aps = len(scenes[0].transmitters) + len(scenes[0].receivers)
        self.held = np.repeat(first[:, None], aps, axis=1)

    def scene(self, drop_offset: int, slot: int) -> Scene:
        return self._scenes[drop_offset].moved(self.cues[drop_offset, slot])

    def by_slot(self) -> tuple[Complex, Real]:
        """Toward the CS's cues: the steering (B, slots, N, Q, M) and the echo gains."""
        drops, slots = self.cues.shape[:2]
        scenes = [[self.scene(drop, slot) for slot in range(slots)] for drop in range(drops)]
        steering = np.array([[*map(cue_steering, own)] for own in scenes])
        return steering, np.array([[each.echo_gain for each in own] for own in scenes])

    def at_transmitters(self) -> tuple[Complex, Real]:
        """Toward the cues that each holds: its steering (B, N, Q, M) and its sensing gain."""
        steering, gain = [], []
        for scene, held in zip(self._scenes, self.held, strict=True):
            own = [scene.moved(cues) for cues in held[: len(scene.transmitters)]]
            steering.append([cue_steering(each)[ap] for ap, each in enumerate(own)])
            gain.append([each.echo_gain[ap].sum(axis=-1) for ap, each in enumerate(own)])
        return np.array(steering), np.array(gain)

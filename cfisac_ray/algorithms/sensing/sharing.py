"""The set-up of the built-in schemes: the CS gathers the precoders, and may pass them on.

A threshold is wrong without them, so whatever is lost here is asked for again. Under data symbols
every receiver is sent the precoders and the symbols, from which it cancels the direct paths.
"""

from math import log
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from cfisac_ray.algorithms.sensing.estimator import Found
from cfisac_ray.algorithms.sensing.tracker import Tracker
from cfisac_ray.arrays import Complex, Integers, Real
from cfisac_ray.nodes import Message, ReceiveAccessPoint, Sensing, SensingAnswer, SensingServer, To
from cfisac_ray.settings import Settings

#: After this many requests a node is taken to be out of reach.
MOST_REQUESTS = 40


class Again(Message):
    """Asks for what was lost."""


class Precoders(Message):
    precoders: Complex  # (N, M, S)


class PrecodersAndSymbols(Message):
    precoders: Complex
    signs: Integers  # of the QPSK symbols' real and imaginary parts, eight to a byte


class BuiltInScheme(Sensing):
    # All of them take it, so that a sweep over schemes can set it.
    class Parameters(Settings):
        votes: int = Field(1, ge=1, description="how many receivers must agree under `bit`")


class GatheringServer(SensingServer):
    #: Whether its receivers compute their reports from the precoders.
    forwards: ClassVar[bool] = False

    def __init__(self) -> None:
        self._tracker = (
            None if self.scene.slot_s is None else Tracker(self.scene, self.scene.slot_s)
        )
        self._begin_set_up()

    def _begin_set_up(self) -> None:
        self._scene_of_set_up = self.scene
        self._reported: dict[int, Complex] = {}
        self._requests = 0
        self._is_prepared = False
        self._forwarded: Message | None = None

    @property
    def lists(self) -> bool:
        return self.locates and self.scene.needs_lists

    def use(self, precoders: Complex) -> None:
        """Called once, with all of them (N, M, S)."""

    def decide(self, reports: dict[int, Any], target: int) -> tuple[float, Real | None]:
        """From one report or more: the log of the chance that no target gives as much evidence,
        and the target's offset (2,) from its cue, if the reports tell of that."""
        raise NotImplementedError

    def find(self, reports: dict[int, Any]) -> Found:
        """In place of `decide`, where it `lists`."""
        raise NotImplementedError

    def forwarded(self, precoders: Complex) -> Message | None:
        """What every receiver needs, if it knows the symbols."""
        return Precoders(precoders) if self.forwards else None

    def prepare(self, reports: dict[int, Any]) -> SensingAnswer:
        if self.scene is not self._scene_of_set_up:  # under `track`, each slot has a new one
            self._begin_set_up()
        self._reported |= {ap: report.precoder for ap, report in reports.items()}
        if (missing := self._missing()) and self._requests < MOST_REQUESTS:
            self._requests += 1
            return [To(ap, Again()) for ap in missing]
        precoders, scene = self._use_what_arrived(), self.scene
        assert scene.symbols is not None
        if not scene.knows_symbols:
            symbols = scene.symbols.reshape(-1, scene.subbands, scene.snapshots).sum(axis=1)
            signs = np.packbits(np.signbit(symbols.view(float))).view(np.int8)
            self._forwarded = PrecodersAndSymbols(precoders, signs)
        else:
            self._forwarded = self.forwarded(precoders)
        return self._forwarded

    def _missing(self) -> list[int]:
        return [ap for ap in range(len(self.scene.transmitters)) if ap not in self._reported]

    def _use_what_arrived(self) -> Complex:
        """Returns the precoders (N, M, S), with zeros for those that are missing."""
        scene = self.scene
        assert scene.symbols is not None
        if missing := self._missing():
            self.set_status(
                "not_converged",
                f"the precoder of ap{missing[0]} never reached the CS, whose thresholds "
                "leave its clutter out",
            )
        precoders = np.zeros((len(scene.transmitters), scene.antennas, len(scene.symbols)), complex)
        for ap, precoder in self._reported.items():
            precoders[ap] = precoder
        self.use(precoders)
        self._is_prepared = True
        return precoders

    def answer(self, requests: dict[int, Any]) -> SensingAnswer:
        return dict.fromkeys(requests, self._forwarded) if self._forwarded else None

    def receive(self, reports: dict[int, Any]) -> None:
        """The chance is that of the receivers which were heard, so a loss leaves P_fa as it is."""
        if not self._is_prepared:  # the slot ended during the set-up
            self._use_what_arrived()
        if not self.lists:
            self._declare_each(reports)
            return
        found = self.find(reports) if reports else Found.nothing(self.scene.state_size)
        if self._tracker:
            states = self._tracker.update(found)
            self.declare(None, states[:, :2], None, states[:, 2:], self._tracker.predict())
            return
        velocities = found.states[:, 2:] if self.scene.pulses > 1 else None
        self.declare(positions=found.states[:, :2], velocities=velocities)

    def _declare_each(self, reports: dict[int, Any]) -> None:
        positions = self.scene.cues[:, :2].copy()
        log_chances = [0.0] * len(positions)
        for target in range(len(positions) if reports else 0):
            log_chances[target], offset = self.decide(reports, target)
            if offset is not None:
                positions[target] += offset
        detected = [each < log(self.scene.false_alarm) for each in log_chances]
        self.declare(detected, positions, [abs(each) / log(10) for each in log_chances])


class InformedReceiver(ReceiveAccessPoint):
    """It reports nothing until it has what it needs of the CS."""

    #: Whether it computes its reports from the precoders.
    uses_precoders: ClassVar[bool] = True

    def __init__(self) -> None:
        self.is_informed = self.scene.knows_symbols and not self.uses_precoders
        self._requests = 0

    def use(self, precoders: Complex) -> None:
        """Called once, with all of them (N, M, S)."""

    def report(self, echo: Complex) -> Message:
        raise NotImplementedError

    def receive(self, message: Precoders | PrecodersAndSymbols) -> None:
        if self.is_informed:
            return
        if isinstance(message, PrecodersAndSymbols):
            shape = (message.precoders.shape[-1] // self.scene.subbands, 2 * self.scene.snapshots)
            signs = np.unpackbits(message.signs.astype(np.uint8), count=shape[0] * shape[1])
            parts = (1 - 2.0 * signs.reshape(shape)) / np.sqrt(2)
            self.scene = self.scene.with_symbols(self.scene.on_subbands(parts.view(complex)))
        self.use(message.precoders)
        self.is_informed = True

    def timeout(self) -> Message | None:
        self._requests += 1
        return None if self.is_informed or self._requests > MOST_REQUESTS else Again()

    def listen(self, echo: Complex) -> Message | None:
        return self.report(echo) if self.is_informed else None

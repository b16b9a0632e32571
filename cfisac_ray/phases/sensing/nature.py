"""Gives each node of a sensing scheme the scene, and deals the receivers their echoes."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.arrays import Complex, Real, sealed
from cfisac_ray.engine.addressing import NoLinkError, items_of
from cfisac_ray.engine.phase import Nature, Opening
from cfisac_ray.engine.program import Program
from cfisac_ray.fronthaul.topology import CS
from cfisac_ray.nodes import Message, To
from cfisac_ray.nodes.base import first_step
from cfisac_ray.nodes.state import state_of
from cfisac_ray.radio.sensing.draws import Echoes, RunKey, Targets, draw_symbols, draw_targets
from cfisac_ray.radio.sensing.scene import Scene, direct_paths
from cfisac_ray.radio.sensing.settings import SensingSettings

#: In place of a look's number.
SET_UP = -1
#: In a look, by whether the run is sampled.
_SERVER_GOES_ON = [Opening({}, None, None, (), is_sampled) for is_sampled in (False, True)]


class Run(NamedTuple):
    """One that has precoders to sense with."""

    number: int  # as `Job` counts them
    key: RunKey
    scene: Scene  # of its drop, with no symbols yet
    streams: int
    first_round: int  # the rounds of sensing are numbered on from the protocol's
    time_left_s: float  # of the slot, once the protocol has ended
    is_sampled: bool
    #: Under `track`: the scene of the drop's first slot, and the cues (N + R, Q, 2) at the APs.
    origin: Scene | None = None
    held: Real | None = None

    def scene_with_symbols(self) -> Scene:
        return self.scene.with_symbols(draw_symbols(self.key, self.scene, self.streams))

    def truth(self, looks: int) -> Targets:
        if self.origin is None or self.origin.slot_s is None:
            return draw_targets(self.key, self.scene, looks)
        is_present, states = draw_targets(self.key._replace(realization=0), self.origin, 1)
        states[..., :2] += states[..., 2:] * (self.key.realization * self.origin.slot_s)
        return Targets(np.ones_like(is_present), states)

    def true_scene(self) -> Scene:
        """An echo's strength cannot depend on where a tracker has put the cue."""
        scene = self.scene_with_symbols()
        if self.origin is None:
            return scene
        return replace(scene, echo_gain=self.origin.moved(self.truth(1).states[0, :, :2]).echo_gain)

    def is_stale(self, node: int) -> bool:
        """Whether an AP has missed the latest cues."""
        return self.held is not None and not np.array_equal(self.held[node], self.scene.cues[:, :2])

    def echoes(
        self, precoders: Complex, settings: SensingSettings, receivers: list[int], as_cubes: bool
    ) -> Echoes:
        scene, truth = self.true_scene(), self.truth(settings.looks)
        return Echoes(self.key, scene, precoders, settings, receivers, truth, as_cubes)


@dataclass(frozen=True)
class Precoders:
    """For some `aps`, of which the receive APs are numbered after the transmit APs."""

    aps: range
    transmitters: int
    by_cast: list[dict[int, Complex]]  # and then by transmitter: (M, S), over √max_power

    def of_aps(self, part: slice) -> "Precoders":
        """Only a process that has echoes to deal is given the precoders of others."""
        aps = self.aps[part]
        if aps[-1] >= self.transmitters:
            return replace(self, aps=aps)
        own = [{ap: precoders[ap] for ap in aps} for precoders in self.by_cast]
        return Precoders(aps, self.transmitters, own)


class SensingNature(Nature):
    def __init__(
        self, runs: list[Run], settings: SensingSettings, program: Program, inputs: Precoders | None
    ) -> None:
        self._runs, self._settings, self._inputs = runs, settings, inputs
        assert program.server is not None
        self._first_step = first_step(program.server)
        self._as_cubes = any(
            getattr(each, "takes", None) == "cube" for each in program.access_points.values()
        )
        # The rest is by cast.
        self._scenes: dict[int, Scene] = {}
        self._echoes: dict[int, Echoes] = {}
        self._uncancelled: dict[int, dict[int, Complex]] = {}  # and then by receiver
        self._has_asked_transmitters: dict[int, bool] = {}

    def opening(self, cast: int, node: int, exchange: int) -> Opening:
        run = self._runs[cast]
        receiver = node - len(run.scene.transmitters)
        if exchange != SET_UP:
            if node == CS:
                return _SERVER_GOES_ON[run.is_sampled]
            if run.is_stale(node):  # the CS could not read a report of another square
                return Opening({}, None, None)
            echo = self._echoes_of(cast).echo(exchange, receiver)
            if cast in self._uncancelled:
                echo = echo + self._uncancelled[cast].get(receiver, 0)
            return Opening({}, None, "listen", (sealed(echo),), run.is_sampled)

        if cast not in self._scenes:
            self._scenes[cast] = run.scene_with_symbols()
        scene, (seed, drop, realization) = self._scenes[cast], run.key
        key = (seed, drop, "sensing", realization, node + 1)
        if node == CS:
            return Opening({"scene": scene}, key, self._first_step, (), run.is_sampled)
        assert self._inputs is not None
        if run.held is not None and run.is_stale(node):
            scene = scene.moved(run.held[node])
        symbols = scene.symbols if receiver < 0 or scene.knows_symbols else None
        given: dict[str, Any] = {"scene": scene.with_symbols(symbols), "index": receiver}
        if receiver < 0:
            given |= {"index": node, "precoder": sealed(self._inputs.by_cast[cast][node])}
        return Opening(given, key, "start", (), run.is_sampled)

    def serve(self, cast: int, exchange: int, server: Any, reports: dict[int, Any]) -> Any:
        scene = self._runs[cast].scene
        first = len(scene.transmitters)
        of_receivers = {node - first: each for node, each in reports.items() if node >= first}
        if exchange != SET_UP:
            answer = server.receive(of_receivers)
            if answer is not None and _asks_transmitters(items_of(answer)):
                raise NoLinkError("transmitters can be sent messages in the set-up alone")
            return answer

        items: list[Any] = []
        of_transmitters = {node: each for node, each in reports.items() if node < first}
        if of_transmitters or self._has_asked_transmitters.get(cast, True):
            items += items_of(server.prepare(of_transmitters))
        if of_receivers:
            answers = items_of(server.answer(of_receivers))
            if any(each is not None for each in items) and any(
                each is not None for each in answers
            ):
                everyone = range(len(scene.receivers))  # a broadcast can only go by itself
                items, answers = (_singly(each, everyone) for each in (items, answers))
            items += answers
        self._has_asked_transmitters[cast] = _asks_transmitters(items)
        return items

    def take(self, cast: int, node: int, exchange: int, instance: Any) -> None:
        """A receiver that knows no symbols and was sent nothing cannot cancel the direct paths."""
        if exchange != SET_UP or (scene := self._scenes[cast]).knows_symbols:
            return
        receiver = node - len(scene.transmitters)
        if receiver >= 0 and not state_of(instance).has_received:
            direct = direct_paths(scene, self._all_precoders(cast), receiver)
            self._uncancelled.setdefault(cast, {})[receiver] = direct

    def release(self, cast: int) -> None:
        self._uncancelled.pop(cast, None)
        self._scenes.pop(cast, None)
        self._echoes.pop(cast, None)

    def _echoes_of(self, cast: int) -> Echoes:
        if cast not in self._echoes:
            assert self._inputs is not None
            first = self._inputs.transmitters
            receivers = [node - first for node in self._inputs.aps if node >= first]
            given = (self._all_precoders(cast), self._settings, receivers, self._as_cubes)
            self._echoes[cast] = self._runs[cast].echoes(*given)
        return self._echoes[cast]

    def _all_precoders(self, cast: int) -> Complex:
        """(N, M, S)"""
        assert self._inputs is not None
        return np.array([self._inputs.by_cast[cast][ap] for ap in range(self._inputs.transmitters)])


def _asks_transmitters(items: Any) -> bool:
    return any(isinstance(each, To) for each in items)


def _singly(items: Any, receivers: range) -> list[Any]:
    return [dict.fromkeys(receivers, each) if isinstance(each, Message) else each for each in items]

"""Where a study's drops come from. Sweep points with the same channel share one source."""

import logging
import os
from collections import UserDict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from cfisac_ray.engine.failures import explain
from cfisac_ray.engine.time_limit import limited
from cfisac_ray.errors import InputError
from cfisac_ray.files.drops import FileSource
from cfisac_ray.files.function import PluginChannel, PluginDrops
from cfisac_ray.files.settings import FileChannel
from cfisac_ray.files.source import read_source
from cfisac_ray.radio.drop import DropSource, Sizes
from cfisac_ray.study.plugins.loading import Plugins
from cfisac_ray.study.scenario.schema import Scenario

#: A sweep's channel files stay in memory up to this size in all. Further ones are read in turn.
HELD_FILE_BYTES = 500_000_000

_log = logging.getLogger("cfisac_ray")


def _realizations(scenario: Scenario) -> int:
    """The last slot is scored at its end, so a supplied channel needs one more than the slots."""
    is_supplied = isinstance(scenario.channel, FileChannel | PluginChannel)
    return scenario.realizations + (is_supplied and scenario.time.slot_us is not None)


class Sources:
    def __init__(self, plugins: Plugins) -> None:
        self._plugins = plugins
        self._made: dict[str, DropSource] = {}
        self._notes: set[str] = set()
        self._last_held: FileSource | None = None
        self._held: dict[int, int] = {}  # the bytes of each array, by its id
        self._in_turn: dict[int, Mapping[str, Any]] = {}

    def of(self, scenario: Scenario) -> DropSource:
        key = repr((scenario.channel, scenario.drawn_network, _realizations(scenario)))
        if isinstance(scenario.channel, PluginChannel):
            key += repr(scenario.time_limit_s)
        if key not in self._made:
            self._made[key] = self._make(scenario)
        return self._made[key]

    def _make(self, scenario: Scenario) -> DropSource:
        channel, network = scenario.channel, scenario.drawn_network
        if isinstance(channel, FileChannel):
            return self._file(scenario, channel)
        if isinstance(channel, PluginChannel):
            model = self._plugins.function(channel.model, "channel.model")
            sizes = network.sizes(_realizations(scenario))
            return PluginDrops(channel, limited(model, scenario.time_limit_s), sizes, explain)
        return channel.source(network, scenario.realizations)

    def _file(self, scenario: Scenario, channel: FileChannel) -> FileSource:
        read = partial(read_source, channel, _realizations(scenario), scenario.drawn_network)
        self._in_turn.clear()
        source = read()
        _refuse_other_sizes(scenario, source.sizes, channel.path)
        for note in source.notes:
            if note not in self._notes:
                self._notes.add(note)
                _log.warning("Warning: %s", note)
        if self._last_held is not None:
            source = source.sharing(self._last_held)
        held = self._held | {id(each): each.nbytes for each in source.arrays.values()}
        if held == self._held or sum(held.values()) <= HELD_FILE_BYTES:
            self._held, self._last_held = held, source
            return source
        arrays = _ReadAgain(channel.path, read, self._in_turn)
        self._in_turn[id(arrays)] = source.arrays
        return replace(source, arrays=arrays)


class _ReadAgain(UserDict[str, Any]):
    """A file's arrays. `in_turn` holds those of the one file that was needed last, by their id."""

    def __init__(self, path: str, read: Callable[[], FileSource], in_turn: dict[int, Any]) -> None:
        self._path, self._read, self._in_turn, self._stamp = path, read, in_turn, _stamp(path)

    @property
    def data(self) -> Any:  # type: ignore[override]
        if id(self) not in self._in_turn:
            self._in_turn.clear()
            arrays = self._read().arrays
            if _stamp(self._path) != self._stamp:
                raise InputError(f"{self._path}: it has changed since the study began")
            self._in_turn[id(self)] = arrays
        return self._in_turn[id(self)]


def _stamp(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


def _refuse_other_sizes(scenario: Scenario, sizes: Sizes, path: str) -> None:
    network = scenario.drawn_network
    listeners = network.receive_aps if isinstance(network.receive_aps, int) else 0
    for key in ("aps", "antennas", "users", "user_antennas", "targets"):
        given, held = getattr(network, key), getattr(sizes, key)
        agrees = given == held or (key == "aps" and given - listeners == held)
        if key in network.model_fields_set and not agrees:
            raise InputError(
                f"network.{key}: {given} given, but {path} holds {held}; "
                "the sizes come from the file, so leave the key out"
            )

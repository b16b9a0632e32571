"""Decides which of the user's code goes to the actors. Plug-in files go with their set-up."""

import json
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cloudpickle

from cfisac_ray.engine.parameter_files import File, files_in
from cfisac_ray.engine.program import Program
from cfisac_ray.errors import InputError
from cfisac_ray.files.function import PluginChannel
from cfisac_ray.study.plugins.folder import PACKAGE_PREFIX
from cfisac_ray.study.plugins.loading import file_of
from cfisac_ray.study.plugins.sources import is_users
from cfisac_ray.study.scenario.plan import Plan


def pickled(value: Any) -> bytes:
    return bytes(cloudpickle.dumps(value))


def programs_of(plan: Plan) -> Iterator[tuple[Program, int]]:
    """Every protocol and all that runs beside one, each with its number of APs."""
    yield from ((each.program, each.sweep_point.network.aps) for each in plan.variants)
    for point in plan.sweep_points:
        if point.scheme is not None:
            yield point.scheme, max(point.scheme.access_points) + 1
        yield from (
            (each, point.network.aps) for each in (point.power_rule, point.selector) if each
        )


def files_of(plan: Plan) -> dict[File, bytes]:
    named = (files_in(program.parameter_values) for program, _ in programs_of(plan))
    files = {file for by_key in named for each in by_key.values() for file in each}
    return {file: file.here().read_bytes() for file in files}


def require_portable_protocols(plan: Plan) -> None:
    named = [(each.entry.label, each.program) for each in plan.variants]
    named += [("sensing.scheme", each.scheme) for each in plan.sweep_points if each.scheme]
    named += [("uplink.power_control", x.power_rule) for x in plan.sweep_points if x.power_rule]
    named += [("selection.selector", x.selector) for x in plan.sweep_points if x.selector]
    for name, program in named:
        try:
            if not program.is_built_in:
                cloudpickle.dumps(program)
        except Exception as error:
            raise InputError(
                f"{name} cannot be sent to Ray's actors ({error}); "
                "put it in a file, or use the inline back end"
            ) from error


def can_score_elsewhere(plan: Plan) -> bool:
    """Scores and channel models travel if they are in plug-in files, with plain parameters.

    Any other is part of the user's running program. It may read what that program has set, collect
    values for it, or hold an open file, and a copy in another process would do none of that.
    """
    for point in plan.sweep_points:
        channel, entries = point.scenario.channel, list(point.scenario.scores)
        if isinstance(channel, PluginChannel):
            entries.append({"name": channel.model, "parameters": channel.parameters})
        if not all(map(_is_in_a_file, entries)):
            return False
    return True


@contextmanager
def nodes_by_value(plan: Plan) -> Iterator[None]:
    """Classes from the user's own modules travel whole, since other hosts lack those files."""
    classes = [each for program, _ in programs_of(plan) for each in program.classes]
    names = {each.__module__.partition(".")[0] for each in classes}
    names -= {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    names = {name for name in names & sys.modules.keys() if not name.startswith(PACKAGE_PREFIX)}
    own = [sys.modules[name] for name in names if is_users(name)]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def _is_in_a_file(entry: Any) -> bool:
    try:
        json.dumps(entry)
    except (TypeError, ValueError):
        return False
    return file_of(entry["name"] if isinstance(entry, Mapping) else entry) is not None

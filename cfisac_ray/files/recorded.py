"""The `[channel]` keys that an exported file records, as numbers, since every format holds those.

With them a study of the file knows how its estimates were made: what the pilots cost, and which
users contaminate each other.
"""

from typing import Any

import numpy as np
from pydantic import ValidationError

from cfisac_ray.errors import InputError
from cfisac_ray.files.reader import Reader
from cfisac_ray.files.settings import FileChannel
from cfisac_ray.radio.settings import ChannelSettings, PilotSettings

# A file holds a position in this list, so any new choice must come last.
_ASSIGNMENTS = ("greedy", "cyclic", "random", "listed")
_PILOT_KEYS = ("length", "power", "coherence_samples", "assignment")


def recorded_numbers(channel: ChannelSettings, max_power: float) -> dict[str, Any]:
    numbers = {"csi_nmse_db": channel.csi_nmse_db, "doppler_hz": channel.doppler_hz or None}
    if channel.pilots:
        pilots = _linear(channel, max_power).model_dump()
        rule = pilots["assignment"]
        pilots["assignment"] = _ASSIGNMENTS.index(rule if isinstance(rule, str) else "listed")
        numbers |= {f"pilot_{key}": pilots[key] for key in _PILOT_KEYS}
    return {name: value for name, value in numbers.items() if value is not None}


def read_recorded(reader: Reader) -> ChannelSettings:
    keys: dict[str, Any] = {
        key: reader.number(key, "path")
        for key in ("csi_nmse_db", "doppler_hz")
        if key in reader.file
    }
    try:
        if "pilot_length" in reader.file:
            pilots: dict[str, Any] = {k: reader.number(f"pilot_{k}", "path") for k in _PILOT_KEYS}
            pilots["assignment"] = dict(enumerate(_ASSIGNMENTS)).get(pilots["assignment"])
            if pilots["assignment"] == "listed":  # every drop has the same
                pilots["assignment"] = np.atleast_2d(reader.find("pilots", "path").load())[
                    0
                ].tolist()
            keys["pilots"] = pilots
        return ChannelSettings.model_validate(keys)
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(map(str, fault["loc"])) or "way to estimate"
        raise InputError(f"the {key} that the file records is not valid: {fault['msg']}") from None


def with_recorded(settings: FileChannel, recorded: ChannelSettings, estimates: bool) -> FileChannel:
    """The recorded keys serve as defaults; those about `estimates` only if they are wanted."""
    given, update = settings.model_fields_set, {}
    if "doppler_hz" not in given and recorded.doppler_hz:
        update["doppler_hz"] = recorded.doppler_hz
    if estimates and not given & {"csi_nmse_db", "pilots"}:
        keys = recorded.model_fields_set - {"doppler_hz"}
        update |= {key: getattr(recorded, key) for key in keys}
    elif settings.pilots and recorded.pilots:
        pilots: Any = settings.pilots
        # The default power differs between channel models.
        if pilots.power is None and pilots.power_dbm is None:
            update["pilots"] = pilots.model_copy(update={"power": recorded.pilots.power})
    return settings.model_copy(update=update)


def estimates_alike(one: ChannelSettings, other: ChannelSettings, max_power: float) -> bool:
    """Whether both make estimates, and in the same way."""
    if one.pilots and other.pilots:
        return _linear(one, max_power) == _linear(other, max_power)
    return one.csi_nmse_db is not None and one.csi_nmse_db == other.csi_nmse_db


def _linear(channel: ChannelSettings, max_power: float) -> PilotSettings:
    keys = channel.model_dump(include={"pilots"})["pilots"]
    return PilotSettings(**keys | {"power": channel.pilot_power(max_power), "power_dbm": None})

"""What an axis calls a column or a scenario key: a name and a unit."""

from typing import NamedTuple

from cfisac_ray.results.reference_optimum import GAPS
from cfisac_ray.results.registry import METRICS, UPLINK_METRICS


class Name(NamedTuple):
    title: str
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.title} ({self.unit})" if self.unit else self.title


_COLUMNS = {
    **{gap.column: Name(gap.title, "dB") for gap in GAPS},
    "bytes": Name("Payload bytes"),
    "bytes_up": Name("Payload bytes up"),
    "bytes_down": Name("Payload bytes down"),
    "cs_bytes": Name("Payload bytes at the CS"),
    "busiest_link_bytes": Name("Payload bytes, busiest link"),
    "cs_wire_bytes": Name("Wire bytes at the CS"),
    "busiest_link_wire_bytes": Name("Wire bytes, busiest link"),
    "statistics_bytes": Name("Bytes of statistics"),
    "data_gbps": Name("Load of user data", "Gbit/s"),
    "control_gbps": Name("Load of control messages", "Gbit/s"),
    "spare_gbps": Name("Spare capacity", "Gbit/s"),
    "position_p95_m": Name("Position error, 95% point", "m"),
    "measured_detection": Name("Detection rate"),
    "measured_false_alarm": Name("False-alarm rate"),
    "sensing_first_look_wire_bytes": Name("Wire bytes, set-up and a look"),
    "sensing_look_wire_bytes": Name("Wire bytes per look"),
    "tx_aps": Name("Transmit APs"),
    "rx_aps": Name("Receive APs"),
    "sleeping_aps": Name("Sleeping APs"),
    "power_w": Name("Network power", "W"),
    "link_load": Name("Load over the link's rate"),
    "lost": Name("Lost messages"),
    "saturated": Name("Saturated scalars"),
    "protocol_s": Name("Protocol time per batch", "s"),
    "scoring_s": Name("Scoring time per batch", "s"),
}
#: By the end of a key, where its words alone would not do.
_KEYS = {
    "network.antennas": Name("Antennas per AP"),
    "channel.model": Name("Channel model"),
    "channel.path": Name("Channel file"),
    "channel.csi_nmse_db": Name("NMSE of the channel estimates", "dB"),
    "channel.doppler_hz": Name("Doppler frequency", "Hz"),
    "channel.power_dbm": Name("Transmit power per AP", "dBm"),
    "channel.max_power": Name("Transmit power per AP", "linear"),
    "channel.noise_power": Name("Noise power", "linear"),
    "pilots.length": Name("Pilot length", "samples"),
    "pilots.power_dbm": Name("Pilot power", "dBm"),
    "fronthaul.loss": Name("Probability of losing a frame"),
    "fronthaul.retries": Name("Retries per frame"),
    "uplink.power_dbm": Name("Power limit per user", "dBm"),
    "uplink.number_format": Name("Number format of the data"),
    "time.slot_us": Name("Slot length", "µs"),
    ".tradeoff": Name("Trade-off weight λ"),
    ".power_split": Name("Users' share of the power"),
    ".max_iterations": Name("Iteration limit"),
}
_UNITS = {
    "_bps_hz": "bit/s/Hz",
    **{f"_{unit.lower()}": unit for unit in ("dB", "dBm", "Hz", "kHz", "MHz", "GHz")},
    **{f"_{unit}": unit for unit in ("s", "ms", "m", "mm")},
    "_us": "µs",
    "_m2": "m²",
    "_mps": "m/s",
    "_deg": "degrees",
    "_bps": "bit/s",
    "_mbps": "Mbit/s",
    "_gbps": "Gbit/s",
}
_ABBREVIATIONS = {
    each.lower(): each
    for each in ("SINR", "SNR", "SCNR", "AP", "APs", "CS", "CSI", "NMSE", "RMSE", "MTU", "GOSPA")
}


def column_name(column: str, is_users_own: bool = False) -> Name:
    if not is_users_own:
        scores = {each.name: Name(each.title, each.unit) for each in METRICS + UPLINK_METRICS}
        if name := scores.get(column) or _COLUMNS.get(column):
            return name
    return _from_its_words(column)


def key_name(key: str) -> Name:
    """Of a swept key. The legend, not the axis, says which protocols it concerns."""
    known = (name for end, name in _KEYS.items() if key.endswith(end))
    return next(known, None) or _from_its_words(key.rpartition(".")[2])


def _from_its_words(identifier: str) -> Name:
    suffix = next((each for each in _UNITS if identifier.endswith(each)), "")
    parts = identifier.removesuffix(suffix).split("_")
    title = " ".join(_ABBREVIATIONS.get(part, part) for part in parts if part) or identifier
    if title[:1].isascii():  # a capital would make another symbol of a Greek letter
        title = title[:1].upper() + title[1:]
    return Name(title, _UNITS.get(suffix, ""))

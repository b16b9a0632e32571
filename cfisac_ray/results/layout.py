"""The files of a result folder, and their columns. Every later release must still read them."""

from cfisac_ray.metrics import registry

FORMAT_VERSION = 1

SCENARIO_FILE = "scenario.json"
REPORT_FILE = "report.html"
FAILURES_FILE = "failures.txt"
FIGURES_FOLDER = "figures"
PRECODERS_FOLDER = "precoders"
#: Holds the lock and the shards while a study runs.
PARTIAL_FOLDER = ".partial"

_RUN = {"drop": "int64", "realization": "int64"}
_MESSAGE = {
    **_RUN,
    "round": "int64",
    "source": "string",
    "destination": "string",
    "type": "string",
    **dict.fromkeys(("scalars", "bytes", "wire_bytes", "saturated"), "int64"),
    "outcome": "string",
    "sent_s": "double",
    "arrived_s": "double",
}

#: The columns that every folder has, with their Arrow types, by file. Never add to them.
FORMAT_1_COLUMNS: dict[str, dict[str, str]] = {
    "runs.csv": {
        **_RUN,
        "status": "string",
        "reason": "string",
        **dict.fromkeys(("min_sinr_db", "mean_sinr_db", "sensing_snr_db"), "double"),
        **dict.fromkeys(("rounds", "tx_aps", "scalars_up", "scalars_down"), "int64"),
        **dict.fromkeys(("bytes_up", "bytes_down", "wire_bytes"), "int64"),
        **dict.fromkeys(("fronthaul_time_s", "sinr_bound_db", "sensing_bound_db"), "double"),
        **dict.fromkeys(("detection_probability", "mean_rate_bps_hz"), "double"),
        **dict.fromkeys(("hardening_rate_bps_hz", "power_scale"), "double"),
        **dict.fromkeys(("cs_bytes", "busiest_link_bytes", "lost", "saturated"), "int64"),
        "choices": "string",
    },
    "links.csv": {
        **_RUN,
        "source": "string",
        "destination": "string",
        **dict.fromkeys(("rounds", "messages", "scalars", "bytes", "wire_bytes"), "int64"),
        **dict.fromkeys(("lost", "delivered", "saturated"), "int64"),
    },
    "users.parquet": {
        **_RUN,
        "user": "int64",
        **dict.fromkeys(("sinr_db", "rate_bps_hz", "hardening_rate_bps_hz"), "double"),
    },
    "targets.parquet": {
        **_RUN,
        "target": "int64",
        **dict.fromkeys(("snr_db", "sensing_beam_snr_db", "detection_probability"), "double"),
    },
    "messages.parquet": _MESSAGE,
    "timings.csv": {
        **dict.fromkeys(("first_drop", "last_drop"), "int64"),
        **dict.fromkeys(("protocol_s", "scoring_s"), "double"),
    },
    "nodes.csv": {
        "node": "string",
        "group": "int64",
        "actor": "int64",
        "host": "string",
        "pid": "int64",
        "ray_node": "string",
    },
    "samples/positions.parquet": {
        "drop": "int64",
        "kind": "string",
        "index": "int64",
        **dict.fromkeys(("x_m", "y_m", "z_m"), "double"),
    },
    "samples/precoders.parquet": {
        **dict.fromkeys(("drop", "ap", "antenna", "stream"), "int64"),
        **dict.fromkeys(("real", "imag"), "double"),
    },
    "samples/messages.parquet": {**_MESSAGE, "values": "string"},
    "samples/traces.parquet": {
        "drop": "int64",
        "round": "int64",
        "node": "string",
        "name": "string",
        "value": "double",
    },
    "samples/rounds.parquet": {
        **dict.fromkeys(("drop", "round", "bytes", "wire_bytes"), "int64"),
        **dict.fromkeys(("min_sinr_db", "sensing_snr_db"), "double"),
    },
}

#: The file that holds the scores of each level.
SCORE_FILES = {"run": "runs.csv", "user": "users.parquet", "target": "targets.parquet"}
#: Later columns that are no scores, by file.
LATER_COLUMNS: dict[str, tuple[str, ...]] = {
    "runs.csv": ("statistics_bytes", "data_gbps", "control_gbps", "link_load"),
    "links.csv": ("data_gbps", "control_gbps", "link_load", "spare_gbps"),
    "samples/rounds.parquet": ("time_s",),
}
#: These say where and how fast a study ran. All other files depend on the study alone.
HOST_FILES = ("timings.csv", "nodes.csv")


def optional_columns(name: str) -> list[str]:
    """Those added since format 1. All are floats, and read as NaN from a folder that lacks them."""
    scores = [each.name for each in registry.METRICS if SCORE_FILES[each.level] == name]
    later = [*scores, *LATER_COLUMNS.get(name, ())]
    return [column for column in later if column not in FORMAT_1_COLUMNS[name]]


def columns_of(name: str) -> dict[str, str]:
    """A file's built-in columns, with their Arrow types.

    In all files but nodes.csv, they follow `protocol` and a column for each swept key. Then come
    the columns of score plug-ins, and `variant` closes the row.
    """
    return FORMAT_1_COLUMNS[name] | dict.fromkeys(optional_columns(name), "double")

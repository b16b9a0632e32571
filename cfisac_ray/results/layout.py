"""The files of a result folder, and their columns. Every later release must still read them."""

from cfisac_ray.results import registry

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

SENSING_RUNS = "sensing/runs.parquet"
LOOKS = "sensing/looks.parquet"
SENSING_TARGETS = "sensing/targets.parquet"
SENSING_LINKS = "sensing/links.parquet"
SENSING_MESSAGES = "sensing/messages.parquet"

#: Those, and the columns of the files that only a study with `[sensing]` has. Never add to them.
REQUIRED_COLUMNS: dict[str, dict[str, str]] = {
    **FORMAT_1_COLUMNS,
    SENSING_RUNS: {**_RUN, "status": "string", "reason": "string"},
    LOOKS: {
        **_RUN,
        **dict.fromkeys(("look", "target"), "int64"),
        **dict.fromkeys(("present", "detected"), "bool"),
        **dict.fromkeys(("statistic", "x_m", "y_m", "estimate_x_m", "estimate_y_m"), "double"),
    },
    SENSING_TARGETS: {
        **_RUN,
        "target": "int64",
        **dict.fromkeys(("cue_x_m", "cue_y_m", "scnr_db", "position_bound_m"), "double"),
        **dict.fromkeys(("fisher_xx", "fisher_xy", "fisher_yy"), "double"),
    },
    SENSING_LINKS: {
        **_RUN,
        **dict.fromkeys(("phase", "source", "destination"), "string"),
        **dict.fromkeys(("messages", "scalars", "bytes", "wire_bytes"), "int64"),
        **dict.fromkeys(("lost", "saturated"), "int64"),
    },
    SENSING_MESSAGES: {**_RUN, "look": "int64", **_MESSAGE, "values": "string"},
}
SENSING_RUN_COLUMNS = (
    *("scnr_db", "position_bound_m", "measured_detection", "measured_false_alarm"),
    *("position_rmse_m", "position_p95_m", "sensing_setup_bytes", "sensing_look_bytes"),
    *("sensing_setup_wire_bytes", "sensing_look_wire_bytes"),
    *("sensing_setup_time_s", "sensing_look_time_s", "sensing_lost", "sensing_saturated"),
    *("looks_with_target", "looks_without_target"),
)

#: The file that holds the scores of each level.
SCORE_FILES = {"run": "runs.csv", "user": "users.parquet", "target": "targets.parquet"}
#: Later columns that are no scores, by file.
LATER_COLUMNS: dict[str, tuple[str, ...]] = {
    "runs.csv": (
        "statistics_bytes",
        "data_gbps",
        "control_gbps",
        "link_load",
        *SENSING_RUN_COLUMNS,
    ),
    "links.csv": ("data_gbps", "control_gbps", "link_load", "spare_gbps"),
    "samples/rounds.parquet": ("time_s",),
}
#: These say where and how fast a study ran. All other files depend on the study alone.
HOST_FILES = ("timings.csv", "nodes.csv")


def optional_columns(name: str) -> list[str]:
    """Those added since format 1. All are floats, and read as NaN from a folder that lacks them."""
    scores = [each.name for each in registry.METRICS if SCORE_FILES[each.level] == name]
    later = [*scores, *LATER_COLUMNS.get(name, ())]
    return [column for column in later if column not in REQUIRED_COLUMNS[name]]


def columns_of(name: str) -> dict[str, str]:
    """A file's built-in columns, with their Arrow types.

    In all files but nodes.csv, they follow `protocol` and a column for each swept key. Then come
    the columns of score plug-ins, and `variant` closes the row.
    """
    return REQUIRED_COLUMNS[name] | dict.fromkeys(optional_columns(name), "double")

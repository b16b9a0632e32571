"""The files of a result folder, and the columns of its tables.

A table goes by the name of its documented file. To add a column, add a line: it reads as empty
from the folders that were written before. Never remove one, or change its type.
"""

from cfisac_ray.results import registry
from cfisac_ray.statuses import STATUSES

FORMAT_VERSION = 2

SCENARIO_FILE = "scenario.json"
REPORT_FILE = "report.html"
FAILURES_FILE = "failures.txt"
FIGURES_FOLDER = "figures"
PRECODERS_FOLDER = "precoders"
#: Holds the lock and the shards while a study runs.
PARTIAL_FOLDER = ".partial"
#: Holds the files of a study that has just finished, until all have taken their places.
READY_FOLDER = f"{PARTIAL_FOLDER}/ready"
#: A record that nothing reads: copies of the plug-ins' code, and the last command with its date.
SOURCES_FOLDER, COMMAND_FILE = "sources", "command.txt"

RUNS, LINKS, TIMINGS, NODES = "runs.csv", "links.csv", "timings.csv", "nodes.csv"
ROLES = "roles.parquet"
TRACES = "samples/traces.parquet"
SENSING_RUNS = "sensing/runs.parquet"
LOOKS = "sensing/looks.parquet"
SENSING_TARGETS = "sensing/targets.parquet"
SENSING_MAPS = "sensing/maps.parquet"
SENSING_LINKS = "sensing/links.parquet"
SENSING_MESSAGES = "sensing/messages.parquet"
#: The table that holds the scores of each level.
SCORE_FILES = {"run": RUNS, "user": "users.parquet", "target": "targets.parquet"}
#: These say where and how fast a study ran. All other tables depend on the study alone.
HOST_TABLES = (TIMINGS, NODES)
#: Each CSV file is exported from one of these Parquet files. The host's have another suffix, so
#: that every `*.parquet` is the same byte for byte wherever the study runs.
EXPORTED_FROM = {
    RUNS: "runs.parquet",
    LINKS: "links.parquet",
    TIMINGS: "timings.pq",
    NODES: "nodes.pq",
}


def _counts(*names: str) -> dict[str, str]:
    return dict.fromkeys(names, "int64")


def _reals(*names: str) -> dict[str, str]:
    return dict.fromkeys(names, "double")


def _texts(*names: str) -> dict[str, str]:
    return dict.fromkeys(names, "string")


_SENSING_COLUMNS = (
    *("scnr_db", "position_bound_m", "measured_detection", "measured_false_alarm"),
    *("position_rmse_m", "position_p95_m", "sensing_setup_bytes", "sensing_look_bytes"),
    *("sensing_setup_wire_bytes", "sensing_look_wire_bytes"),
    *("sensing_setup_time_s", "sensing_look_time_s", "sensing_lost", "sensing_saturated"),
    *("looks_with_target", "looks_without_target"),
)
_LIST_COLUMNS = (
    *("velocity_rmse_mps", "velocity_bound_mps", "gospa_m", "missed_targets", "false_targets"),
    "located_targets",
)
SENSING_RUN_COLUMNS = _SENSING_COLUMNS + _LIST_COLUMNS
_RUN = _counts("drop", "realization")
_MESSAGE = {
    **_counts("round"),
    **_texts("source", "destination", "type"),
    **_counts("scalars", "bytes", "wire_bytes", "saturated"),
    **_texts("outcome"),
    **_reals("sent_s", "arrived_s"),
}

#: Each table's columns, with their Arrow types. Only a study that senses has those in sensing/,
#: and only one that cuts its network down has the roles.
TABLES: dict[str, dict[str, str]] = {
    RUNS: {
        **_RUN,
        **_texts("status", "reason"),
        **_reals("min_sinr_db", "mean_sinr_db", "sensing_snr_db"),
        **_counts("rounds", "tx_aps", "scalars_up", "scalars_down"),
        **_counts("bytes_up", "bytes_down", "wire_bytes"),
        **_reals("fronthaul_time_s", "sinr_bound_db", "sensing_bound_db"),
        **_reals("detection_probability", "mean_rate_bps_hz", "hardening_rate_bps_hz"),
        **_reals("power_scale"),
        **_counts("cs_bytes", "busiest_link_bytes", "lost", "saturated"),
        **_texts("choices"),
        **_reals("floor_met", "se_bps_hz", "sum_rate_bps_hz", "expected_min_sinr_db"),
        **_reals("weighted_sensing_snr_db"),
        **_reals("statistics_bytes", "data_gbps", "control_gbps", "link_load"),
        **_reals(*_SENSING_COLUMNS),
        **_counts("cs_wire_bytes", "busiest_link_wire_bytes"),
        **_texts("failure_kind"),
        **_reals("rx_aps", "sleeping_aps", "scheduled_users", "scheduled_targets"),
        **_reals("selection_bytes", "power_w", "bits_per_joule"),
        **_reals(*_LIST_COLUMNS),
    },
    LINKS: {
        **_RUN,
        **_texts("source", "destination"),
        **_counts("rounds", "messages", "scalars", "bytes", "wire_bytes"),
        **_counts("lost", "delivered", "saturated"),
        **_reals("data_gbps", "control_gbps", "link_load", "spare_gbps"),
    },
    "users.parquet": {**_RUN, **_counts("user")},
    "targets.parquet": {**_RUN, **_counts("target")},
    "messages.parquet": {**_RUN, **_MESSAGE},
    ROLES: {**_counts("drop", "ap", "role"), **_texts("served_users")},
    TIMINGS: {**_counts("first_drop", "last_drop"), **_reals("protocol_s", "scoring_s")},
    NODES: {
        **_texts("node"),
        **_counts("group", "actor"),
        **_texts("host"),
        **_counts("pid"),
        **_texts("ray_node"),
    },
    "samples/positions.parquet": {
        **_counts("drop"),
        **_texts("kind"),
        **_counts("index"),
        **_reals("x_m", "y_m", "z_m"),
    },
    "samples/precoders.parquet": {
        **_counts("drop", "ap", "antenna", "stream"),
        **_reals("real", "imag"),
    },
    "samples/messages.parquet": {**_RUN, **_MESSAGE, **_texts("values", "phase")},
    TRACES: {
        **_counts("drop", "round"),
        **_texts("node", "name"),
        **_reals("value"),
        **_texts("phase"),
    },
    "samples/rounds.parquet": {
        **_counts("drop", "round", "bytes", "wire_bytes"),
        **_reals("min_sinr_db", "sensing_snr_db", "time_s"),
    },
    SENSING_RUNS: {**_RUN, **_texts("status", "reason", "failure_kind")},
    LOOKS: {
        **_RUN,
        **_counts("look", "target"),
        **dict.fromkeys(("present", "detected"), "bool"),
        **_reals("statistic", "x_m", "y_m", "estimate_x_m", "estimate_y_m"),
        **_reals("vx_mps", "vy_mps", "estimate_vx_mps", "estimate_vy_mps"),
    },
    SENSING_TARGETS: {
        **_RUN,
        **_counts("target"),
        **_reals("cue_x_m", "cue_y_m", "scnr_db", "position_bound_m"),
        **_reals("fisher_xx", "fisher_xy", "fisher_yy", "velocity_bound_mps"),
    },
    SENSING_MAPS: {
        **_RUN,
        **_counts("look"),
        **_reals("range_m", "rate_mps", "over_threshold_db", "true_range_m", "true_rate_mps"),
    },
    SENSING_LINKS: {
        **_RUN,
        **_texts("phase", "source", "destination"),
        **_counts("messages", "scalars", "bytes", "wire_bytes", "lost", "saturated"),
    },
    SENSING_MESSAGES: {**_RUN, **_counts("look"), **_MESSAGE, **_texts("values")},
}


def columns_of(name: str) -> dict[str, str]:
    """A table's built-in columns, with one for each built-in score of its level.

    In all tables but nodes.csv, they follow `protocol` and a column for each swept key. Then come
    the columns of score plug-ins, and `variant` closes the row.
    """
    metrics = registry.METRICS + registry.UPLINK_METRICS
    scores = (each.name for each in metrics if SCORE_FILES[each.level] == name)
    return TABLES[name] | _reals(*scores)


def stored_as(name: str) -> str:
    """The Parquet file that holds a table."""
    return EXPORTED_FROM.get(name, name)


def drop_column(name: str) -> str:
    """The one that says which drop a row belongs to. The rows of nodes.csv belong to none."""
    return "last_drop" if name == TIMINGS else "drop"


def is_taken(level: str, name: str) -> bool:
    """A user's score replaces a column of real numbers, and never a key, a text or a count."""
    counted_by_summary = ("runs", "scalars", "bytes", *STATUSES) if level == "run" else ()
    if name in ("protocol", "variant", *counted_by_summary):
        return True
    return TABLES[SCORE_FILES[level]].get(name, "double") != "double"

"""The native layout: the names and axes that need no description in a scenario."""

CHANNEL = "H"
ESTIMATE = "H_estimate"
POWERS = ("noise_power", "max_power")
SUMMARY = "H with the axes drops, aps, users, antennas, beside noise_power and max_power"
# `cfisac export` writes this variable. Only then are the newer variables read without being named,
# because a user's own file may hold something else under their names.
EXPORTED = "cfisac_export"
EXTRAS_PREFIX = "extras_"

_LINKS = ("drops", "aps", "users")
MATRIX = ("rows", "columns")
# By the field of `Positions`, which also names the middle axis.
POSITIONS = {
    "aps": "ap_positions",
    "receivers": "receiver_positions",
    "users": "user_positions",
    "targets": "target_positions",
}

# An axis that a file may leave out comes last, so that MATLAB's dropping it shifts no other.
AXES = {
    CHANNEL: (*_LINKS, "antennas", "realizations"),
    ESTIMATE: (*_LINKS, "antennas", "realizations"),
    "steering": ("drops", "aps", "targets", "antennas"),
    "sensing_gain": ("drops", "aps", "targets", "receivers"),
    "large_scale_gain": _LINKS,
    "large_scale_gain_db": _LINKS,
    "covariance": (*_LINKS, *MATRIX),
    "error_covariance": (*_LINKS, *MATRIX),
    "serving": _LINKS,
    **{name: ("drops", nodes, "coordinates") for nodes, name in POSITIONS.items()},
    # Read from an exported file alone: the fields of `Fading`, and each user's pilot.
    "mean": (*_LINKS, "antennas"),
    "variance": _LINKS,
    "scatter": (*_LINKS, *MATRIX),
    "row_norm": ("drops",),
    "pilots": ("drops", "users"),
}
OPTIONAL_AXES = ("realizations", "receivers")
# The variables that are read only if a scenario names them, with the key that does so.
NAMED_BY_KEY = {
    ESTIMATE: "estimate",
    "covariance": "covariance",
    "error_covariance": "error_covariance",
    "serving": "serving",
    "large_scale_gain_db": "large_scale_gain_db",
}
# Each is enough to draw channels from. If a file has several, the first gives the sizes.
STATISTICS = ("covariance", "large_scale_gain", "large_scale_gain_db")

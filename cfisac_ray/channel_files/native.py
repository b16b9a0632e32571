"""The native layout: the names and axes that need no description in a scenario."""

CHANNEL = "H"
# A file with these variables is taken to follow the layout.
KEYS = (CHANNEL, "noise_power", "max_power")
SUMMARY = "H with the axes drops, aps, users, antennas, beside noise_power and max_power"

# An axis that a file may leave out comes last, so that MATLAB's dropping it shifts no other.
AXES = {
    CHANNEL: ("drops", "aps", "users", "antennas", "realizations"),
    "steering": ("drops", "aps", "targets", "antennas"),
    "sensing_gain": ("drops", "aps", "targets", "receivers"),
    "large_scale_gain": ("drops", "aps", "users"),
}
OPTIONAL_AXES = ("realizations", "receivers")

# By the field of `Positions`, which also names the middle axis: (drops, nodes, 3).
POSITIONS = {
    "aps": "ap_positions",
    "receivers": "receiver_positions",
    "users": "user_positions",
    "targets": "target_positions",
}
